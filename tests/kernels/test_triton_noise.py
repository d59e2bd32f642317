"""The Triton kernels that look at the noise, without a GPU: interpreted, and compiled."""

from functools import partial
from unittest import mock

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_map

import torchmonte as tm
from tests.support.gpu import GPU, on_a_gpu
from tests.support.images import noisy, picture
from tests.support.kernels import kernels_run
from tests.support.processes import interpreted
from torchmonte.kernels import registry, self_check
from torchmonte.noise import blocks, estimator, jets, maps
from torchmonte.noise.bounds import bound_noise

triton = pytest.importorskip("triton")

TRIALS = {
    "blocks": blocks._OF_BLOCKS,
    "block features": blocks._OF_FEATURES,
    "block levels": blocks._OF_LEVELS,
    "law inputs": estimator._OF_INPUTS,
    "noise law": estimator._OF_THE_LAW,
    "sigma map": maps._OF_THE_MAP,
    "window features": jets._OF_WINDOWS,
}


def check_self_checks():
    for operation, trial in TRIALS.items():
        assert registry.find(operation, "auto", noisy(), trial=trial)


def check_estimator():
    """A strided volume with photon noise, a blank part, holes and a pixel beyond the last knot."""
    x = tm.noise.PoissonGaussian(0.02)(picture(1, 1, (2, 35, 39), dtype=torch.float64) ** 2).mT
    x[..., :13, :13], x[..., 1, 30, 30], x[..., 0, 20:23, 20:] = 0.5, 1e9, torch.nan
    with kernels_run(*TRIALS.keys() - {"window features"}):
        fused = tm.estimate_noise(x)
    assert fused.max() > 2 * fused.min() > 0
    assert_close(fused, tm.estimate_noise(x, backend="torch"), rtol=1e-7, atol=0)


def check_blank_images():
    """No block is usable, so every rank and every mean is of nothing."""
    seen = blocks.measure(torch.ones(1, 1, 20, 20, dtype=torch.float64), None, "torch")
    with kernels_run("blocks", "block features", "block levels"):
        assert_close(blocks.measure(torch.ones(1, 1, 20, 20).double(), None, "auto"), seen)
    trial, field = TRIALS["law inputs"], estimator._field_at(seen)
    found = registry._load("law inputs", "cuda").run(seen, field, *trial.numbers)
    assert_close(found, trial.definition(seen, field))


def check_bounds():
    """A plane is compared with none, with the next channel, and with the next slice."""
    for channels, size in (1, (16, 33)), (2, (17, 16)), (1, (2, 16, 16)):
        x = (20 * noisy(1, channels, size)).round()
        x[..., :16, :15] *= channels > 1
        grid = jets.WindowGrid.over(x.shape)
        with kernels_run("window features"):
            fused = bound_noise(x, None, grid)
        assert_close(fused, bound_noise(x, None, grid, "torch"), rtol=1e-4, atol=1e-4)


def run_interpreted():
    """Send CPU tensors down the CUDA path. The interpreter must be on before Triton loads."""
    from torchmonte.kernels.gpu import noise_law, sigma_map

    registry._device_kind = lambda _: "cuda"
    # Fewer programs, for the interpreter's sake. Each part of the law then takes several tiles.
    noise_law.PARTS, sigma_map.ROWS = 2, 64
    torch.manual_seed(0)
    check_self_checks()
    with mock.patch.object(self_check, "passes", return_value=True):
        for check in check_estimator, check_blank_images, check_bounds:
            check()
    print(len(self_check._passed), all(self_check._passed.values()))


@pytest.mark.slow
def test_interpreted_kernels_equal_torch():
    printed = interpreted(__name__)
    assert printed.strip() == f"{len(TRIALS)} True"


@pytest.mark.parametrize("operation", TRIALS)
def test_a_self_check_tells_a_kernel_that_is_a_little_wrong(operation):
    trial = TRIALS[operation]

    def kernel_with(factor):
        def run(*arguments):
            right = trial.definition(*arguments[: len(arguments) - len(trial.numbers)])
            return tree_map(lambda t: t * factor if t.is_floating_point() else t, right)

        return partial(trial, registry.Kernel(run))

    with mock.patch.object(self_check, "_passed", {}):
        assert self_check.passes("right", noisy(), kernel_with(1))
        with pytest.warns(RuntimeWarning, match="failed its self-check"):
            assert not self_check.passes("wrong", noisy(), kernel_with(1.01))


def variants_for(images, architecture):
    """What Triton would compile for the noise in these images, by its own rules for a launch."""
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import create_function_from_signature

    target, variants = GPUTarget("cuda", architecture, 32), {}
    backend = triton.compiler.make_backend(target)

    def launch(kernel, *arguments, grid, warmup, **options):
        bind = create_function_from_signature(kernel.signature, kernel.params, backend)
        bound, kinds, _ = bind(*arguments, **options)
        _, signature, constants, attributes = kernel._pack_args(backend, options, bound, kinds, {})
        source = triton.compiler.ASTSource(kernel, signature, constants, attributes)
        variants[kernel.__name__, str(kinds)] = source, target, options

    with (
        mock.patch.object(triton.JITFunction, "run", launch),
        mock.patch.object(registry, "_device_kind", lambda _: "cuda"),
        mock.patch.object(self_check, "passes", return_value=True),
    ):
        for x in images:
            x = x.to(GPU)
            tm.estimate_noise(x), bound_noise(x, None, jets.WindowGrid.over(x.shape))
    return variants


def test_all_sizes_share_one_variant_of_each_kernel():
    shapes = (1, 1, 16, 16), (16, 1, 33, 17), (1, 3, 64, 96), (1, 2, 3, 20, 21)
    with on_a_gpu(computes=False):
        names = [name for name, _ in variants_for(map(torch.empty, shapes), 90)]
    assert len(names) == len(set(names)) == len(TRIALS) + 2  # the law has three


@pytest.mark.slow
def test_kernels_compile_for_a_real_gpu(tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    with on_a_gpu(computes=False):
        variants = variants_for([noisy()], 90)
    assert len(variants) == len(TRIALS) + 2
    for source, target, options in variants.values():
        compiled = triton.compile(source, target=target, options=options)
        assert ".target sm_90" in compiled.asm["ptx"] and compiled.asm["cubin"]
        assert "tf32" not in compiled.asm["ptx"]
