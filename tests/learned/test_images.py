from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import mse, noisy, picture
from tests.support.kernels import LEARNING, kernels_of
from tests.support.layers import tiny
from torchmonte.cli.scene import landscape
from torchmonte.evaluation import psnr
from torchmonte.learned import PRETRAINED
from torchmonte.learned.colour import to_opponent
from torchmonte.learned.network import Guide

both_channels = pytest.mark.parametrize("channels", [1, 3])
f64 = torch.float64


@both_channels
@pytest.mark.parametrize("backend", ["torch", "fused"])
@given(gain=st.sampled_from([0.1, 1, 1e4]), sigma=st.floats(0, 1.5), power=st.integers(-6, 20))
def test_maximum_principle_for_any_weights_and_input(channels, backend, gain, sigma, power):
    x = torch.randn(1, channels, 9, 12).sign() * 10.0**power + 4
    with torch.no_grad():
        result = tiny(gain, backend=backend)(x, sigma)
    x, result = (to_opponent(t.double()) if channels == 3 else t for t in (x, result))
    low, high = x.flatten(2).aminmax(dim=2, keepdim=True)
    slack = 1e-6 * x.abs().max()
    assert ((low - slack <= result.flatten(2)) & (result.flatten(2) <= high + slack)).all()


@both_channels
def test_scaling_and_shifting(channels):
    layer, x = tm.LearnedMONTE.pretrained("fast"), noisy(1, channels, (21, 30), dtype=f64)
    sigma = 0.05 + 0.1 * torch.rand(1, 1, 21, 30, dtype=f64)
    assert_close(layer(300 * x - 77, 300 * sigma), 300 * layer(x, sigma) - 77)


@both_channels
@pytest.mark.parametrize("size", [(1, 1), (6, 7), (13, 75)])
def test_the_kernel_and_its_gradients_equal_torch(channels, size):
    layer, x = tiny().double(), noisy(2, channels, size, dtype=f64).requires_grad_()
    sigma = torch.tensor([0.1, 0.2], dtype=f64, requires_grad=True)
    guide = layer.step.grey if channels == 1 else layer.step.colour
    results = []
    for layer.backend in ("fused", "torch"):
        with kernels_of(layer.backend, *LEARNING):
            y = layer(x, sigma)
            grads = torch.autograd.grad(y.square().sum(), [x, sigma, *guide.parameters()])
        results.append([y, *grads])
    assert_close(*results)


@pytest.mark.parametrize("size", [(5, 7), (40, 64)])
@pytest.mark.parametrize("width", [6, 32])  # whole vectors are worked on in place
def test_gradients_in_one_pass_and_step_by_step_equal_torch(size, width, threads):
    threads(2)
    options = {"dilations": (1, 3, 2), "chroma_dilations": (2, 9, 1)}
    layer, results = tm.LearnedMONTE((width, 4), (1, 1), **options).double(), []
    x = noisy(3, 3, size, dtype=f64).requires_grad_()
    by_step = "learned step", "learned step backward", "convolution", "convolution backward"
    for layer.backend, kernels in (("torch", ()), ("fused", LEARNING), ("fused", by_step)):
        with kernels_of(layer.backend, *kernels):
            loss = layer.evolve(x, 0.1, iterates=kernels is by_step).image.sin().sum()
            results.append(torch.autograd.grad(loss, [x, *layer.step.colour.parameters()]))
    assert_close(results[1:], 2 * results[:1], atol=1e-9, rtol=1e-9)


@both_channels
def test_gradients_that_can_be_differentiated_again_are_the_same(channels):
    layer, x = tiny(chroma_dilations=(2, 3, 1)).double(), noisy(2, channels, (7, 9), dtype=f64)
    leaves = [
        x.requires_grad_(),
        *(layer.step.colour if channels == 3 else layer.step.grey).parameters(),
    ]
    loss = layer(x, 0.1).sin().sum()
    assert_close(
        torch.autograd.grad(loss, leaves, create_graph=True), torch.autograd.grad(loss, leaves)
    )


@both_channels
def test_a_result_does_not_depend_on_whether_gradients_are_wanted(channels):
    layer, x = tm.LearnedMONTE.pretrained("fast"), noisy(2, channels, (24, 41))
    assert torch.equal(layer(x, 0.1), torch.no_grad()(layer)(x, 0.1))


@both_channels
@pytest.mark.parametrize("size", [(1, 1), (2, 33), (7, 6), (75, 98)])
def test_all_steps_in_one_pass_equal_torch(channels, size, threads):
    threads(2)
    layer = tiny(3, chroma_dilations=(2, 35, 1), learnable=False).double()
    x, runs = noisy(3, channels, size, dtype=f64), []
    x[1, :, ::5, 1::4], x[2, :, ::9, ::7] = torch.nan, 500
    for layer.backend in ("fused", "torch"):
        with kernels_of(layer.backend, "learned run", "walls", "convolution"):
            runs.append(layer(x, 0.1, advise=False))
    assert_close(*runs, equal_nan=True)


def test_one_pass_reports_the_last_change():
    layer, x = tiny(learnable=False), noisy(1, 3, (9, 11))
    last = to_opponent(layer.evolve(x, 0.1, iterates=True).iterates[-2:, 0]).diff(dim=0).abs().max()
    for factor, converged in ((0.5, False), (2, True)):
        layer.tol = factor * last.item()
        assert layer.evolve(x, 0.1).converged.item() is converged


def test_weights_changed_behind_autograds_back_take_effect():
    layer, x = tiny(learnable=False), noisy()
    before = layer(x, 0.1)
    layer.step.grey.stem.weight.data.mul_(3)
    after, layer.backend = layer(x, 0.1), "torch"
    assert_close(after, layer(x, 0.1))
    assert (after - before).abs().max() > 0.01


@both_channels
@pytest.mark.parametrize("widths", [(20, 6), (32, 48, 16)])
@pytest.mark.parametrize("size", [(1, 1), (6, 7), (13, 75)])
def test_the_kernel_of_the_network_equals_torch(channels, widths, size):
    guide = Guide(channels, widths, (2, 1, 1)[: len(widths)], outputs=1).double()
    x, results = torch.randn(2, 2 * channels, *size, dtype=f64), []
    for backend in ("fused", "torch"):
        with torch.no_grad(), kernels_of(backend, "convolution"):
            results.append(guide(x, backend))
    assert_close(*results, atol=1e-12, rtol=0)


@pytest.mark.parametrize("widths", [(20, 6), (32, 48, 16)])
@pytest.mark.parametrize("shape", [(2, 2, 6, 7), (3, 6, 45, 150)])
def test_the_gradients_of_the_network_equal_torch(widths, shape, threads):
    guide = Guide(shape[1] // 2, widths, (2, 1, 1)[: len(widths)], outputs=0).double()
    x, results = torch.randn(shape, dtype=f64, requires_grad=True), []
    for backend, count in (("torch", 1), ("fused", 1), ("fused", 3)):
        threads(count)
        with kernels_of(backend, "convolution", "convolution backward"):
            loss = guide(x, backend).sin().sum()
            results.append(torch.autograd.grad(loss, [x, *guide.parameters()]))
    assert_close(results[1], results[0], atol=1e-10, rtol=0)
    assert torch.equal(results[2][1], results[1][1])  # the stem's weights


@both_channels
def test_a_training_step_with_frozen_parts_equals_torch(channels):
    layer, x, results = tm.LearnedMONTE.pretrained("fast"), noisy(2, channels, (24, 40)), []
    guide = layer.step.grey if channels == 1 else layer.step.colour
    for part in guide.stem, guide.levels.before, guide.levels.coarser[2]:
        part.requires_grad_(False)
    weights = [weight for weight in guide.parameters() if weight.requires_grad]
    for layer.backend in ("fused", "torch"):
        with kernels_of(layer.backend, *LEARNING, "walls"):
            grads = torch.autograd.grad(layer(x, 0.1).square().sum(), weights)
        results.append(torch.cat([grad.flatten() for grad in grads]))
    assert (results[0] - results[1]).norm() < 1e-3 * results[1].norm()


def test_with_gradients_a_weight_of_another_shape_is_left_to_torch():
    layer = tiny()
    layer.step.grey.stem.weight.data = layer.step.grey.stem.weight.data[:, :4]
    with pytest.raises(RuntimeError, match="channels"):
        layer(noisy(), 0.1)


def test_colour_may_have_its_own_widths_and_dilations(tmp_path):
    layer, x = tiny(colour_widths=(8, 10), chroma_dilations=(1, 6, 2)), noisy(1, 3, (30, 90))
    tm.save(layer, path := tmp_path / "model.safetensors")
    loaded, plain = tm.load(path), tiny(colour_widths=(8, 10))
    plain.load_state_dict(layer.state_dict())
    loaded.tile, loaded.backend = 16, "torch"
    assert_close(loaded(x, 0.1), layer(x, 0.1))
    assert (plain(x, 0.1) - layer(x, 0.1)).abs().max() > 0.01


def test_a_hook_on_a_convolution_is_not_bypassed():
    layer, x = tiny(learnable=False), noisy()
    before = layer(x, 0.1)
    layer.step.grey.stem.register_forward_hook(lambda _, args, output: 0 * output)
    assert (layer(x, 0.1) - before).abs().max() > 0.01


def test_second_derivatives():
    layer, x = tiny(), noisy(size=(3, 4), dtype=f64).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: layer(x, 0.1), x)
    assert torch.autograd.gradgradcheck(lambda x: layer(x, 0.1), x, fast_mode=True)


@both_channels
def test_tiled_equals_untiled(channels):
    layer, x = tiny().double(), noisy(2, channels, (83, 101), dtype=f64).requires_grad_()
    sigma, results = 0.05 + 0.1 * torch.rand(2, 1, 83, 101), []
    for layer.tile in (None, 22):
        run = layer.evolve(x, sigma, iterates=True)
        results.append([run.iterates, *torch.autograd.grad(run.image.square().sum(), x)])
    assert_close(*results, atol=1e-11, rtol=0)


@pytest.mark.parametrize("name", ["instant", "fast", "best"])
def test_the_shipped_models_tile_without_seams(name):
    layer, x = tm.LearnedMONTE.pretrained(name, learnable=False), noisy(size=(45, 350))
    whole, layer.tile = layer(x, 0.1), 96
    assert_close(layer(x, 0.1), whole, atol=2e-6, rtol=0)


@pytest.mark.parametrize("shape", [(5, 1, (9, 12)), (3, 3, (70, 90))])
def test_an_image_does_not_depend_on_its_batch_or_the_threads(shape, threads):
    layer, x = tm.LearnedMONTE.pretrained("fast", learnable=False), noisy(*shape)
    threads(2)
    together = layer(x)
    threads(1)
    assert torch.equal(together, torch.cat([layer(one[None]) for one in x]))


def test_other_channel_counts_and_volumes_go_one_by_one():
    layer, x = tm.LearnedMONTE.pretrained("fast"), noisy(1, 4, (3, 10, 12))
    assert_close(layer(x, 0.1)[:, 2:3, 1], layer(x[:, 2:3, 1], 0.1))
    assert_close(layer(x[:, :3], 0.1)[:, :, 1], layer(x[:, :3, 1], 0.1))


@both_channels
@pytest.mark.parametrize("sigma", [2, 25, 75])
def test_the_shipped_models_beat_the_papers_schemes(channels, sigma):
    clean = landscape(128)[:, :channels]
    x = clean + sigma / 255 * torch.randn_like(clean)
    tv, *learned = (psnr(tm.denoise(x, sigma / 255, m), clean) for m in ("tv", *PRETRAINED))
    assert min(learned) > max(tv, psnr(x, clean)) + 0.7


def test_a_sigma_map_beats_its_mean():
    clean, layer = picture(size=(64, 128)), tm.LearnedMONTE.pretrained("fast")
    sigma = torch.linspace(0, 0.25, 128).expand(1, 1, 64, 128)
    x = clean + sigma * torch.randn_like(clean)
    assert mse(layer(x, sigma), clean) < mse(layer(x, sigma.mean()), clean) / 1.5
    assert torch.equal(layer(x, sigma)[..., 0], x[..., 0])


def test_correlated_noise_is_removed_with_no_options():
    clean = picture(1, 3, (128, 128))
    noise = torch.nn.functional.avg_pool2d(torch.randn(1, 3, 130, 130), 3, 1)
    x = clean + 0.03 * (noise + noise.mean(1, keepdim=True))
    assert mse(tm.denoise(x), clean) < mse(x, clean) / 2


def test_the_weights_are_small():
    files = list((Path(tm.__file__).parent / "learned" / "weights").glob("*.safetensors"))
    assert len(files) == 4 and sum(file.stat().st_size for file in files) < 8_000_000
