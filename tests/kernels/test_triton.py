"""The Triton kernels without a GPU: interpreted, and compiled ahead of time."""

from functools import partial
from unittest import mock

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchmonte as tm
from tests.support.gpu import GPU
from tests.support.images import noisy
from tests.support.kernels import kernels_of, kernels_run
from tests.support.layers import PRESETS
from tests.support.processes import interpreted
from torchmonte.kernels import registry, self_check
from torchmonte.kernels.rules import Rule
from torchmonte.kernels.schemes import Form, Launch
from torchmonte.learned import VolumeMONTE
from torchmonte.steps import implicit

triton = pytest.importorskip("triton")
counts = pytest.importorskip("benchmarks.triton_counts")


def compare(layer, x, sigma, *operations, mask=None):
    """The run and, if the layer learns, its gradients: in these kernels, and in plain torch."""
    learns, results = any(p.requires_grad for p in layer.parameters()), []
    x, sigma = (torch.as_tensor(t).detach().requires_grad_(learns) for t in (x, sigma))
    layer.to(x.dtype).steps, steps = 1, layer.steps
    layer(x, sigma, mask)  # the first call also runs the self-check
    layer.steps = steps
    for layer.backend in ("auto", "torch"):
        with kernels_of(layer.backend, *operations):
            run = layer.evolve(x, sigma, mask)
            wanted, loss = [x, sigma, *layer.parameters()], run.image.square().sum()
            grads = learns and torch.autograd.grad(loss, wanted, materialize_grads=True)
        results.append([vars(run), grads])
    assert_close(*results, **({"rtol": 2e-4, "atol": 2e-4} if x.dtype == torch.float32 else {}))


def check_monte(dtype):
    for size, q in (((17, 19), 1.0), ((1, 5), 1.8), ((3, 4, 5), 1.8)):
        x, spacing = noisy(2, 1, size, dtype=dtype), (2.0, 1.0, 0.7)[-len(size) :]
        options = {"q": q, "steps": 2, "spacing": spacing}
        compare(tm.MONTE(**options), x, 0.1 + x.abs(), "monte")
        sigma = 0.1 + x.abs() if q == 1 else [0.1, 0.2]
        layer = tm.MONTE(**options, learnable=True, per_step=True)
        compare(layer, x, sigma, "monte", "monte backward")
    x = noisy(2, 1, (5, 6), dtype=dtype)
    x[0] *= 0.01  # so that it stops first
    compare(tm.MONTE(max_steps=3), x, 0.1, "monte")


def check_forms(dtype):
    for size, masks in (((17, 16), (2, 1)), ((3, 4, 5), (1, 2))):
        x, mask = noisy(2, 2, size, dtype=dtype), torch.rand(*masks, *size) > 0.3
        for coupled, valid in ((False, mask), (True, mask), (True, None)):
            layer = tm.MONTE(q=1.8, steps=1, coupled=coupled, spacing=(2, 1, 0.7)[-len(size) :])
            compare(layer, x, 0.1 + x.abs(), "monte", mask=valid)
    x, mask = noisy(2, 1, (17, 16), dtype=dtype), torch.rand(2, 1, 17, 16) > 0.3
    mask[0] = False  # so that its means are over no pixel
    compare(PRESETS["m-abo"](steps=2), x, 0.1, "splitting", mask=mask)


def check_splitting(dtype):
    image, volume = noisy(2, 1, (5, 6), dtype=dtype), noisy(1, 1, (3, 4, 2), dtype=dtype)
    for name in ("end", "aos", "m-itv", "m-abo", "m-heat"):
        compare(PRESETS[name](steps=3, spacing=(1, 2)), image, 0.1 + image.abs(), "splitting")
    compare(tm.END(steps=2), noisy(1, 1, (17, 16), dtype=dtype), 0.1, "splitting")
    both, learning = ("splitting", "splitting backward"), {"learnable": True, "per_step": True}
    with mock.patch.object(self_check, "passes", lambda *_: True):  # which is slow in a volume
        compare(tm.END(steps=2, speckle=True), volume, 0.1, "splitting")
        compare(tm.END(steps=2), volume, 0.1, "splitting", mask=torch.rand(3, 4, 2) > 0.2)
        compare(tm.END(steps=2, speckle=True, **learning), volume, 0.1, *both)
    compare(tm.END(steps=3, **learning), noisy(1, 1, (17, 16), dtype=dtype), 0.1, *both)
    compare(tm.AOS(steps=2, **learning), image, 0.1 + image.abs(), *both)
    compare(PRESETS["m-abo"](steps=2, **learning), image[:1, :, :1], 0.1, *both)
    image[0] *= 0.01
    compare(tm.AOS(steps=None, max_steps=3), image, 0.1, "splitting")


def check_learned(dtype):
    x = noisy(2, 3, (5, 7), dtype=dtype)
    x[0, :, 2, 3] = 50  # behind a wall
    for learnable, more in ((False, "walls"), (True, "learned step backward")):
        layer = tm.LearnedMONTE((20,), (1,), (2, 1), learnable=learnable)
        compare(layer, x, 0.1 + x[:, :1].abs() / 500, "learned step", more)
    layer, x = VolumeMONTE((4,), (1,), (2,)), noisy(1, 1, (3, 4, 6), dtype=dtype)
    compare(layer, x, 0.1, "learned step", "learned step backward")
    layer, x = tm.LearnedMONTE((4,), (1,), (2,)), noisy(1, 1, (18, 34), dtype=dtype)  # four tiles
    with mock.patch(
        "torchmonte.kernels.gpu.learned_step._INT32", 0 if x.itemsize == 4 else 1 << 31
    ):
        compare(layer, x, 0.1, "learned step", "learned step backward")


def check_solver(dtype):
    for shape, dim in (((40, 7), 1), ((1, 3), 0), ((2, 5, 3), 1), ((2, 70, 9), 1), ((600,), 0)):
        system = torch.rand(4, *shape, dtype=dtype, requires_grad=True)
        a, b, c, d = system
        with kernels_run("solve"):
            results = [
                tm.solve_tridiagonal(a, b + 2, c, d, dim, backend=k) for k in ("auto", "torch")
            ]
        assert_close(*results)
        assert_close(*(torch.autograd.grad(x.sum(), system, retain_graph=True) for x in results))


def check_solver_accuracy():
    """Second differences, whose condition number grows as n², beside Thomas's algorithm whole."""
    one, rhs, errors = torch.ones(200, 8), torch.randn(200, 8), []
    system = -one, 2 * one, -one, rhs
    exact = tm.solve_tridiagonal(*(t.double() for t in system), 0, backend="torch")
    for lanes in (1 << 16, 1):
        with mock.patch("torchmonte.kernels.gpu.thomas._ENOUGH", lanes), kernels_run("solve"):
            errors.append((tm.solve_tridiagonal(*system, 0, check=False) - exact).norm())
    assert errors[0] <= 2 * errors[1] <= 1e-3 * exact.norm(), errors


def spoiled(kernel, fault):
    """The kernel, wrong in one form alone, or in the gradient of the numbers alone."""

    def run(*args):
        outcome, launch = kernel.run(*args), next(a for a in args if isinstance(a, Launch))
        return outcome._replace(u=outcome.u + 0.01 * (fault in launch.forms()))

    def backward(*args):
        grads = enumerate(kernel.rule.backward(*args))
        return [2 * grad if k == 6 and fault == "numbers" else grad for k, grad in grads]

    return kernel._replace(run=run, rule=kernel.rule._replace(backward=backward))


def check_trials():
    """A fault in one form is found, although the plain form has passed."""
    x, load = noisy(1, 2, (5, 6), dtype=torch.float64), registry._load
    for operation, fault, layer, mask in (
        ("monte", Form.MASKED, tm.MONTE(steps=1), x > 0.5),
        ("monte", Form.COUPLED, tm.MONTE(steps=1, coupled=True), None),
        ("splitting", Form.MASKED, tm.END(steps=1), x > 0.5),
        ("splitting", "numbers", tm.END(steps=1, learnable=True), None),
    ):
        kernels = {operation: spoiled(load(operation, "cuda"), fault)}
        with (
            mock.patch.object(self_check, "_passed", {}),
            mock.patch.object(registry, "_load", lambda name, _, own=kernels: own.get(name)),
            mock.patch.object(implicit, "_examples", lambda: [tm.AOS().step]),
        ):
            type(layer)(steps=1)(x, 0.1)
            assert not self_check.failures()
            with pytest.warns(RuntimeWarning, match="failed its self-check.*not close"):
                layer(x, 0.1, mask)


def patch_the_language_once():
    """The interpreter does it again for each function that a kernel calls, in most of its time."""
    from triton.runtime.interpreter import InterpretedFunction, _patch_lang

    _patch_lang(triton.language.zeros.fn)
    InterpretedFunction.__call__ = lambda self, *args, **named: self.rewrite()(*args, **named)


def run_interpreted():
    """Send CPU tensors down the CUDA path. The interpreter must be on before Triton loads."""
    registry._device_kind = lambda _: "cuda"
    patch_the_language_once()
    torch.manual_seed(0)
    for check in (check_monte, check_forms, check_splitting, check_learned, check_solver):
        check(torch.float64)
    check_monte(torch.float32)
    check_learned(torch.float32)
    check_solver_accuracy()
    check_trials()
    print(*sorted({key[0] for key in self_check._passed}), all(self_check._passed.values()))


@pytest.mark.slow
def test_interpreted_kernels_equal_torch():
    printed = interpreted(__name__)
    assert printed.strip() == "learned step monte solve splitting walls True"


#: A layer, the shape of its input, and whether it has a mask.
CALLS = {
    "monte": (partial(tm.MONTE, steps=1, learnable=True), (1, 1, 8, 8), False),
    "masked monte": (partial(tm.MONTE, steps=1), (1, 1, 3, 8, 8), True),
    "coupled monte": (partial(tm.MONTE, steps=1, coupled=True), (1, 3, 8, 8), True),
    "end": (partial(tm.END, learnable=True), (1, 1, 8, 8), False),
    "masked end": (tm.END, (1, 1, 8, 8), True),
    "colour": (partial(tm.LearnedMONTE, (32,), (1,), (1,), learnable=False), (1, 3, 8, 8), False),
    "volume": (partial(VolumeMONTE, (48,), (1,), (1,)), (1, 1, 3, 8, 8), False),
}


def variants(layer, shapes, *options):
    with counts.triton_calls() as calls:
        for shape in shapes:
            counts.call_layer(layer, shape, *options)
    return {call.variant(): call for call in calls}


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "architecture"), [(torch.float32, 75), (torch.float64, 90)])
@pytest.mark.parametrize("name", CALLS)
def test_kernels_compile_for_real_gpus(name, dtype, architecture, tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    build, shape, masked = CALLS[name]
    calls = variants(build(), [shape], masked, dtype)
    assert calls
    for call in calls.values():
        compiled = call.compiled(architecture)
        assert f".target sm_{architecture}" in compiled.asm["ptx"] and compiled.asm["cubin"]
        assert compiled.metadata.shared <= 48 << 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["monte", "end", "colour"])
def test_other_sizes_compile_nothing_more(name):
    layer, shapes = CALLS[name][0](), [(1, 3, 32, 32), (2, 3, 1, 35)]
    assert variants(layer, shapes).keys() == variants(layer, shapes[:1]).keys()


def test_the_solver_spreads_one_image_over_the_gpu():
    with counts.triton_calls() as calls:
        tm.solve_tridiagonal(*torch.empty(4, 512, 512, device=GPU), check=False)
    assert calls[0].warps() >= 512


@pytest.mark.parametrize(("side", "is_large"), [(14_000, False), (15_000, True)])
def test_the_mean_takes_long_offsets_where_short_ones_would_overflow(side, is_large):
    """There are ten logits for each pixel."""
    layer = tm.LearnedMONTE((4,), (1,), (1,), learnable=False)
    layer.tile = None
    calls = variants(layer, [(1, 1, side, side)]).values()
    assert {call.options["LARGE"] for call in calls if "LARGE" in call.options} == {is_large}


def test_deterministic_algorithms_do_without_atomic_gradients(monkeypatch):
    monkeypatch.setattr(registry, "_device_kind", lambda _: "cuda")
    monkeypatch.setattr(self_check, "passes", lambda *_: True)
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    for name in ("monte", "splitting", "learned step"):
        find = partial(registry.find, name, "auto", noisy(), trial=print)
        assert find(differentiable=False) and not find(differentiable=True)


@pytest.mark.parametrize("fault", [lambda inputs, *_: inputs, lambda *_: 1 / 0])
def test_a_kernel_that_fails_its_check_is_not_used(fault, monkeypatch, recwarn):
    monkeypatch.setattr(registry, "_device_kind", lambda _: "cuda")
    monkeypatch.setattr(self_check, "_passed", {})
    monkeypatch.setattr(registry, "_load", lambda *_: registry.Kernel(fault, Rule(fault, fault)))
    x = noisy()
    result = tm.MONTE(steps=3)(x, 0.1)
    assert ["failed its self-check" in str(warning.message) for warning in recwarn] == [True]
    monkeypatch.undo()
    assert torch.equal(result, tm.MONTE(steps=3, backend="torch")(x, 0.1))


def test_running_out_of_memory_in_a_self_check_does_not_turn_the_kernel_off(monkeypatch, recwarn):
    monkeypatch.setattr(self_check, "_passed", {})

    def starved(_):
        raise torch.OutOfMemoryError

    assert not self_check.passes("monte", noisy(), starved)
    assert self_check.passes("monte", noisy(), lambda x: (x, x))
    assert not recwarn and not self_check.failures()


def test_a_self_check_takes_gradients_inside_an_operator_or_a_checkpoint(monkeypatch):
    monkeypatch.setattr(self_check, "_passed", {})

    @torch.enable_grad()
    def trial(x):
        return torch.autograd.grad(x.requires_grad_().sin().sum(), x)[0], x.cos()

    def checked(x):
        assert self_check.passes("checkpoint", x, trial)
        return x.sin()

    with torch._C._AutoDispatchBelowAutograd():
        assert self_check.passes("operator", noisy(), trial)
    x = noisy().requires_grad_()
    checkpoint(checked, x, use_reentrant=False).sum().backward()
    assert_close(x.grad, x.cos())
