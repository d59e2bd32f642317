"""Layers on the inputs that people really have."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import mse, noisy
from tests.support.kernels import kernels_run
from tests.support.layers import LAYERS, PRESETS

every_layer = pytest.mark.parametrize("name", LAYERS)


@pytest.mark.parametrize("name", ["monte", "aos", "tv", "perona-malik", "fast"])
def test_more_sigma_smooths_more_and_nothing_is_clamped(name):
    x = noisy() * 2 - 0.5
    results = [LAYERS[name]()(x, sigma) for sigma in (0, 0.05, 0.2)]
    assert torch.equal(results[0], x)
    assert 0 < mse(results[1], x) < mse(results[2], x)
    assert results[1].max() > 1 and results[1].min() < 0


def test_sigma_in_levels_is_questioned():
    x = noisy()
    with pytest.warns(UserWarning, match="25/255"):
        tm.MONTE()(x, 25)
    with pytest.warns(UserWarning, match="25/255") as caught:
        tm.denoise(x[0, 0].numpy(), 25)
    assert [warning.filename for warning in caught] == [__file__]


@every_layer
def test_a_sigma_for_each_image(name):
    layer, x, sigma = LAYERS[name](), torch.rand(3, 3, 3, 3), torch.tensor([0.05, 0.0, 0.2])
    run = layer.evolve(x, sigma)
    assert_close(run.image, torch.cat([layer(x[k : k + 1], sigma[k].item()) for k in range(3)]))
    assert run.steps[1] == 0 < run.steps[0]


@every_layer
def test_calls_keep_no_state_and_leave_the_input_alone(name):
    layer, a, b = LAYERS[name](), noisy(), noisy(2, 3, (9, 5))
    copy = a.clone()
    first, _, again = layer(a, 0.1), layer(b), layer(a, 0.1)
    assert torch.equal(first, again) and torch.equal(a, copy)


@every_layer
@pytest.mark.parametrize("sigma", [0.1, None])
def test_awkward_shapes(name, sigma):
    layer = LAYERS[name]()
    shapes = [(1, channels, 6, 5) for channels in (1, 2, 3, 5, 31)]
    shapes += [(1, 1, *size) for size in ((1, 7), (7, 1), (1, 1), (2, 2), (1, 4, 5), (3, 1, 1))]
    for shape in [*shapes, (0, 1, 4, 4), (0, 3, 2, 4, 4), (2, 3, 2, 9, 9)]:
        result = layer(torch.rand(shape), sigma)
        assert result.shape == shape and result.isfinite().all()


@every_layer
def test_strides_do_not_matter(name):
    layer, x = LAYERS[name](), noisy(2, 3, (10, 9))
    for view in (x.mT, x[:, :, ::2], x.contiguous(memory_format=torch.channels_last)):
        assert_close(layer(view, 0.1), layer(view.contiguous(), 0.1))
    assert layer(view, 0.1).is_contiguous(memory_format=torch.channels_last)
    array = x[0, 0].numpy()[::-1, ::2]
    array.flags.writeable = False
    flipped_map = np.full(array.shape, 0.1)[::-1]
    assert_close(tm.denoise(array, flipped_map, layer), tm.denoise(array, 0.1, layer))
    assert np.array_equal(tm.denoise(array, 0.1, layer), tm.denoise(array.copy(), 0.1, layer))


@pytest.mark.slow
@every_layer
@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("sigma", [0.1, None])
def test_a_nan_stays_in_its_image(name, backend, sigma):
    layer, x = LAYERS[name](backend=backend), noisy(2, 1, (18, 19))
    x[0, 0, 3, 18] = torch.nan
    run = layer.evolve(x, sigma)
    assert_close(run.image[1:], layer(x[1:], sigma))
    assert torch.equal(run.image.isnan(), x.isnan()) and run.steps[0] < layer.max_steps


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_evolve_reports_what_happened(backend):
    layer, x = tm.MONTE(backend=backend), noisy(2)
    x[0] *= 0.1
    run = layer.evolve(x, 0.1, iterates=True)
    changes = run.iterates.diff(dim=0).abs().flatten(2).amax(2)
    assert run.converged.all() and run.steps[0] != run.steps[1]
    for k, steps in enumerate(run.steps):
        assert (changes[: steps - 1, k] > 0.01).all() and 0 < changes[steps - 1, k] <= 0.01
        assert not changes[steps:, k].any()
    assert torch.equal(run.iterates[0], x) and torch.equal(run.iterates[-1], layer(x, 0.1))
    capped = tm.MONTE(max_steps=2, backend=backend).evolve(x, 0.1)
    assert capped.steps.tolist() == [2, 2] and not capped.converged.any()


def test_time_surface():
    x = noisy()
    surface = tm.MONTE(steps=3).evolve(x, 0.1, time_surface=True).time_surface
    assert 0.25 < surface.min() < surface.max() <= 0.75
    surface = tm.NonflatADI(dt=0.5).evolve(x, time_surface=True).time_surface
    assert surface.mean().item() == pytest.approx(1.5) and surface.std() > 0.05


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {"windowed": True}) for name in ("aos", "monte")],
)
def test_fused_warns_where_there_is_no_kernel(name, options):
    with pytest.warns(UserWarning, match="no fused kernel") as caught:
        PRESETS[name](backend="fused", **options)(noisy(1, 2), 0.1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", LAYERS)
def test_fused_does_not_warn_where_there_is_a_kernel(name):
    kernels = {"monte": "monte", "fast": "learned run", "hyperbolic": "leapfrog"}
    kernels |= {"tv": "explicit", "perona": "explicit"}
    kernel = kernels.get(name.partition("-")[0], "splitting")
    with kernels_run(kernel, allowed=["walls", "convolution"]):
        LAYERS[name](backend="fused")(noisy(), 0.1)


def test_a_scheme_that_ignores_sigma_is_not_estimated_for_nor_stopped():
    drawing = torch.zeros(1, 1, 40, 40)
    drawing[..., 9:30, 9:30] = 1
    with kernels_run("splitting"):
        smoothed = tm.END()(drawing)
    assert torch.equal(smoothed, tm.END()(drawing, 0.1)) and not torch.equal(smoothed, drawing)
    assert torch.equal(tm.denoise(drawing, method="end"), smoothed)
    assert torch.equal(tm.MONTE()(drawing), drawing) and tm.MONTE().evolve(drawing).steps == 0
