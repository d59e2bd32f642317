"""The Triton kernels without a GPU: interpreted, and compiled ahead of time."""

from pathlib import Path

import pytest
import torch
from common import kernels_run, noisy, python
from torch.testing import assert_close

import torchmonte as tm
from torchmonte.kernels import registry, self_check
from torchmonte.kernels.schemes import Outcome

triton = pytest.importorskip("triton")


def compare_monte(x, sigma, **options):
    layer = tm.MONTE(**options)
    layer(x, sigma)  # the first call also runs the self-check
    with kernels_run("monte"):
        fused = layer.evolve(x, sigma)
    assert_close(vars(fused), vars(tm.MONTE(**options, backend="torch").evolve(x, sigma)))


def run_interpreted():
    """Send CPU tensors down the CUDA path. The interpreter must be on before Triton loads."""
    registry._device_kind = lambda _: "cuda"
    for dtype in (torch.float32, torch.float64):
        for size, q in (((17, 19), 1.0), ((1, 5), 1.8), ((3, 4, 5), 1.8)):
            x, spacing = noisy(2, 2, size, dtype=dtype), (2.0, 1.0, 0.7)[-len(size) :]
            for sigma in (torch.tensor([0.1, 0.2]), 0.1 + x[:, :1].abs()):
                compare_monte(x, sigma, q=q, steps=2, spacing=spacing)
        x = noisy(2, 1, (5, 6), dtype=dtype)
        x[0] *= 0.01  # so that it stops first
        compare_monte(x, 0.1, max_steps=3)
        for shape, dim in (((40, 7), 1), ((1, 3), 0), ((2, 5, 3), 1)):
            system = torch.rand(4, *shape, dtype=dtype, requires_grad=True)
            a, b, c, d = system
            with kernels_run("solve"):
                results = [
                    tm.solve_tridiagonal(a, b + 2, c, d, dim, backend=k) for k in ("auto", "torch")
                ]
            assert_close(*results)
            assert_close(
                *(torch.autograd.grad(x.sum(), system, retain_graph=True) for x in results)
            )
    print(sorted({(key[0], passed) for key, passed in self_check._verdicts.items()}))


def test_interpreted_kernels_equal_torch():
    code = "import test_triton; test_triton.run_interpreted()"
    printed = python("-c", code, cwd=Path(__file__).parent, TRITON_INTERPRET="1")
    assert printed.strip() == "[('monte', True), ('solve', True)]"


@pytest.mark.parametrize("pointer", ["*fp32", "*fp64"])
@pytest.mark.parametrize("name", ["image", "volume", "one pixel", "solver", "one unknown"])
def test_kernels_compile_for_sm_80(name, pointer, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget

    from torchmonte.kernels.gpu import monte, thomas

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    step = {"VOLUME": name == "volume", "GAIN_MAP": name == "volume", "BLOCK": monte.BLOCK}
    # At a launch, Triton turns any integer that equals 1 into a constant.
    kernel, pointers, constants = {
        "image": (monte.step_kernel, 5, step | {"depth": 1}),
        "volume": (monte.step_kernel, 5, step),
        "one pixel": (
            monte.step_kernel,
            5,
            step | {"total": 1, "depth": 1, "height": 1, "width": 1},
        ),
        "solver": (thomas.solve_kernel, 6, {"BLOCK": thomas.BLOCK}),
        "one unknown": (thomas.solve_kernel, 6, {"BLOCK": thomas.BLOCK, "n": 1, "systems": 1}),
    }[name]
    signature = {
        arg: "constexpr" if arg in constants else pointer if k < pointers else "i32"
        for k, arg in enumerate(kernel.arg_names)
    }
    source = triton.compiler.ASTSource(kernel, signature, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", 80, 32))
    assert ".target sm_80" in compiled.asm["ptx"] and compiled.asm["cubin"]


@pytest.mark.parametrize("fault", [lambda inputs, _: Outcome(inputs[0]), lambda *_: 1 / 0])
def test_a_kernel_that_fails_its_check_is_not_used(fault, monkeypatch, recwarn):
    monkeypatch.setattr(registry, "_device_kind", lambda _: "cuda")
    monkeypatch.setattr(self_check, "_verdicts", {})
    monkeypatch.setattr(registry, "_load", lambda *_: registry.Kernel(fault))
    x = noisy()
    result = tm.MONTE(steps=3)(x, 0.1)
    assert ["failed its self-check" in str(warning.message) for warning in recwarn] == [True]
    monkeypatch.undo()
    assert torch.equal(result, tm.MONTE(steps=3, backend="torch")(x, 0.1))
