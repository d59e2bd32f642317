"""`destripe`, `fill`, `psf` and `guide` on arrays."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic
from torch.testing import assert_close

import torchmonte as tm
from tests.support.gpu import GPU, on_a_gpu
from tests.support.images import picture
from torchmonte.cli.scene import landscape
from torchmonte.data.restoration import stripes
from torchmonte.diagnosis.views import Comparison

pytestmark = pytest.mark.filterwarnings("error")

SCENE = landscape(96)[0].mean(0).numpy()
SHAKE = np.zeros((9, 9))
SHAKE[[4, 4, 4, 4, 3, 2, 1, 1, 5], [2, 3, 4, 5, 6, 6, 7, 8, 1]] = 5, 4, 6, 2, 2, 1, 1, 1, 2
SHAKE /= SHAKE.sum()


def bell(width, side=9, axes=2):
    return ndimage.gaussian_filter(np.pad(np.ones((1,) * axes), side // 2), width, mode="constant")


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def normal(mean, sigma, shape=None, seed=0):
    return np.float32(np.random.default_rng(seed).normal(mean, sigma, shape))


def lenient(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return tm.denoise(*args, **options)


def shaken(kernel=SHAKE, sigma=0.01):
    """Light comes in from beyond the border."""
    return normal(ndimage.convolve(SCENE, kernel)[8:-8, 8:-8], sigma), SCENE[8:-8, 8:-8]


ALONG = np.linspace(-1, 1, 96)[:, None]
STRIPES = {
    "offsets": normal(0, 0.04, 96),
    "gains": normal(0, 0.15, 96) * SCENE,
    "drifts": normal(0, 0.03, 96) + normal(0, 0.04, 96, seed=1) * ALONG,
    "some columns": 0.08 * (np.arange(96) % 12 == 5),
}


@pytest.mark.parametrize("kind", STRIPES)
def test_stripes_go(kind):
    clean = normal(SCENE, 0.005, seed=2)
    result = tm.denoise(clean + STRIPES[kind], sigma=0, destripe="columns")
    assert rms(result - clean) < 0.55 * rms(STRIPES[kind])


def test_the_direction_is_found_and_the_check_suggests_it():
    seen = np.uint8(normal(100 * SCENE + 80, 2) + 200 * STRIPES["offsets"]).T
    with pytest.warns(tm.ResultWarning, match=r"pass destripe='rows' \(--destripe rows\)"):
        tm.denoise(seen)
    assert np.array_equal(tm.denoise(seen, destripe=True), tm.denoise(seen, destripe="rows"))
    assert rms(tm.denoise(seen, destripe=True) - (100 * SCENE.T + 80)) < 3


def test_lines_and_edges_survive_among_stripes():
    scene = np.full((96, 128), 0.2)
    scene[:, 64:] += 0.2
    scene[:, 20] += 0.4
    scene[:50, 100] += 0.15
    clean = normal(scene, 0.01)
    with pytest.warns(UserWarning, match="columns stand far out and are kept.*: 20;"):
        result = tm.denoise(clean + normal(0, 0.02, 128, seed=1), sigma=0, destripe=True)
    assert result[:, 64:68].mean() - result[:, 60:64].mean() > 0.17
    assert result[:, 20].mean() - result[:, 19].mean() > 0.35
    assert result[:50, 100].mean() - result[50:, 100].mean() > 0.13


@pytest.mark.parametrize(("period", "width"), [(10, 1), (12, 3), (16, 8)])
def test_a_facade_has_no_stripes(period, width):
    rows, columns = np.indices((96, 128))
    facade = normal(0.5 * ((rows % 20 < 14) & (columns % period >= width)), 0.02)
    with pytest.warns(UserWarning) as notes:
        assert np.array_equal(tm.denoise(facade, 0, destripe=True), facade)
    assert "no stripes were found" in str(notes[0].message)


@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_stripes_that_all_frames_share_are_measured_in_all(axes):
    clean, offsets = normal(0, 0.2, (24, 32, 48)), normal(0, 0.05, 48, seed=1)
    offsets -= offsets.mean()
    together, apart = (
        rms(lenient(clean + offsets, 0, destripe="columns", axes=own) - clean)
        for own in (axes, "NYX")
    )
    assert together < 0.025 < 0.04 < apart


def test_a_long_series_is_measured_in_some_frames_and_mended_in_all(monkeypatch):
    monkeypatch.setattr(stripes, "MOST_PIXELS", 4 * 96 * 96)
    clean = normal(np.stack([np.roll(SCENE, 9 * k, 0) for k in range(9)]), 0.005)
    seen = clean * normal(1, 0.1, 96) + STRIPES["offsets"][::-1]
    result = lenient(seen, 0, destripe="columns", axes="TYX", joint=False)
    assert all(rms(a - b) < 0.3 * rms(seen - clean) for a, b in zip(result, clean, strict=True))


def test_the_sheet_shows_what_was_filled():
    before, after = np.full((2, 1, 4, 4), [[[[np.nan]]], [[[3.0]]]])
    shown = [Comparison(before, after, after, None, False, is_filled=f).at() for f in (False, True)]
    assert np.isnan(shown[0].after).all() and (shown[1].after == 3).all()


def test_holes_take_no_part_in_destriping():
    seen, valid = normal(SCENE, 0.01) + STRIPES["offsets"], np.ones((96, 96), bool)
    valid[:40, 30:60] = valid[:, 70] = False
    one, other = (
        tm.denoise(np.where(valid, seen, v), 0, mask=valid, destripe=True) for v in (9, -9)
    )
    assert np.array_equal(one[valid], other[valid]) and (one[~valid] == 9).all()
    assert rms((one - SCENE)[valid]) < 0.025


def test_fill_changes_only_the_holes_and_keeps_to_the_range():
    valid = np.random.default_rng(0).random((96, 96)) < 0.6
    valid[30:46, 50:66] = False
    seen = np.where(valid, normal(SCENE, 0.005), np.nan)
    result, plain = tm.denoise(seen, 0.005, fill=True), tm.denoise(seen, 0.005)
    assert np.array_equal(result[valid], plain[valid])
    assert np.nanmin(seen) <= result.min() and result.max() <= np.nanmax(seen)
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    assert rms((result - SCENE)[~valid]) < 0.7 * rms((seen[tuple(nearest)] - SCENE)[~valid])


def test_a_smooth_surface_is_filled_smoothly():
    rows, columns = np.indices((48, 48))
    surface = np.sin(rows / 5) * np.cos(columns / 7)
    holes = (columns + 5) % 11 < 3
    result = tm.denoise(np.where(holes, np.nan, surface), 0, fill=True)
    assert rms(result - surface) < 1.1 * rms(inpaint_biharmonic(surface, holes) - surface)


def test_a_volume_is_filled_from_the_slices_beside_a_missing_one():
    clean = np.int16(100 * np.arange(7)[:, None, None] + np.zeros((16, 16)) - 300)
    seen = np.ma.masked_equal(np.where(clean == 0, np.int16(-9999), clean), -9999)
    result = tm.denoise(seen, 0, fill=True, axes="ZYX")
    assert not result.mask.any() and np.abs(result - clean).max() <= 1


def test_what_cannot_be_filled_stays_a_hole_and_is_named():
    seen = np.ma.masked_array(normal(0, 1, (2, 12, 12)), False)
    seen[0], seen[1, 3, 3] = np.ma.masked, np.ma.masked
    with pytest.warns(UserWarning, match="no valid pixel to be filled from"):
        result = tm.denoise(seen, 1, fill=True, axes="CYX")
    assert result.mask[0].all() and not result.mask[1].any()
    assert np.array_equal(result.data[0], seen.data[0])
    with pytest.warns(UserWarning, match="there are no holes"):
        tm.denoise(seen.data[1], 1, fill=True)


@pytest.mark.parametrize("channels", ["none", "first", "last"])
def test_filled_values_follow_the_guide(channels):
    rows, columns = np.indices((48, 48))
    inside = np.hypot(rows - 20, columns - 25) < 14
    depth = np.where(np.random.default_rng(0).random((48, 48)) < 0.03, 2.0 + inside, np.nan)
    guide = np.uint8(normal(60 + 100 * inside, 2))
    guide = {"none": guide, "first": np.stack(3 * [guide]), "last": np.dstack(3 * [guide])}
    assert rms(tm.denoise(depth, 0, fill=True, guide=guide[channels]) - 2 - inside) < 0.02
    assert rms(tm.denoise(depth, 0, fill=True) - 2 - inside) > 0.15


def test_a_guide_serves_each_frame_of_a_series():
    x, guide = 0.1 * torch.randn(8, 16, 16) + torch.rand(16, 16), torch.rand(16, 16)
    together, alone = (lenient(x, 0.1, "tv", guide=guide, axes=a) for a in ("TYX", "NYX"))
    assert_close(together, alone)


def test_the_papers_schemes_denoise_along_a_guide_and_the_learned_ones_say_that_they_do_not():
    x, guide, layer = (
        torch.rand(2, 3, 24, 24),
        picture(2, 1, (24, 24)),
        tm.PeronaMalik(K=0.02, steps=5),
    )
    for rgb in None, False:
        result = lenient(x, 0.1, layer, guide=guide, rgb=rgb)
        assert_close(result, layer(x, 0.1, guide=guide))
    with pytest.raises(ValueError, match="only where it fills holes"):
        tm.denoise(x, guide=guide)


def test_a_shake_is_undone_up_to_the_border_and_light_is_kept():
    seen, clean = shaken()
    result = tm.denoise(seen, psf=7 * SHAKE)
    rim = np.pad(np.zeros((72, 72), bool), 4, constant_values=True)
    assert rms(result - clean) < 0.45 * rms(seen - clean)
    assert rms((result - clean)[rim]) < 0.7 * rms((seen - clean)[rim])
    assert result.mean() == pytest.approx(clean.mean(), rel=2e-3)


@pytest.mark.parametrize("shape", [(48, 48), (16, 24, 24)])
def test_points_keep_their_photons_and_their_place_under_an_even_kernel(shape):
    sky, place = np.full(shape, 5.0), tuple(n // 2 for n in shape)
    sky[place] += 2e4
    kernel = bell(1.3, 11, len(shape))[(slice(-1),) * len(shape)]
    kernel /= kernel.sum()
    seen = np.random.default_rng(0).poisson(ndimage.convolve(sky, kernel)).astype(np.uint16)
    result = lenient(seen, psf=kernel, dtype="float32", noise="poisson")
    assert result.min() >= 0 and result[place] == result.max() > 3 * seen.max()
    assert result.sum() == pytest.approx(seen.sum(), rel=0.01)
    near = result[tuple(slice(k - 6, k + 7) for k in place)]
    assert (near - 5).sum() == pytest.approx(2e4, rel=0.05)


def test_holes_and_spikes_do_not_ring():
    seen, clean = shaken()
    seen[20:23, 20:23], seen[50, 50] = np.nan, 5
    result = tm.denoise(seen, psf=SHAKE, despike=True)
    assert np.array_equal(np.isnan(result), np.isnan(seen))
    result = tm.denoise(seen, psf=SHAKE, despike=True, fill=True)
    assert rms(result - clean) < 0.5 * rms(shaken()[0] - clean)


@pytest.mark.parametrize(
    ("blur", "options", "message"),
    [
        (SHAKE, {"psf": SHAKE[::-1, ::-1]}, "psf"),
        (SHAKE, {"psf": SHAKE.T}, "would have wiped out"),
        (bell(0.8), {"psf": bell(2.0)}, "psf is not quite"),
        (SHAKE, {"psf": SHAKE, "sigma": 0.003}, "more grain than"),
        (SHAKE, {"psf": SHAKE, "sigma": 0.05}, "less grain than"),
    ],
)
def test_a_wrong_kernel_or_noise_level_is_doubted(blur, options, message):
    with pytest.warns(tm.ResultWarning, match=message):
        tm.denoise(shaken(blur)[0], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psf": -SHAKE}, "sums to -1"),
        ({"psf": np.array([[1, -0.99]])}, "sums to 0.01"),
        ({"psf": SHAKE * np.nan}, "NaN"),
        ({"psf": np.ones((3, 97))}, "larger than the image"),
        ({"psf": np.ones((3, 3, 3))}, "as many axes"),
        ({"psf": np.fft.ifftshift(bell(1))}, "fftshift"),
        ({"psf": 2.0}, "array of real numbers"),
        ({"psf": "none.tif"}, "is no file"),
        ({"psf": SHAKE, "noise": "rician"}, "without a bias"),
        ({"psf": SHAKE, "guide": SCENE}, "not both"),
        ({"guide": SCENE[1:], "fill": True}, "guide of that shape"),
        ({"fill": 0.0}, "True or False"),
        ({"destripe": "vertical"}, "'columns', 'rows'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        tm.denoise(SCENE, **options)


def test_a_raw_mosaic_and_a_picture_too_small_for_stripes_are_refused():
    with pytest.raises(ValueError, match="raw mosaic"):
        tm.denoise(SCENE * np.tile([[0.5, 1], [1, 0.3]], (48, 48)), destripe=True)
    with pytest.raises(ValueError, match="needs 16 rows"):
        tm.denoise(SCENE[:8], destripe=True)


def damaged(count=2):
    x = picture(count, 1, (24, 24), torch.float64)
    x = x + 0.02 * torch.randn_like(x) + 0.05 * torch.randn(count, 1, 1, 24)
    return x, torch.rand(x.shape) > 0.2


OPTIONS = {
    "destripe": {"destripe": True},
    "fill": {"fill": True},
    "guide": {"fill": True, "guide": SCENE[30:54, 30:54]},
    "psf": {"psf": bell(0.7, 3)},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_an_image_comes_out_the_same_in_a_batch_in_other_units_and_on_a_gpu(name):
    (x, mask), options = damaged(), {"method": "instant", **OPTIONS[name]}
    x = x.float().relu()
    whole = lenient(x, 0.02, mask=mask, **options)
    alone = lenient(1e6 * x[1:], 2e4, mask=mask[1:], **options)
    assert_close(alone / 1e6, whole[1:], atol=2e-3, rtol=0)
    with on_a_gpu(triton=False) as tally:
        lenient(x[:1].to(GPU), 0.02, "instant"), lenient(x[:1].to(GPU), 0.02)  # sends the weights
        tally.reset()
        result = lenient(x.to(GPU), 0.02, mask=mask, **options)
        assert tally.waits.total() <= 6
        assert_close(result.cpu(), whole, atol=2e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_gradients_match_finite_differences(name):
    (x, mask), layer = damaged(1), tm.PeronaMalik(K=0.2, steps=1)
    direction, weights = torch.randn(2, *x.shape, dtype=x.dtype)

    def loss(x):
        seen = x.where(mask, torch.nan)
        return (lenient(seen, 0.02, layer, **OPTIONS[name]) * weights).nansum()

    (gradient,) = torch.autograd.grad(loss(x.requires_grad_()), x)
    with torch.no_grad():
        slope = (loss(x + 1e-7 * direction) - loss(x - 1e-7 * direction)) / 2e-7
    assert_close((gradient * direction).sum(), slope, rtol=1e-3, atol=1e-3)


def test_the_transform_and_diagnose_take_the_options():
    seen, _ = shaken()
    seen = torch.from_numpy(seen[None, :32, :32])
    expected = lenient(seen, psf=SHAKE)
    transform = pickle.loads(pickle.dumps(tm.transforms.Denoise(psf=SHAKE)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_close(transform(seen), expected)
    found, other = (tm.diagnose(seen, psf=kernel) for kernel in (SHAKE, SHAKE.T))
    assert_close(found.image, expected)
    digests = [d.recipe.partition("psf ")[2][:12] for d in (found, other)]
    assert all(digests) and digests[0] != digests[1]
