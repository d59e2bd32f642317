"""Noise that is coarse, or in only a part of the picture, is found and removed."""

import warnings

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data, transform

import torchmonte as tm
from torchmonte.data import phases
from torchmonte.data.choices import Choices
from torchmonte.data.methods import resolve
from torchmonte.data.stages import denoise_batch
from torchmonte.files.picture import Instrument

pytestmark = pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")


def gain(result, noisy, clean, where=...):
    before, after = (np.mean((x - clean)[where] ** 2) for x in (noisy, result))
    return 10 * np.log10(before / after)


def enlarged(factor=4, colour=False, seed=0):
    small = data.astronaut()[40:104, 190:254].astype(float)
    noisy = small + np.random.default_rng(seed).normal(0, 20, small.shape)
    noisy, clean = (ndimage.zoom(x, (factor, factor, 1), order=3) for x in (noisy, small))
    return (noisy, clean) if colour else (noisy[..., 1], clean[..., 1])


@pytest.mark.parametrize(("factor", "colour"), [(3, False), (4, True), (6, False)])
def test_an_enlarged_photograph_gains_about_as_much_as_a_small_one(factor, colour):
    noisy, clean = enlarged(factor, colour)
    result = tm.denoise(noisy)
    small, truth = enlarged(1, colour)
    assert gain(result, noisy, clean) > gain(tm.denoise(small), small, truth) - 2
    assert noisy.min() <= result.min() and result.max() <= noisy.max()


def test_ultrasound_speckle_goes_and_a_cyst_stays():
    rng, (y, x) = np.random.default_rng(1), np.mgrid[:192, :192]
    cyst = np.hypot(y - 90, x - 100) < 28
    field = np.where(cyst, 0.2, 1) * (rng.normal(size=x.shape) + 1j * rng.normal(size=x.shape))
    decibels = 20 * np.log10(abs(ndimage.gaussian_filter(field, (2, 3.5))))
    noisy = np.clip(240 + 4 * decibels, 0, 255).astype(np.uint8)
    result, tissue = tm.denoise(noisy), np.hypot(y - 90, x - 100) > 36
    assert result[tissue].std() < 0.45 * noisy[tissue].std()
    before, after = (x[tissue].mean() - x[cyst].mean() for x in (noisy, result))
    assert after > 0.85 * before


def soft_ct():
    """Hounsfield units, reconstructed with a soft kernel on fine pixels."""
    (y, x), angles = np.mgrid[-1:1:80j, -1:1:80j], np.arange(0, 180, 1.5)
    body = 1.04 * (np.hypot(y / 0.7, x / 0.9) < 1) + 0.8 * (np.hypot(y - 0.3, x) < 0.15)
    views = transform.radon(body, angles)
    clean, noise = (
        ndimage.zoom(transform.iradon(v, angles, filter_name="hann"), 3)
        for v in (views, np.random.default_rng(0).normal(size=views.shape))
    )
    soft = ndimage.binary_erosion(abs(clean - 1.04) < 0.02, iterations=3)
    clean = 1000 * clean - 1000
    return (clean + 15 * noise / noise[soft].std()).round().astype(np.int16), clean, soft


def test_the_grain_of_ct_goes_and_its_header_removes_the_doubt():
    noisy, clean, soft = soft_ct()
    with pytest.warns(tm.ResultWarning, match="coarse or patchy grain"):
        assert gain(tm.denoise(noisy), noisy, clean, soft) > 4
    choices = Choices(header=Instrument("CT"))
    result, (report,), _ = denoise_batch(noisy[None, None], resolve("auto"), choices, report=True)
    assert gain(result[0, 0], noisy, clean, soft) > 4
    assert report.notes == () and "coarse" in report.noise and 10 < report.sigma < 22


def test_a_scheme_that_leaves_the_grain_says_so():
    with pytest.warns(tm.ResultWarning, match="noise seems to be left.*about [12]0$"):
        tm.denoise(soft_ct()[0], method="monte")


def test_a_faint_tomogram_gets_as_clear_as_with_a_blur():
    rng, angles = np.random.default_rng(1), np.arange(-60, 61, 3.0)
    shell = np.exp(-((np.linalg.norm(np.mgrid[-24:24, -24:24, -24:24], axis=0) - 14) ** 2) / 3)
    tilts = np.stack([transform.radon(shell[:, j], angles, circle=False) for j in range(48)])
    clean, noise = (
        np.stack([transform.iradon(v, angles, circle=False, output_size=48) for v in views], 1)
        for views in (tilts, rng.normal(size=tilts.shape))
    )
    noisy = clean + 5 * clean.std() * noise / noise.std()
    ours, blurred = (
        np.corrcoef(x.ravel(), clean.ravel())[0, 1]
        for x in (tm.denoise(noisy), ndimage.gaussian_filter(noisy, 2))
    )
    assert ours > blurred - 0.03


def test_noise_in_a_soft_shadow_alone_is_reduced_with_a_warning():
    y, x = np.mgrid[:192, :192]
    lit = np.clip((np.hypot(y - 90, x - 100) - 50) / 28 + 0.5, 0, 1)
    albedo, rays = 0.6 + x / 700, np.random.default_rng(0).binomial(16, lit) / 16
    noisy, clean = (np.float32(albedo * (0.1 + 0.9 * light)) for light in (rays, lit))
    with pytest.warns(tm.ResultWarning):
        assert gain(tm.denoise(noisy), noisy, clean) > 7


def test_a_floor_of_fine_noise_shows_that_coarse_texture_is_signal():
    rng = np.random.default_rng(0)
    clean = ndimage.gaussian_filter(rng.normal(size=(192, 192)), 2)
    noisy = clean + 0.2 * clean.std() * rng.normal(size=clean.shape)
    assert gain(tm.denoise(noisy), noisy, clean) > 5


def test_holes_odd_sizes_units_and_a_batch_change_nothing():
    noisy = torch.from_numpy(enlarged()[0][:251, :230]).float()
    mask = torch.rand(noisy.shape) > 0.02
    alone = tm.denoise(noisy, mask=mask)
    assert (alone - noisy).std() > 10 and torch.equal(alone[~mask], noisy[~mask])
    batch = torch.stack([torch.randn_like(noisy), 1e4 + 7 * noisy.where(mask, 1e6)])[:, None]
    both = tm.denoise(batch, mask=mask)
    torch.testing.assert_close((both[1, 0] - 1e4)[mask] / 7, alone[mask], atol=0.1, rtol=0)
    torch.testing.assert_close(both[0], tm.denoise(batch[:1], mask=mask)[0], atol=1e-3, rtol=0)


def test_a_volume_of_coarse_slices_and_its_gradient():
    pairs = [enlarged(3, seed=seed) for seed in range(5)]
    noisy, clean = (np.stack(parts)[:, :96, :96] for parts in zip(*pairs, strict=True))
    x = torch.from_numpy(noisy).float().requires_grad_()
    result = tm.denoise(x[None, None], spacing=(4, 1, 1))[0, 0]
    assert gain(result.detach().numpy(), noisy, clean) > 5
    (gradient,) = torch.autograd.grad(result.sum(), x)
    assert gradient.isfinite().all() and gradient.mean().item() == pytest.approx(1, abs=0.2)


def test_a_layer_and_a_given_sigma_stay_as_they_are():
    x, layer = torch.from_numpy(enlarged()[0]).float()[None, None], resolve("fast")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        torch.testing.assert_close(tm.denoise(x, 17), layer(x, 17), atol=0.01, rtol=0)
        torch.testing.assert_close(layer(x), layer(x, tm.estimate_noise(x)))


@pytest.mark.parametrize("stride", [2, 3, 4])
@pytest.mark.parametrize("shape", [(2, 3, 12, 12), (1, 2, 3, 13, 17)])
def test_phases_are_every_so_many_pixels_and_join_again(stride, shape):
    x = torch.rand(shape)
    parts = phases.split(stride, x.shape, x)
    assert torch.equal(parts[0], x[0, ..., ::stride, ::stride])
    assert torch.equal(phases.joined(stride, x.shape, parts), x)


@pytest.mark.slow
def test_autocast_and_the_compiler_change_nothing():
    x = torch.from_numpy(enlarged(3)[0][:64, :64]).float()
    expected = tm.denoise(x)
    with torch.autocast("cpu"):
        torch.testing.assert_close(tm.denoise(x), expected, atol=0.01, rtol=0)
    torch.compiler.reset()
    compiled = torch.compile(lambda x: tm.denoise(x, method="tv"), backend="eager")
    torch.testing.assert_close(compiled(x), tm.denoise(x, method="tv"), atol=0.01, rtol=0)
