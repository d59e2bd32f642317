"""Every kernel of a device beside plain torch: whether they agree, and how long each takes."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import presets
from ..core.transfer import CPU
from ..core.tridiagonal import solve_tridiagonal
from ..data.arrays import denoise
from ..kernels import registry
from ..learned import LearnedMONTE
from ..noise import estimate_noise

#: The largest root mean square difference that is rounding, as a share of that of the result.
TOLERANCE = 2e-3
_SIGMA, _ROUNDS, _SLICES = 0.1, 5, 12
_BRIGHTEST = 0.75  # in a case with a mask, pixels above this are holes

#: Given the noisy data and a backend, the call to be checked.
Case = Callable[[Tensor, str], Callable[[], Tensor]]


class Finding(NamedTuple):
    name: str
    kernels: tuple[str, ...]  #: those that ran; none if plain torch stood in
    missing: tuple[str, ...]  #: those that exist for the device, and could not run
    difference: float
    milliseconds: float
    plain_milliseconds: float

    @property
    def agrees(self) -> bool:
        return self.difference <= TOLERANCE


def _layer(
    build: Callable[..., torch.nn.Module], learns: bool = False, holes: bool = False
) -> Case:
    def case(x: Tensor, backend: str) -> Callable[[], Tensor]:
        layer, x = build(learnable=learns, backend=backend).to(x.device), x.detach()
        if not learns:
            return partial(layer, x, _SIGMA, x < _BRIGHTEST if holes else None)
        return lambda: torch.autograd.grad(layer(x.requires_grad_(), _SIGMA).square().sum(), x)[0]

    return case


def _solver(x: Tensor, backend: str) -> Callable[[], Tensor]:
    system = -x.abs(), 1 + 2 * x.abs(), -x.abs(), x
    return partial(solve_tridiagonal, *system, check=False, backend=backend)


def _estimator(x: Tensor, backend: str) -> Callable[[], Tensor]:
    return partial(estimate_noise, x.square(), backend=backend)


def _whole_call(x: Tensor, backend: str) -> Callable[[], Tensor]:
    layer = LearnedMONTE.pretrained("fast", learnable=False, backend=backend).to(x.device)
    return partial(denoise, x.square(), method=layer)


def _cases() -> Iterator[tuple[str, int, Case]]:
    """A name, the number of spatial axes, and the case."""
    monte, learned = partial(presets.MONTE, steps=8), LearnedMONTE.pretrained
    yield "the solver", 2, _solver
    yield "the noise estimator", 2, _estimator
    yield "denoise, with no options", 2, _whole_call
    for name, axes, build in (
        ("monte", 2, monte),
        ("monte in a volume", 3, monte),
        ("end", 2, presets.END),
        ("fast", 2, partial(learned, "fast")),
        ("volume", 3, partial(learned, "volume")),
    ):
        yield name, axes, _layer(build)
        yield f"{name}, with gradients", axes, _layer(build, learns=True)
    yield "monte, with a mask", 2, _layer(monte, holes=True)
    yield "monte, coupled", 2, _layer(partial(monte, coupled=True))
    yield "end, with a mask", 2, _layer(presets.END, holes=True)
    yield "end in a volume", 3, _layer(presets.END)
    for preset in (presets.AOS, presets.NonflatADI, presets.TV, presets.Hyperbolic):
        yield preset.__name__, 2, _layer(partial(preset, steps=3))


def _noisy(axes: int, side: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    shape = (1, 3, side, side) if axes == 2 else (1, 1, _SLICES, side // 2, side // 2)
    coarse = torch.rand(*shape[:2], *[5] * axes, generator=generator, device="cpu")
    scene = F.interpolate(coarse, shape[2:], mode="bilinear" if axes == 2 else "trilinear")
    noise = _SIGMA * torch.randn(shape, generator=generator, device="cpu")
    return (0.5 * scene + 0.3 * (scene > 0.5) + noise).to(device)


def _timed(call: Callable[[], Tensor]) -> float:
    times = []
    for _ in range(_ROUNDS):
        start = time.perf_counter()
        float(call().flatten()[0])  # reading a value waits for the device
        times.append(1e3 * (time.perf_counter() - start))
    return statistics.median(times)


def check_kernels(device: torch.device, side: int = 512, only: str = "") -> Iterator[Finding]:
    """Run each case whose name holds `only`, on images of this side."""
    for name, axes, case in _cases():
        if only.lower() in name.lower():
            fused, plain = (case(_noisy(axes, side, device), own) for own in ("auto", "torch"))
            with registry.watched() as asked_for:
                result = fused().cpu()
            # Much of the plan is plain torch on any device, so the CPU gives the second opinion.
            runs_estimator = case in (_estimator, _whole_call)
            reference = case(_noisy(axes, side, CPU), "torch") if runs_estimator else plain
            expected = reference().cpu()
            difference = float((result - expected).norm() / expected.norm())
            ran, missing = (
                sorted(k for k in asked_for if asked_for[k] is f) for f in (True, False)
            )
            yield Finding(
                name, tuple(ran), tuple(missing), difference, _timed(fused), _timed(plain)
            )
