"""The Triton kernels without a GPU: interpreted, and compiled ahead of time."""

from functools import partial
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy
from tests.support.kernels import kernels_of, kernels_run
from tests.support.layers import PRESETS
from tests.support.processes import python
from torchmonte.kernels import registry, self_check
from torchmonte.kernels.rules import Rule
from torchmonte.learned import VolumeMONTE
from torchmonte.learned.mean import IN_PLANE, IN_VOLUME

triton = pytest.importorskip("triton")


def compare(layer, x, sigma, *operations):
    """The run and, if the layer learns, its gradients: in these kernels, and in plain torch."""
    learns, results = any(p.requires_grad for p in layer.parameters()), []
    x, sigma = (torch.as_tensor(t).detach().requires_grad_(learns) for t in (x, sigma))
    layer.to(x.dtype).steps, steps = 1, layer.steps
    layer(x, sigma)  # the first call also runs the self-check
    layer.steps = steps
    for layer.backend in ("auto", "torch"):
        with kernels_of(layer.backend, *operations):
            run = layer.evolve(x, sigma)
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


def check_splitting(dtype):
    image, volume = noisy(2, 1, (5, 6), dtype=dtype), noisy(1, 1, (3, 4, 2), dtype=dtype)
    for name in ("end", "aos", "m-itv", "m-abo", "m-heat"):
        compare(PRESETS[name](steps=3, spacing=(1, 2)), image, 0.1 + image.abs(), "splitting")
    compare(tm.END(steps=2), noisy(1, 1, (17, 16), dtype=dtype), 0.1, "splitting")
    if dtype == torch.float64:
        compare(tm.END(steps=2, speckle=True), volume, 0.1, "splitting")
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


def check_solver(dtype):
    for shape, dim in (((40, 7), 1), ((1, 3), 0), ((2, 5, 3), 1)):
        system = torch.rand(4, *shape, dtype=dtype, requires_grad=True)
        a, b, c, d = system
        with kernels_run("solve"):
            results = [
                tm.solve_tridiagonal(a, b + 2, c, d, dim, backend=k) for k in ("auto", "torch")
            ]
        assert_close(*results)
        assert_close(*(torch.autograd.grad(x.sum(), system, retain_graph=True) for x in results))


def run_interpreted():
    """Send CPU tensors down the CUDA path. The interpreter must be on before Triton loads."""
    registry._device_kind = lambda _: "cuda"
    torch.manual_seed(0)
    for check in (check_monte, check_splitting, check_learned, check_solver):
        check(torch.float64)
    check_monte(torch.float32)
    check_learned(torch.float32)
    print(*sorted({key[0] for key in self_check._passed}), all(self_check._passed.values()))


@pytest.mark.slow
def test_interpreted_kernels_equal_torch():
    code = "from tests.kernels import test_triton; test_triton.run_interpreted()"
    printed = python("-c", code, cwd=Path(__file__).parents[2], TRITON_INTERPRET="1")
    assert printed.strip() == "learned step monte solve splitting walls True"


def variants():
    """Each kernel, how many of its arguments are pointers, and its constants."""
    from torchmonte.kernels.gpu import learned_step, monte, splitting, stencil, thomas, walls

    # At a launch, Triton turns any integer that equals 1 into a constant.
    flat = {"VOLUME": False, "depth": 1, "BLOCK": stencil.BLOCK}
    solid, dot = {"VOLUME": True, "BLOCK": stencil.BLOCK}, flat | {"height": 1, "width": 1}
    end = {"AXIS": 0, "ADDITIVE": False, "NONFLAT": True, "SPECKLE": True, "CONSTRAINT": "edges"}
    aos = end | {"AXIS": 1, "ADDITIVE": True, "NONFLAT": False, "CONSTRAINT": "residual"}
    heights = {"WALL": 40.0, "STEEP": 12.0, "CLOSE": 4.0, "SIGMA_MAP": True, "BLOCK": walls.BLOCK}
    colour = learned_step.constants(2, 32, IN_PLANE) | {"slices": 1, "border": 1}
    volume = learned_step.constants(1, 48, IN_VOLUME) | {"beyond": 1, "blocks": 1}
    return {
        "image": (monte.step_kernel, 5, flat | {"GAIN_MAP": False}),
        "volume": (monte.step_kernel, 5, solid | {"GAIN_MAP": True}),
        "one pixel": (monte.step_kernel, 5, dot | {"GAIN_MAP": False}),
        "gradient": (monte.gradient_kernel, 9, flat | {"GAIN_MAP": False}),
        "survey": (splitting.survey_kernel, 5, flat | {"AGAIN": False}),
        "second survey": (splitting.survey_kernel, 5, dot | {"AGAIN": True}),
        "end": (splitting.assembly_kernel, 12, flat | end),
        "aos": (splitting.assembly_kernel, 12, solid | aos),
        "walls": (walls.walls_kernel, 4, heights | {"channels": 1, "width": 1}),
        "mean": (learned_step.mean_kernel, 10, colour | {"BACKWARD": False}),
        "mean gradient": (learned_step.mean_kernel, 10, volume | {"BACKWARD": True}),
        "solver": (thomas.solve_kernel, 6, {"BLOCK": thomas.BLOCK}),
        "one unknown": (thomas.solve_kernel, 6, {"BLOCK": thomas.BLOCK, "n": 1, "systems": 1}),
    }


@pytest.mark.slow
@pytest.mark.parametrize(("pointer", "architecture"), [("*fp32", 75), ("*fp64", 90)])
@pytest.mark.parametrize("name", list(variants()))
def test_kernels_compile_for_real_gpus(name, pointer, architecture, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel, pointers, constants = variants()[name]
    signature = {
        arg: "constexpr" if arg in constants else pointer if k < pointers else "i32"
        for k, arg in enumerate(kernel.arg_names)
    }
    source = triton.compiler.ASTSource(kernel, signature, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", architecture, 32))
    assert f".target sm_{architecture}" in compiled.asm["ptx"] and compiled.asm["cubin"]


def test_deterministic_algorithms_do_without_atomic_gradients(monkeypatch):
    monkeypatch.setattr(registry, "_device_kind", lambda _: "cuda")
    monkeypatch.setattr(self_check, "passes", lambda *_: True)
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    for name in ("monte", "learned step"):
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
