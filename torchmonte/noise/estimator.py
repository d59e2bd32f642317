"""Estimating each channel's noise, as a map or as one number."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core import checks, holes, stencil
from ..core.stored import Stored
from ..core.transfer import CPU, to_device
from ..kernels import registry
from ..kernels.shapes import BLOCKS_AT_ONCE
from ..kernels.tracing import is_eager
from . import blocks, law, maps, network
from .trials import NoiseTrial, draws, ramps
from .weights import weights_of

# A part of the law is left out below the first of these logits, and is whole above the second.
_DOUBTFUL, _CERTAIN = -1.0, 1.0
# In a drawing without any noise, at least this share of the blocks is blank, and at most this share
# of the others has more than a few plateaus.
_BLANK_SHARE, _GRADED_SHARE = 0.15, 0.3
# Such a picture is a drawing unless the logit for that is below this, as it is for sparse counts.
_NO_DRAWING = -4.0

# Read at import, because a compiled call cannot open a file.
_PARAMETERS = weights_of("estimator")


def _converted(device: torch.device, dtype: torch.dtype) -> dict[str, Tensor]:
    return {name: tensor.to(device, dtype) for name, tensor in _PARAMETERS.items()}


@cache
def _for_kernels(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, dict[str, Tensor]]:
    """The penalties and the layers. The host waits for these copies, so any stream may use them."""
    with torch.inference_mode(False):
        forms = law.penalty_forms(torch.empty(0, dtype=torch.float64, device="cpu"))
        layers = network.stacked(_converted(CPU, dtype))
        forms = forms if device == CPU else forms.to(dtype).to(device)
        return forms, {name: layer.to(device) for name, layer in layers.items()}


_kept_field = lru_cache(8)(law.field_basis)


def _field_at(seen: blocks.Blocks, is_kept: bool = False) -> Tensor:
    """The field's polynomials at the blocks, on their device."""
    if is_kept or seen.places.device != seen.mean.device:
        return to_device(_kept_field(seen.places), seen.mean.device)
    return law.field_basis(seen.places)


def _law_inputs(seen: blocks.Blocks, field: Tensor) -> tuple[network.Prepared, law.Scale, Tensor]:
    scale = law.find_scale(seen.mean, seen.level, seen.usable)
    inputs, start = network.prepare(seen, scale, field)
    return inputs, scale, start


def _fit(x: Tensor, seen: blocks.Blocks, backend: str) -> tuple[network.Fit, law.Scale, Tensor]:
    """The law, its axis of brightness, and the level that it counts from."""
    ranks = registry.find("law inputs", backend, x, trial=_OF_INPUTS)
    kernel = registry.find("noise law", backend, x, trial=_OF_THE_LAW)
    field = _field_at(seen, kernel is not None)
    if ranks and seen.mean.shape[1] <= BLOCKS_AT_ONCE:
        by_block, axis, start = ranks.run(seen, field, *_OF_INPUTS.numbers)
        inputs, scale = network.Prepared(*by_block), law.Scale(*axis)
    else:
        inputs, scale, start = _law_inputs(seen, field)
    if kernel:
        found = kernel.run(inputs, *_for_kernels(x.device, x.dtype), law.SECTIONS, seen.independent)
        return network.Fit(*found), scale, start
    where = x.device, inputs.level.dtype
    parameters = weights_of("estimator", *where) if is_eager(x) else _converted(*where)
    return network.rounds(parameters, inputs, seen.independent)[-1], scale, start


def _example_blocks(dtype: torch.dtype) -> tuple:
    *tensors, independent = blocks.measure(ramps(dtype), None, "torch")
    seen = blocks.Blocks._make([*(t.to(dtype) for t in tensors), independent])
    return seen, law.field_basis(draws(dtype, *seen.places.shape).tanh())


def _example_inputs(dtype: torch.dtype) -> tuple:
    return _law_inputs(*_example_blocks(dtype))[0], *_for_kernels(CPU, dtype), law.SECTIONS, 0.25


def _last_round(inputs: network.Prepared, *constants: Any) -> network.Fit:
    """What the kernel gives for the same arguments."""
    return network.rounds(_converted(CPU, inputs.level.dtype), inputs, constants[-1])[-1]


_OF_INPUTS = NoiseTrial(_law_inputs, _example_blocks, ((*law.ENDS, law.KNOTS, law.KNOT_SPACING),))
# The least squares magnify the rounding of their sums.
_OF_THE_LAW = NoiseTrial(_last_round, _example_inputs, slack=50)


class NoiseFit(NamedTuple):
    """The law that was fitted to each of the N = B·C channels of a batch, and the evidence."""

    shape: tuple[int, ...]  #: of the batch
    dtype: torch.dtype
    blocks: blocks.Blocks
    scale: law.Scale
    coefficients: Tensor  #: (N, terms): the law, without the parts for which there is no evidence
    logits: network.NoiseTypeLogits
    present: Tensor  #: (N, 1): 1, or 0 for a channel without noise
    readings: Tensor  #: (N, n): σ at each block by the whole law, doubtful parts included
    trust: Tensor  #: (N, n): the weight of each block, in all 1

    def by_channel(self, values: Tensor) -> Tensor:
        """One value for each channel, shaped to broadcast against the batch."""
        return values.to(self.dtype).reshape(*self.shape[:2], *(1,) * (len(self.shape) - 2))

    def at_blocks(self) -> Tensor:
        """(N, n): σ at each block."""
        curve, field = self.coefficients[:, : law.KNOTS], self.coefficients[:, law.KNOTS :]
        along_curve = law.curve_at(curve, self.scale.to_knots(self.blocks.mean))
        return (along_curve + field @ _field_at(self.blocks)).exp() * self.present

    def level(self) -> Tensor:
        """The root mean square of σ over each channel, but for its blank and clipped parts."""
        weights = self.blocks.usable * (self.blocks.between() ** 8 + 1e-3)
        total = (self.at_blocks().square() * weights).sum(1)
        return self.by_channel(stencil.root(stencil.ratio(total, weights.sum(1))))

    def law(self) -> maps.NoiseLaw:
        curve, field = self.coefficients[:, : law.KNOTS], self.coefficients[:, law.KNOTS :]
        parameters = torch.cat([curve - curve[:, :1], field, *self.scale], 1)
        level = self.by_channel(curve[:, :1].exp() * self.present)
        by_channel = parameters.reshape(*self.shape[:2], parameters.shape[1])
        return maps.NoiseLaw(level, maps.fitted_profile, by_channel)


def fit_noise(x: Tensor, mask: Tensor | None, backend: str) -> NoiseFit:
    """Fit a law to a bounded sample of each channel of a float (B, C, ...) batch."""
    valid = None if mask is None else maps.as_planes(mask.expand_as(x))
    seen = blocks.measure(maps.as_planes(x), valid, backend)
    like = torch.zeros(1, dtype=x.dtype, device="cpu") if isinstance(x, Stored) else x
    fit, scale, start = _fit(like, seen, backend)

    logits = network.NoiseTypeLogits(*fit.logits.unbind(1))
    gates = ((fit.logits[:, : len(law.SECTIONS)] - _DOUBTFUL) / (_CERTAIN - _DOUBTFUL)).clamp(0, 1)
    curve, plane, depth = fit.coefficients.split(law.SECTIONS, 1)
    on_curve, on_plane, on_depth = gates.split(1, 1)
    # Add each gated-off term's mean to the intercept.
    intercept = start + ((1 - gates) * fit.means).sum(1, keepdim=True)
    coefficients = torch.cat([on_curve * curve + intercept, on_plane * plane, on_depth * depth], 1)

    share = seen.usable.mean(1, keepdim=True)
    graded = (seen.usable * (seen.between() > 0.75)).mean(1, keepdim=True)
    plateaus = graded <= _GRADED_SHARE * share
    drawing = (logits.noiseless[:, None] > _NO_DRAWING) & (share <= 1 - _BLANK_SHARE) & plateaus
    present = ((share > 0) & ~drawing).to(share.dtype)
    readings = (start + fit.fitted).exp()
    evidence = logits, present, readings, fit.trust
    return NoiseFit(tuple(x.shape), x.dtype, seen, scale, coefficients, *evidence)


@contextmanager
def _checked(x: Tensor, mask: Tensor | None) -> Iterator[tuple[Tensor, Tensor | None]]:
    """The batch in full precision, and its mask with all its holes."""
    if not isinstance(x, Tensor):
        x = torch.from_numpy(np.ma.filled(np.ma.array(x, dtype=np.float64, copy=True), np.nan))
    x = x if x.is_floating_point() else x.float()
    checks.check_images(x)
    checks.warn_if_channels_last(x.shape)
    with checks.full_precision(x) as precise:
        yield precise, holes.with_unusable(holes.check_mask(mask, x), precise)


def estimate_noise(x: Tensor, mask: Tensor | None = None, *, backend: str = "auto") -> Tensor:
    """The standard deviation of the noise at each pixel of a (B, C, ...) batch, in its own units.

    This is what `sigma=None` means. Each channel is estimated by itself. The map follows noise
    that depends on brightness, such as photon noise and speckle, and noise that varies smoothly
    with position. Without clear evidence of either, it holds one number. Noise that is correlated
    between pixels counts in full. Blank parts are left out, as are NaN, infinity and the pixels
    where `mask` is False. A picture without noise gives 0.

    Args:
        x: a (B, C, H, W) or (B, C, D, H, W) batch.
        mask: True at the valid pixels.
        backend: "auto" uses kernels where there are any, and "torch" never does.

    >>> counts = torch.poisson(torch.linspace(25, 400, 256).expand(1, 1, 256, 256))
    >>> bool(4 < estimate_noise(counts)[..., 0].mean() < 7 < 18 < estimate_noise(counts).max())
    True
    """
    with _checked(x, mask) as (x, mask):
        return fit_noise(x, mask, backend).law().sigma(x, mask, backend).expand_as(x).contiguous()


def estimate_sigma(x: Tensor, mask: Tensor | None = None, *, backend: str = "auto") -> Tensor:
    """One noise level for each image, in its own units: (B, C, ...) to (B,).

    It is the root mean square of `estimate_noise` over the channels and the parts that are neither
    blank nor clipped.

    Args:
        x: a (B, C, H, W) or (B, C, D, H, W) batch.
        mask: True at the valid pixels.
        backend: "auto" uses kernels where there are any, and "torch" never does.

    >>> round(estimate_sigma(0.1 * torch.randn(1, 1, 256, 256)).item(), 2)
    0.1
    """
    with _checked(x, mask) as (x, mask):
        levels = fit_noise(x, mask, backend).level().flatten(1)
        return stencil.root(stencil.ratio(levels.square().sum(1), levels.sign().sum(1)))
