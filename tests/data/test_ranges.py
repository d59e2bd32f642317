"""No finite input gives a wrong or a non-finite result without a word."""

import json

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits

import torchmonte as tm
from tests.support.images import noisy, picture
from torchmonte.data.methods import NAMES

MODELS = ["gaussian", "poisson", "speckle", "rician"]
OPTIONS = [{"method": name} for name in NAMES] + [{"noise": name} for name in MODELS]


def image():
    return noisy(size=(48, 48), sigma=0.05)[0, 0].abs().numpy()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_scaled_data_gives_the_scaled_result(options, scale):
    x = 5000 * image()  # beyond the usual range, so that its unit follows its span
    expected = tm.denoise(x, **options)
    result = tm.denoise(x * np.float32(scale), **options)
    assert result.dtype == np.float32
    assert np.abs(result / scale - expected).mean() < 0.02 * np.abs(x - expected).mean()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("value", [1e15, 1e20, 1e30])
def test_one_huge_pixel_gives_a_finite_result_or_an_error(options, value):
    x = image()
    spiked = x.copy()
    spiked[5, 5] = value
    try:
        result = tm.denoise(spiked, **options)
    except ValueError as error:
        assert "overflowed" in str(error) and options["method"] in ("monte", "aos", "nonflat-adi")
        return
    assert np.isfinite(result).all()
    if options.get("method") != "end":  # whose implicit step spreads the point over the image
        far, expected = np.s_[30:, 30:], tm.denoise(x, **options)
        assert np.abs(result - expected)[far].mean() < 0.4 * np.abs(x - expected)[far].mean()


def test_an_overflow_is_a_failure_in_a_report_that_is_valid_json(tmp_path):
    x = image()
    np.save(tmp_path / "good.npy", x * np.float32(1e25))
    x[5, 5] = 1e30
    np.save(tmp_path / "huge.npy", x)
    tm.denoise_all(tmp_path, method="aos", noise="poisson", report=tmp_path / ".r").finish()
    lines = (tmp_path / ".r").read_text().splitlines()
    assert len([json.loads(line, parse_constant=pytest.fail) for line in lines]) == 2
    assert [r.status for r in tm.denoise_all(tmp_path, method="aos")] == ["denoised", "failed"]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_model_gives_sigma_at_any_scale_or_says_that_it_cannot(name, scale):
    model, x = tm.noise.words.model_named(name), torch.from_numpy(image())[None, None]
    torch.testing.assert_close(
        model.sigma_for(x * scale) / scale, model.sigma_for(x), rtol=0.01, atol=0
    )
    with pytest.raises(ValueError, match="nearer to 1"):
        tm.denoise(x.double() * scale**8, noise=name)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("corner", [0.5, torch.nan, -torch.inf])
def test_a_layer_warns_when_it_overflows_but_not_of_a_hole(corner):
    x = noisy()
    x[..., 0, 0] = corner
    tm.AOS(steps=2)(x, 0.1)
    x[..., 5, 5] = 1e30
    with pytest.warns(UserWarning, match="NaN or infinity"):
        tm.AOS(steps=2)(x, 0.1)


def test_a_result_too_large_for_its_dtype_is_refused():
    with pytest.raises(ValueError, match="wider dtype"):
        tm.denoise(1e6 * image(), dtype="float16")


@pytest.mark.parametrize("noise", ["rician", "rician:sigma=20"])
def test_rician_noise_on_negative_values_is_refused(noise):
    x = 400 * image()
    with pytest.raises(ValueError, match="never negative"):
        tm.denoise(x - 1000, noise=noise)
    x[20:, 20:] = -40 + x[20:, 20:] / 100  # the undershoot of resampling
    assert tm.denoise(x, noise="rician:sigma=20")[25:, 25:].max() == 0


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
def test_holes_that_the_dtype_cannot_hold_are_refused(kind):
    x = 200 * image()
    x[3, 4] = -9999
    with pytest.raises(ValueError, match="values of this image's holes"):
        tm.denoise(kind(x), mask=x > -1, dtype="uint8")
    assert tm.denoise(kind(x), mask=x > -1, dtype="int16")[3, 4] == -9999


@pytest.mark.parametrize("form", ["file", "array"])
def test_nan_in_a_mask_is_a_hole(form, tmp_path):
    x, mask = image(), np.ones((48, 48), np.float32)
    mask[:20] = np.nan
    tifffile.imwrite(tmp_path / "mask.tif", mask), np.save(tmp_path / "a.npy", x)
    given = tmp_path / "mask.tif" if form == "file" else mask
    (result,) = tm.denoise_all(tmp_path / "a.npy", mask=given)
    for denoised in result.image, tm.denoise(x, mask=mask):
        assert (denoised == x)[:20].all() and (denoised != x)[20:].mean() > 0.9


@pytest.mark.parametrize("dtype", ["i8", "u8"])
def test_integers_beyond_float64_are_refused(dtype):
    x = np.arange(64, dtype=dtype).reshape(8, 8)
    assert np.array_equal(tm.denoise(x + 2**52, 0), x + 2**52)
    with pytest.raises(ValueError, match="last digits"):
        tm.denoise(x + 2**53, 0)


@pytest.mark.parametrize(("sigma", "warns"), [(1.2, True), (30, False)])
def test_an_integer_sky_that_lands_on_one_level_gets_the_rounding_note(sigma, warns, tmp_path):
    rng = np.random.default_rng(0)
    sky = rng.normal(100 + sigma * picture(size=(128, 128))[0, 0].numpy() / 3, sigma)
    sky[rng.integers(128, size=40), rng.integers(128, size=40)] += 900
    fits.writeto(tmp_path / "a.fits", sky.round().astype("i2"))
    (result,) = tm.denoise_all(tmp_path / "a.fits")
    assert any("--dtype float32" in note for note in result.notes) == warns
