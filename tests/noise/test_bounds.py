"""The bounds hold the true noise level, from a sample that is right at any size."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from torchmonte.noise.bounds import bound_noise
from torchmonte.noise.jets import MIDDLE, MOST_WINDOWS, SIDE, WindowGrid


def bounds_of(x, mask=None):
    return bound_noise(x, mask, WindowGrid.over(x.shape))


def grainy(width, slices=1):
    noise = np.random.default_rng(0).normal(size=(slices, 160, 160))
    noise = ndimage.gaussian_filter(noise, (0, width, width))
    disc = np.hypot(*np.mgrid[-80:80, -80:80]) < 50
    return torch.from_numpy(100 * disc + 10 * noise / noise.std()).float()


@pytest.mark.parametrize(("width", "grain"), [(0, 0.5), (1, 1.67), (2, 3.33)])
def test_they_hold_the_level_and_give_the_grain(width, grain):
    found = bounds_of(grainy(width)[None])
    least, low, median, high = found.quantiles[0].exp().median(0).values
    assert least < low < median < high and least < 10.5 and high > 9.5
    assert median == pytest.approx(10, rel=0.15) and found.grain == pytest.approx(grain, rel=0.25)


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (3, -5000)])
def test_they_follow_the_units(scale, offset):
    x = grainy(1)[None]
    moved = bounds_of(scale * x + offset).quantiles - np.log(scale)
    assert (moved - bounds_of(x).quantiles).abs().mean() < 0.01


def test_grain_that_the_next_slice_shares_is_less_surely_noise():
    differing = grainy(0.8, 6)
    shared = differing[:1] + 0.05 * (differing - differing.mean(0))
    sure, unsure = (
        bounds_of(x[None, None]).quantiles[..., 1].median() for x in (differing, shared)
    )
    assert unsure < sure - 0.3


def test_holes_have_no_effect_and_blank_windows_are_left_out():
    x, mask = grainy(0)[None], torch.rand(1, 1, 160, 160) > 0.05
    mask[..., :48, :] = False
    one, other = (bounds_of(x.where(mask, value), mask) for value in (0, torch.nan))
    assert torch.equal(one.quantiles, other.quantiles) and one.usable.sum() == 70
    assert not bounds_of(0 * x).usable.any() and bounds_of(0 * x).quantiles.isfinite().all()


@given(st.integers(1, 300), st.integers(MIDDLE, 3000), st.integers(MIDDLE, 3000))
def test_the_sample_is_bounded_and_inside(depth, height, width):
    grid = WindowGrid.over((1, 1, depth, height, width))
    assert 1 <= np.prod([len(starts) for starts in grid]) <= MOST_WINDOWS
    assert max(grid.slices) + (depth > 1) < depth and min(map(min, grid)) >= 0
    assert max(grid.rows) + MIDDLE <= height and max(grid.columns) + MIDDLE <= width


def test_windows_are_mirrored_at_the_borders():
    x = torch.rand(1, 1, 20, 17)
    grid = WindowGrid.over(x.shape)
    padded = np.pad(x[0, 0], SIDE, "symmetric")
    top, left = (starts[0] + SIDE - (SIDE - MIDDLE) // 2 for starts in grid[1:])
    assert np.array_equal(grid.windows(x)[0, 0], padded[top : top + SIDE, left : left + SIDE])
