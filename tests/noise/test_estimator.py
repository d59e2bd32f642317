"""Estimating noise."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage
from skimage import transform
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import blurred_noise, error, head, noisy, picture
from tests.support.kernels import kernels_run
from torchmonte.noise import PoissonGaussian, Speckle


@pytest.mark.parametrize("sigma", [0.04, 0.1, 0.3])
@pytest.mark.parametrize(("channels", "size"), [(1, (200, 300)), (3, (96, 96)), (1, (20, 40, 40))])
def test_white_noise(sigma, channels, size):
    estimate = tm.estimate_sigma(noisy(2, channels, size, sigma=sigma))
    assert estimate.tolist() == pytest.approx([sigma] * 2, rel=0.05)


@pytest.mark.parametrize("share", [0.002, 0.01, 0.02, 0.03])
def test_many_hot_pixels_do_not_raise_the_estimate(share):
    noise, (draw, height) = torch.randn(1, 1, 256, 256), torch.rand(2, 1, 1, 256, 256)
    x = noise + (draw < share) * (50 + 2000 * height)
    assert tm.estimate_sigma(x).item() == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("period", [2.8, 4.5, 9])
@pytest.mark.parametrize("angle", [0, 0.7])
@pytest.mark.parametrize("rows", [80, 256])
def test_fringes_are_not_taken_for_noise(period, angle, rows):
    y, x = torch.meshgrid(*[torch.arange(256.0)] * 2, indexing="ij")
    phase = 2 * np.pi / period * (x * np.cos(angle) + y * np.sin(angle)) + 2 * (y / 40).sin()
    clean = 20 * picture(size=(256, 256)) + 4 * phase.sin() * (y < rows)
    assert tm.estimate_sigma(clean + torch.randn_like(clean)).item() == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("size", [(1, 2000), (900, 2), (4, 600), (5, 300)])
def test_thin_strips(size):
    assert tm.estimate_sigma(noisy(size=size)).item() == pytest.approx(0.1, rel=0.1)
    # One estimate from so few pixels scatters by up to a tenth.
    assert tm.estimate_sigma(noisy(15, size=size)).median().item() == pytest.approx(0.1, rel=0.1)


def test_even_noise_gives_one_number_for_each_channel():
    levels = torch.tensor([0.2, 0.008, 0.03])[:, None, None]
    x = picture(2, 3, (160, 160)) + levels * torch.randn(2, 3, 160, 160)
    found = tm.estimate_noise(x)
    assert found.shape == x.shape and (found == found[..., :1, :1]).all()
    assert_close(found, levels.expand_as(x), rtol=0.05, atol=0)
    assert torch.equal(found[:, 1:2], tm.estimate_noise(x[:, 1:2]))


@pytest.mark.parametrize(
    "model",
    [PoissonGaussian(0.1), PoissonGaussian(0.004, 0.01, 0.1), Speckle(1), Speckle(4)],
    ids=repr,
)
@pytest.mark.parametrize("size", [(200, 200), (12, 64, 64)])
def test_noise_that_grows_with_the_signal(model, size):
    clean = picture(size=size)
    x = model(clean)
    found, truth = tm.estimate_noise(x), model.sigma_at(clean)
    assert error(found, model.as_added().sigma_for(x)) < 0.08
    assert (found / truth).median().item() == pytest.approx(1, abs=0.08)


def test_photon_noise_after_a_gamma_curve():
    clean, model = picture(size=(200, 200)) ** 3, PoissonGaussian(0.001, 0.003)
    truth = model.sigma_at(clean) * 0.45 * clean**-0.55
    assert error(tm.estimate_noise(model(clean).clamp_min(0) ** 0.45), truth) < 0.1


@pytest.mark.parametrize("shape", ["across", "centre", "depth"])
def test_noise_that_varies_with_position(shape):
    size = (12, 64, 64) if shape == "depth" else (1, 200, 200)
    z, y, x = torch.meshgrid(*(torch.linspace(0, 1, n) for n in size), indexing="ij")
    bump = (-8 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)).exp()
    sigma = (5 + 40 * {"across": x, "centre": bump, "depth": z}[shape]) / 255
    found = tm.estimate_noise(picture(size=size) + sigma * torch.randn(size))
    assert error(found, sigma) < 0.08


@pytest.mark.parametrize("width", [0.7, 1.5])
def test_correlated_noise_counts_in_full_and_a_far_lamp_changes_nothing(width):
    x = picture(size=(256, 256)) + 0.03 * blurred_noise((1, 1, 256, 256), width)
    lit = x.clone()
    lit[..., 5:12, 5:12] = 50
    assert tm.estimate_sigma(x).item() == pytest.approx(0.03, rel=0.15)
    assert_close(*(tm.estimate_noise(t)[..., 50:, :] for t in (x, lit)), rtol=0.02, atol=0)


@pytest.mark.parametrize("share", [0.002, 0.02])
def test_hot_pixels_do_not_change_the_map(share):
    x = noisy(size=(200, 200), sigma=0.05)
    hot = x + (torch.rand_like(x) < share) * (3 + 100 * torch.rand_like(x))
    assert error(tm.estimate_noise(hot), 0.05) < 0.1


@pytest.mark.parametrize(
    "resample",
    [
        lambda a: ndimage.rotate(a, 10, reshape=False),
        lambda a: ndimage.zoom(a, 1.5),
        lambda a: ndimage.shift(np.pad(a, 100), 0.5),
    ],
)
def test_a_masked_scan_after_cubic_resampling(resample):
    clean, inside = head()
    arrays = clean, clean + 40 * inside * torch.randn_like(clean), inside.float()
    clean, x, inside = (torch.from_numpy(resample(a[0, 0].numpy()))[None, None] for a in arrays)
    truth = (x - clean)[inside > 0.99].std()
    assert error(tm.estimate_noise(x), truth, inside > 0.99) < 0.12
    assert error(tm.estimate_sigma(x), truth) < 0.2


def test_a_back_projected_slice():
    clean, inside = head()
    angles = np.linspace(0, 180, 192, endpoint=False)
    sinogram = transform.radon(clean[0, 0].numpy(), angles)
    noise = 600 * np.random.default_rng(0).standard_normal(sinogram.shape)
    clean, x = (torch.from_numpy(transform.iradon(s, angles)) for s in (sinogram, sinogram + noise))
    truth = (x - clean)[inside[0, 0]].std()
    assert error(tm.estimate_noise(x[None, None]), truth, inside) < 0.1


def test_correlated_noise_counts_in_full():
    clean = picture(1, 3, (256, 256))
    noise = torch.randn(1, 3, 260, 260)
    noise = F.avg_pool2d(F.avg_pool2d(noise, 3, 1), 3, 1)
    x = clean + 0.02 * noise / noise.std()
    assert tm.estimate_sigma(x).item() == pytest.approx(0.02, rel=0.25)


@pytest.mark.parametrize("flat", [0.0, 0.37, 1.0])
def test_flat_parts_do_not_pull_the_estimate_down(flat):
    x = noisy(size=(200, 200), sigma=0.05).clamp(0, 1)
    x[..., :131, :] = flat
    x[..., :35] = flat
    assert tm.estimate_sigma(x).item() == pytest.approx(0.05, rel=0.1)


def test_a_clipped_sky_does_not_either():
    clean = picture(size=(200, 200))
    clean[..., :130, :] = 1.05
    x = (clean + 0.05 * torch.randn_like(clean)).clamp(0, 1)
    assert tm.estimate_sigma(x).item() == pytest.approx(0.05, rel=0.1)


def test_noiseless_graphics_give_zero():
    x = torch.full((2, 3, 90, 90), 0.3)
    x[1, :, 20:61, 33:70] = 0.9
    assert tm.estimate_sigma(x).tolist() == [0, 0] and not tm.estimate_noise(x).any()


def test_sparse_counts_are_not_taken_for_graphics():
    counts = torch.poisson(torch.full((1, 1, 128, 128), 0.02))
    assert tm.estimate_sigma(counts).item() == pytest.approx(0.02**0.5, rel=0.5)


@pytest.mark.parametrize("size", [(1, 1), (1, 30), (5, 3), (40, 150), (300, 333), (20, 9, 10)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernels_equal_torch(size, dtype):
    x = noisy(2, 3, size, dtype=dtype).clamp(0.1, 0.9)
    x[..., : size[-1] // 3] = 0.5
    with kernels_run("blocks", "block features", "noise law", allowed=["sigma map"]):
        fused = tm.estimate_noise(x)
    tolerance = 1e-3 if dtype == torch.float32 else 1e-9
    assert_close(fused, tm.estimate_noise(x, backend="torch"), rtol=tolerance, atol=0)


@pytest.mark.parametrize("size", [(131, 77), (7, 50, 61)])
def test_the_kernel_of_the_map_equals_torch(size):
    x = PoissonGaussian(0.01)(picture(1, 2, size, dtype=torch.float64) ** 2)
    x += torch.linspace(0, 0.1, size[0]).reshape(-1, *[1] * (len(size) - 1)) * torch.randn_like(x)
    x[..., 9, 9] = 1e9  # beyond the last knot
    with kernels_run("blocks", "block features", "noise law", "sigma map"):
        fused = tm.estimate_noise(x)
    assert_close(fused, tm.estimate_noise(x, backend="torch"), rtol=1e-9, atol=0)


def test_the_estimate_follows_the_units_and_ignores_the_batch():
    x = noisy(3, 1, (64, 64))
    estimate = tm.estimate_sigma(x)
    assert_close(tm.estimate_sigma(4000 * x - 1000), 4000 * estimate)
    assert torch.equal(torch.cat([tm.estimate_sigma(one[None]) for one in x]), estimate)


@pytest.mark.parametrize(("scale", "shift"), [(4000, -1000), (1e-12, 0), (-1, 1)])
def test_the_map_follows_the_units_and_ignores_the_batch(scale, shift):
    x = torch.cat([PoissonGaussian(0.02, 0.01)(picture(size=(96, 96))), noisy(size=(96, 96))])
    found = tm.estimate_noise(x)
    assert found[0].max() > 1.5 * found[0].min()
    assert_close(tm.estimate_noise(scale * x + shift), abs(scale) * found, rtol=1e-4, atol=0)
    assert torch.equal(torch.cat([tm.estimate_noise(one[None]) for one in x]), found)


@pytest.mark.parametrize("build", [tm.MONTE, tm.TV, tm.LearnedMONTE.pretrained])
def test_the_map_is_what_none_means(build):
    layer, x = build(), PoissonGaussian(0.02)(picture(1, 2, (96, 96)))
    assert torch.equal(layer(x), layer(x, tm.estimate_noise(x)))
    assert not torch.allclose(layer(x), layer(x, tm.estimate_sigma(x)), atol=1e-3)
    assert layer(x).min() >= x.min() - 1e-6 and layer(x).max() <= x.max() + 1e-6


def test_the_gradient_of_the_estimate():
    x = Speckle(4)(picture(size=(48, 48), dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: tm.estimate_noise(x).sum(), x, eps=1e-8, fast_mode=True
    )


@pytest.mark.parametrize("share", [0.03, 0.3])
@pytest.mark.parametrize("value", [torch.nan, -torch.inf, torch.finfo(torch.float32).min])
def test_holes_take_no_part(share, value):
    x = noisy(size=(128, 128), sigma=0.05)
    valid = torch.rand_like(x) > share
    valid[..., :40, :] = False
    found = tm.estimate_noise(x, valid)
    assert error(found, 0.05) < 0.08
    assert torch.equal(tm.estimate_noise(torch.where(valid, x, value)), found)
