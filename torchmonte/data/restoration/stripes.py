"""Offsets and gains of single rows and columns.

A stripe adds the same step between two neighbouring columns all along them, and the scene mostly
adds none. So a robust mean of each pair's steps measures the difference of their offsets, and one
tridiagonal solve turns those into offsets that are independent of each other. Gains, and drifts
along the stripe, are offsets that come multiplied by a known pattern.

Tensors are (series, frames, length, columns) here, and the frames of a series share their stripes.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core import stencil
from ...core.memory import MOST_PIXELS
from ...core.tridiagonal import solve_tridiagonal
from ...kernels.tracing import is_readable

#: With fewer pixels along or across them, stripes cannot be told from the scene.
SHORTEST = 16
# The rest were set on photographs of BSDS500's training split.
_SEGMENTS, _DRIFTS, _SWEEPS = 4, 6, 2
# Stripes are as strong as the column that only this share, or this many, of the others exceed.
_SHARE, _FEWEST = 0.04, 3
# Where nobody has said that there are stripes, they make this share of those columns' contrast.
# Wide ones, which the scene has more often, always make that share.
_PLAIN, _PLAIN_IF_WIDE, _WIDE = 0.15, 0.45, 3
# Most columns then have this share of that strength, which the bars of a grid or a facade have not.
_OF_MOST = 0.25
_SHORT = 15  # columns, over which the scene's slope is even
# A step counts for less where the scene is busy, where it is large itself, and on a slope.
_CALM, _LARGE, _SLOPING = 0.3, 0.6, 20.0
# The variance of a pair's mean step has these multiples of: that of independent pixels, the square
# of the slope across so many columns, and the square of what the offsets leave unexplained.
_INDEPENDENT, _SLOPE, _NEARBY, _UNEXPLAINED = 0.4, 0.3, 25, 0.4
# A step of this many times the stripes' strength is the scene's, and so is a change of level of
# this many standard errors.
_LINE, _EDGE = 8.0, 4.5
_ENOUGH_ROWS, _FEWEST_FRAMES, _MOST_GAIN = 256, 4, 0.8
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_BY_CHANCE = 0.3  # of a pair's variance, which a gain or a drift has to exceed


def without_stripes(x: Tensor, valid: Tensor, frames: int, is_sure: bool) -> tuple[Tensor, Tensor]:
    """A batch without the stripes down its columns, and whether each image had any.

    Its range is about 1, and its holes are 0. What a series or a volume shares goes first.
    """
    _, channels, *_, height, width = x.shape
    series = len(x) // frames

    def by_series(t: Tensor) -> Tensor:
        t = t.expand_as(x).reshape(series, frames, channels, -1, height, width)
        return t.transpose(1, 2).reshape(series * channels, -1, height, width)

    planes, known, found = by_series(x), by_series(valid), []
    shape = planes.shape
    for together in dict.fromkeys([shape[1], 1]):
        planes, known = (t.reshape(-1, together, height, width) for t in (planes, known))
        count = max(1, MOST_PIXELS // (together * height * width))
        groups = zip(planes.split(count), known.split(count), strict=True)
        parts, strengths = zip(*(_destriped(*group, is_sure) for group in groups), strict=True)
        planes = torch.cat(parts)
        found.append(torch.cat(strengths).reshape(series, -1).amax(1) > 0)
    planes = planes.reshape(series, channels, frames, -1).transpose(1, 2)
    return planes.reshape(x.shape), torch.stack(found).any(0).repeat_interleave(frames)


def lone_lines(x: Tensor, valid: Tensor) -> Tensor:
    """(B, W): the columns that stand far out from both neighbours, for most of their length."""
    x, valid = x.flatten(1, -2), valid.flatten(1, -2)
    some = slice(None, None, (x.shape[1] // _ENOUGH_ROWS) | 1)
    west, east = stencil.sides(x[:, some].where(valid[:, some], torch.nan).diff(), -1)
    heights = (west.minimum(-east).relu() + east.minimum(-west).relu()).nanmedian(1).values
    steps = F.pad(west.abs().nanmedian(1).values, (_SHORT // 2,) * 2, value=torch.nan)
    return F.pad(heights > _LINE * steps.unfold(-1, _SHORT, 1).nanmedian(-1).values, (1, 1))


def _destriped(x: Tensor, valid: Tensor, is_sure: bool) -> tuple[Tensor, Tensor]:
    """With the strength of each series' offsets. A long series is measured in some frames."""
    # Saturated parts show no stripes, and would gain some.
    is_extreme = (x == x.amax((1, 2, 3), True)) | (x == x.amin((1, 2, 3), True))
    is_flat = torch.eq(*stencil.sides(x, -1)) & is_extreme[..., 1:]
    valid = valid & ~torch.logical_or(*stencil.sides(F.pad(is_flat, (1, 1)), -1))
    stride = math.ceil(x.shape[1] / max(_FEWEST_FRAMES, MOST_PIXELS // x[0, 0].numel()))
    # In units of a usual step, so that a hot pixel does not shrink all else to nothing.
    unit = _usual(x[:, ::stride, ::3].diff().abs()).clamp_min(1e-9)
    strength, offsets, gains = _measured(x[:, ::stride] / unit, valid[:, ::stride], is_sure)
    return x.where(~valid, (x - unit * offsets) * (1 - gains)), strength


def _measured(x: Tensor, valid: Tensor, is_sure: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The strength, and what makes `(x − offsets)·(1 − gains)` free of stripes."""
    steps = x.diff()
    paired = torch.logical_and(*stencil.sides(valid, -1))
    medians = [_median(s) for s in steps.where(paired, torch.nan).tensor_split(_SEGMENTS, 2)]
    strength = _strength(torch.cat(medians, 2), is_sure)
    if is_readable(strength) and not strength.any():
        return strength, strength, strength

    busy, rest = _activity(steps, paired), steps - _median(torch.cat(medians, 2)).nan_to_num()
    along = (torch.arange(x.shape[2], dtype=x.dtype, device=x.device)[:, None] + 0.5) / x.shape[2]
    orders = range(min(_DRIFTS, x.shape[2] // SHORTEST) + 1)
    patterns = [*((math.pi * order * along).cos() for order in orders), None]
    for _ in range(2):  # the medians are only a start
        rest = rest - _regressed(rest, patterns[0], paired / (busy + _LARGE * rest.square()))[0]
    stripes = [x.new_zeros(1, 1, 1, x.shape[3])] * len(patterns)
    for sweep in range(_SWEEPS):
        own = (x.diff() if sweep else rest) * paired
        weights = paired / (busy + _LARGE * own.square() + _SLOPING * _box(own, 5, 3).square())
        for k, pattern in enumerate(patterns):
            x, between = x + stripes[k], pattern
            if pattern is None:
                centre = _centre(x, valid)
                pattern = x - centre
                between = torch.add(*stencil.sides(pattern, -1)) / 2
            # What the offsets leave of their steps is the scene's, and no other pattern's.
            steps = rest + stripes[k].diff() if k else x.diff()
            means, variance = _regressed(steps, between, weights)
            size = _independent_part(means, variance) * strength.sign() if k else strength
            factors = _offsets(means, variance, size)
            stripes[k] = pattern * factors
            rest, x = steps - (stripes[k].diff() if k else means), x - stripes[k]
    gains = factors.clamp(-_MOST_GAIN, _MOST_GAIN)
    return strength, stencil.total(stripes[:-1]) - centre * gains / (1 - gains), gains


def _median(values: Tensor) -> Tensor:
    """For each column, of what is not NaN."""
    return values.flatten(1, 2).nanmedian(1).values[:, None, None]


def _usual(values: Tensor) -> Tensor:
    """The median of each series' positive values, or 0."""
    positive = values.where(values > 0, torch.nan).flatten(1)
    return positive.nanmedian(1).values.nan_to_num()[:, None, None, None]


def _strength(steps: Tensor, is_sure: bool) -> Tensor:
    """The offsets' standard deviation, from the steps of each segment of the columns.

    A column counts for the least by which it stands out on both sides and in all segments. That is
    0 for an edge, and for a line that ends. A few lines that do not end are too few to count.
    """
    nearby = F.pad(steps, (_SHORT // 2,) * 2, value=torch.nan).unfold(-1, _SHORT, 1)
    steps = steps - nearby.nanmedian(-1).values  # or a tilt would hide them
    profile = F.pad(steps.nan_to_num().cumsum(-1), (1, 0))
    unseen, strengths = steps.isnan().all(-1, keepdim=True).repeat(1, 1, 2, 1), []
    for gap, share in (1, 0 if is_sure else _PLAIN), (_WIDE, _PLAIN_IF_WIDE):
        west, east = stencil.sides(profile[..., gap:] - profile[..., :-gap], -1, gap)
        heights, count = torch.cat([west, -east], 2), west.shape[-1]
        above, below = (h.masked_fill(unseen, torch.inf).amin(2) for h in (heights, -heights))
        rank = min(max(_FEWEST * gap, int(_SHARE * count)) + 1, count)
        agreed, columns = (above.relu() + below.relu()).nan_to_num(posinf=0).topk(rank)
        contrast = heights.abs().mean(2).gather(2, columns).median(-1).values
        strengths.append(agreed[..., -1] * (agreed[..., -1] > share * contrast) / 2)
    strength = torch.maximum(*strengths)
    # What neighbouring segments share in most columns. That also holds for stripes that drift.
    one, other = stencil.sides(steps.diff(), 2)
    alike, apart = (t.square().nanmedian(-1).values for t in (one + other, one - other))
    shared = (alike - apart).nanmedian(2).values.nan_to_num() / (24 * _MEDIAN_SQUARE)
    of_most = stencil.root(shared.relu())
    is_found = (strength > 0) & ((of_most > _OF_MOST * strength) | is_sure)
    return (strength.maximum(of_most) * is_found)[..., None, None]


def _box(x: Tensor, rows: int, columns: int) -> Tensor:
    for size in (rows, 1), (1, columns):
        if max(size) > 1:
            before, after = size[1] // 2, size[0] // 2
            x = F.avg_pool2d(F.pad(x, (before, before, after, after), "replicate"), size, 1)
    return x


def _activity(steps: Tensor, paired: Tensor) -> Tensor:
    """How much the steps vary around each pixel, which no stripe adds to."""
    twists = steps.diff(dim=2).square() * torch.logical_and(*stencil.sides(paired, 2))
    busy = _box(F.pad(twists, (0, 0, 0, 1), "replicate"), 5, 3)
    return busy + _CALM * _usual(busy[..., ::3, ::3]) + 1e-4


def _centre(x: Tensor, valid: Tensor) -> Tensor:
    """The brightness about which a gain acts, so that no part of it is an offset."""
    total, count = (_box(t.mean((1, 2), True), 1, 9) for t in (x * valid, valid.to(x.dtype)))
    return stencil.ratio(total, count)


def _regressed(steps: Tensor, pattern: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair's multiple of the pattern, and its variance."""
    weighted = weights * pattern
    precision = (weighted * pattern).sum((1, 2), True) + 1e-3
    return (weighted * steps).sum((1, 2), True) / precision, _INDEPENDENT / precision


def _independent_part(means: Tensor, variance: Tensor) -> Tensor:
    """Independent offsets make a step up likely after a step down, which the scene does not."""
    west, east = stencil.sides(means, -1)
    apart, alike = (t.square().median(-1, True).values for t in (west - east, west + east))
    by_chance = _BY_CHANCE * variance.median(-1, True).values
    return stencil.root(((apart - alike) / (4 * _MEDIAN_SQUARE) - by_chance).relu())


def _offsets(means: Tensor, variance: Tensor, strength: Tensor) -> Tensor:
    """The likeliest offsets of this standard deviation whose differences are about `means`."""
    prior, is_edge = strength.square(), means.abs() > _LINE * strength
    variance = least = variance + _SLOPE * _box(means * ~is_edge, 1, _NEARBY).square() + 1e-8
    usual = 1 / _box(1 / variance, 1, _NEARBY)
    error = (usual * (usual + 4 * prior)) ** -0.25
    for _ in range(3):
        coupling = -prior * ~is_edge  # a pair that an edge lies in says nothing of the offsets
        system = coupling, 2 * prior + variance, coupling, means * ~is_edge
        pull = solve_tridiagonal(*system, check=False)
        # This is how far the levels on the two sides of a pair differ, which peaks at an edge.
        score = pull.abs() / error * (means * pull.sign() > strength)
        highest = F.max_pool2d(score, (1, _NEARBY), 1, (0, _NEARBY // 2))
        is_edge = is_edge | ((score > _EDGE) & (score == highest))
        variance = least + _UNEXPLAINED * (pull * variance).square()
    return -prior * F.pad(pull, (1, 1)).diff()
