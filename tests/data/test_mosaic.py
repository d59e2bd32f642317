"""A colour camera's raw mosaic is denoised site by site."""

import itertools
import warnings

import numpy as np
import pytest
import torch

import torchmonte as tm
from tests.data.test_doubts import crowded_field, quietly

SITES = [
    (..., slice(i, None, 2), slice(j, None, 2)) for i, j in itertools.product((0, 1), repeat=2)
]


def raw(shape=(96, 96), gains=(0.5, 1, 1, 0.6)):
    light = 100 + 400 * np.outer(*map(np.hanning, shape[-2:])) * np.ones(shape)
    for site, gain in zip(SITES, gains, strict=True):
        light[site] *= gain
    return np.random.default_rng(0).poisson(light).astype(np.float32), light


@pytest.mark.parametrize("options", [{}, {"sigma": 15}, {"noise": "poisson"}, {"strength": 1.3}])
def test_the_result_is_that_of_each_site_alone(options):
    x, _ = raw()
    with pytest.warns(UserWarning, match="raw mosaic"):
        result = tm.denoise(x, **options)
    for site in SITES:
        np.testing.assert_allclose(result[site], tm.denoise(x[site], **options), atol=0.05)


@pytest.mark.parametrize("shape", [(97, 75), (6, 65, 64)])
@pytest.mark.parametrize("gains", [(0.5, 1, 1, 0.6), (1, 0.8, 0.8, 1)])
def test_colours_are_kept_at_any_size_and_around_holes(shape, gains):
    x, light = raw(shape, gains)
    x[..., 5:9, 5:9] = np.nan
    with pytest.warns(UserWarning, match="raw mosaic"):
        result = tm.denoise(x)
    assert np.array_equal(np.isnan(result), np.isnan(x))
    for site in SITES:
        assert np.nanmean(result[site] / light[site]) == pytest.approx(1, abs=0.01)
    assert np.nanstd(result - light) < 0.5 * np.nanstd(x - light)


def test_a_grey_picture_in_the_same_batch_is_treated_as_if_alone():
    grey = torch.from_numpy(raw(gains=(1, 1, 1, 1))[0])
    with pytest.warns(UserWarning, match="raw mosaic"):
        both = tm.denoise(torch.stack([torch.from_numpy(raw()[0]), grey])[:, None])
    torch.testing.assert_close(both[1, 0], tm.denoise(grey), atol=0.05, rtol=0)


def test_stripes_shading_and_a_declared_grey_picture_are_no_mosaics():
    shading = np.outer(np.arange(64.0), np.arange(64.0))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*mosaic")
        for x in raw(gains=(1, 0.9, 1, 0.9))[0], shading:
            assert tm.denoise(x).shape == x.shape
        assert tm.denoise(raw()[0], rgb=False).shape == (96, 96)


def test_one_mask_serves_a_batch_of_mosaics():
    x = torch.from_numpy(raw()[0]).expand(2, 1, 96, 96)
    valid = torch.ones(96, 96, dtype=torch.bool)
    valid[:40] = False
    with pytest.warns(UserWarning, match="raw mosaic"):
        both, alone = tm.denoise(x, mask=valid), tm.denoise(x[0, 0], mask=valid)
    torch.testing.assert_close(both[1, 0], alone, atol=0.05, rtol=0)


@pytest.mark.parametrize("shape", [(96, 96), (33, 75), (6, 65, 64)])
@pytest.mark.parametrize("gains", [(0.1, 0.2, 0.2, 0.12), (1, 10, 10, 2)])
def test_the_pattern_is_no_cause_for_doubt(shape, gains):
    x, light = raw(shape, gains)
    with pytest.warns(UserWarning, match="raw mosaic"):
        result = quietly(x, axes="ZYX"[-x.ndim :])
    assert (result - light).std() < 0.6 * (x - light).std()


def test_a_mosaic_whose_sites_hold_crowded_stars_is_kept():
    x = np.zeros((256, 256), np.float32)
    for site, gain in zip(SITES, (0.5, 1, 1, 0.6), strict=True):
        x[site] = gain * crowded_field()
    found = tm.diagnose(x)
    assert "mosaic" in found.noise and "looks like signal" in found.warnings[0]
    assert np.array_equal(found.image, x)
