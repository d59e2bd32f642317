"""Whole calls of `denoise`, on a simulated GPU."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchmonte as tm
from tests.support.gpu import GPU, on_a_gpu
from tests.support.images import noisy, picture
from tests.support.layers import LAYERS
from torchmonte.cli.scene import landscape


@pytest.mark.parametrize("method", ["fast", "monte", "end", "tv"])
def test_another_default_device_changes_nothing(method):
    image = tm.noise.PoissonGaussian(0.02)(picture(1, 3, (40, 40)))[0].movedim(0, -1).numpy()
    expected = tm.denoise(image, None, method, despike=True)
    with torch.device("meta"):
        assert (tm.denoise(image, None, method, despike=True) == expected).all()


def photographs(count, side=48):
    return landscape(side) + 0.05 * torch.randn(count, 3, side, side)


def second_call(tally, call):
    """The first puts the weights on the device."""
    call()
    tally.reset()
    return call()


@pytest.mark.parametrize(
    ("method", "kernel"),
    [("monte", "step_kernel"), ("end", "assembly_kernel"), ("aos", "assembly_kernel")],
)
@pytest.mark.parametrize("mask", [None, np.ones((32, 32), bool)])
def test_without_holes_there_is_no_mask_and_the_kernels_run(method, kernel, mask):
    with on_a_gpu() as tally:
        tm.denoise(noisy().to(GPU), 0.1, method, mask=mask)
    assert kernel in tally.kernels() and "avg_pool2d" not in tally.launches


@pytest.mark.parametrize("sigma", [None, [0.05, 0.06, 0.07]])
def test_colour_is_computed_one_way_only(sigma):
    with on_a_gpu() as tally:
        tm.denoise(photographs(1)[0].to(GPU), sigma)
    assert (tally.launches["walls_kernel"], tally.launches["mean_kernel"]) == (1, 10)


@pytest.mark.parametrize(
    ("options", "launches"),
    [({}, 450), ({"sigma": 0.1}, 250), ({"sigma": 0.1, "method": "end"}, 120)],
)
def test_launches_and_waits_stay_within_their_bounds(options, launches):
    x = tm.noise.PoissonGaussian(0.02)(photographs(16))
    x[::3] = x[::3, :1]  # grey images, which go another way than the others
    with on_a_gpu() as tally:
        x = x.to(GPU)
        second_call(tally, lambda: tm.denoise(x, **options))
    assert tally.launches.total() <= launches and tally.waits.total() <= 3


def test_one_image_takes_at_most_400_launches_on_the_branches_of_the_cpu():
    x = tm.noise.PoissonGaussian(0.02)(photographs(1, 96))
    with on_a_gpu() as tally:
        sent = x.to(GPU)
        second_call(tally, lambda: tm.denoise(sent))
        assert tally.launches.total() <= 400 and tally.launches["sigma_map_kernel"] == 1
        sigma = tm.estimate_noise(sent).cpu()
    assert_close(sigma, tm.estimate_noise(x), rtol=1e-3, atol=0)


def test_a_strip_with_more_blocks_than_a_program_holds_is_ranked_by_torch():
    x = noisy(size=(16, 150_000))
    with on_a_gpu(computes=False) as tally:
        tm.estimate_sigma(x.to(GPU))
    assert "fit_law_kernel" in tally.kernels()
    assert not {"block_levels_kernel", "law_inputs_kernel"} & tally.kernels()


def test_the_torch_backend_looks_at_the_noise_without_kernels():
    with on_a_gpu() as tally:
        tm.denoise(noisy().to(GPU), method=tm.MONTE(steps=1, backend="torch"))
    assert not tally.kernels()


def floats_sent(tally):
    """The integers are the places of the check's windows."""
    return sum(upload.dtype.is_floating_point for upload in tally.uploads)


def mixed_batch(dtype):
    x = 200 * tm.noise.PoissonGaussian(0.02)(photographs(6)).clamp(0, 1)
    x[1::3], x[2] = x[1::3, :1], 7
    return x.to(dtype)


CALLS = {
    "no options": (torch.float32, {}),
    "integers": (torch.uint16, {}),
    "doubles": (torch.float64, {"method": "end"}),
    "a mask": (torch.uint8, {"mask": np.arange(48 * 48).reshape(48, 48) % 7 > 0}),
    "a map": (torch.float32, {"sigma": np.linspace(5, 20, 48) * np.ones((48, 1))}),
    "a model": (torch.float32, {"noise": "poisson", "method": "tv"}),
    "rician": (torch.float32, {"noise": "rician", "dtype": "int32"}),
    "spikes": (torch.float32, {"despike": True, "method": "instant"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_batch_gets_the_cpus_result_for_the_waits_of_one_image(name):
    (dtype, options), waits = CALLS[name], []
    x = mixed_batch(dtype)
    with on_a_gpu(triton=False) as tally:
        for some in x[:1].to(GPU), x.to(GPU):
            result = second_call(tally, lambda some=some: tm.denoise(some, **options))
            waits.append(tally.waits.total())
        assert result.device == GPU
        result = result.cpu()
    assert waits[1] == waits[0] <= 6
    slack = 0.1 if result.is_floating_point() else 1
    assert_close(result.double(), tm.denoise(x, **options).double(), atol=slack, rtol=0)


def test_nan_is_a_hole_and_a_bad_sigma_is_refused():
    x = noisy(2)
    x[0, 0, 3, 4] = torch.nan
    with on_a_gpu(triton=False):
        result = tm.denoise(x.to(GPU), 0.1).cpu()
        for sigma, message in ([0.1, -1], "negative"), ([0.1, np.nan], "NaN"):
            with pytest.raises(ValueError, match=message):
                tm.denoise(x.to(GPU), sigma)
    assert_close(result, tm.denoise(x, 0.1), equal_nan=True)


@pytest.mark.filterwarnings("error")
def test_gradients_pass_through_the_plan():
    x, grads = tm.noise.PoissonGaussian(0.02)(photographs(1)).double(), []
    with on_a_gpu(triton=False):
        for own in x.clone().requires_grad_(), x.to(GPU).requires_grad_():
            grads += torch.autograd.grad(tm.denoise(own, method="instant").square().sum(), own)
        assert_close(grads[1].cpu(), grads[0])


@pytest.mark.parametrize("size", [(32, 32), (4, 24, 24)])
@pytest.mark.parametrize("method", ["auto", "best", "volume"])
def test_a_named_model_moves_to_the_device_once(method, size):
    with on_a_gpu() as tally:
        x = noisy(size=size).to(GPU)
        second_call(tally, lambda: tm.denoise(x, 0.1, method))
    assert floats_sent(tally) == 1  # the unit
    assert next(tm.transforms.Denoise(method).parameters()).is_cpu


def test_a_layer_left_on_the_cpu_is_sent_once_for_all_its_tiles():
    layer = LAYERS["fast"]()
    layer.tile = 64
    with on_a_gpu() as tally:
        x = noisy(size=(40, 400)).to(GPU)
        second_call(tally, lambda: tm.denoise(x, 0.1, layer))
    assert tally.launches["walls_kernel"] > 3 and tally.waits.total() == 3
    assert floats_sent(tally) == 1 + len(list(layer.parameters()))
    assert all(weight.is_cpu for weight in layer.parameters())


@pytest.mark.parametrize("dtype", [torch.uint16, torch.uint32, torch.uint64])
def test_wide_unsigned_integers_are_only_viewed_and_converted(dtype):
    """CUDA has few other operations for them."""
    seen = set()

    class Watcher(TorchDispatchMode):
        def __torch_dispatch__(self, function, _, args=(), kwargs=None):
            if not function.is_view and dtype in [getattr(arg, "dtype", None) for arg in args]:
                seen.add(function)
            return function(*args, **kwargs or {})

    x = (40_000 + 1000 * noisy(size=(8, 20, 20))[0, 0]).to(dtype)
    valid = torch.rand(x.shape) > 0.1
    with Watcher():
        result = tm.denoise(x, 100, "tv", mask=valid)
    assert seen == {torch.ops.aten._to_copy.default} and result.dtype == dtype
    assert torch.equal(result.double()[~valid], x.double()[~valid])


def test_nothing_runs_that_apples_gpus_lack_in_the_oldest_torch():
    with on_a_gpu(triton=False) as tally:
        for options in {}, {"noise": "rician"}, {"method": "end"}:
            tm.denoise(mixed_batch(torch.uint8).to(GPU), **options)
    assert "linalg_solve_triangular" in tally.launches and "cholesky_solve" not in tally.launches
    assert torch.float64 not in tally.dtypes
