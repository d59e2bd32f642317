"""What is rare is given back: a brief event, a weak line, one odd pixel.

The least mean error is reached by dropping such things, and they are what users look for. All
tensors here have the members along their first axis, and `removed` is in units of σ.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.transfer import to_device
from . import planes
from .components import edge

# Noise reaches this many standard deviations in one of 25 million tests.
_SIGNIFICANT = 5.5
# What is significant extends over its neighbours while they are this high.
_ADJOINING = 2.5
_BINS, _FOOTPRINT_BINS, _TILE = (1, 2, 4, 8, 16), (2, 4), 8
_MARGIN = 1.15
# One tail's 0.5% are the 1% of both, and counts may make the other tail a tenth longer.
_ONE_SIDED = 1.1 * 2.807 / 2.576
_BINOMIAL = 0.5, 0.25
# An event has this many times the usual change from frame to frame, and lasts for so many frames.
_SUDDEN, _AROUND = 4.0, 4
# Its step was flattened if this many standard deviations of it were removed.
_LOST = 1.5
_SAMPLE = 2**17


def _spread(values: Tensor, share: float) -> Tensor:
    """σ as judged by the largest `share` of the values. Real noise has long tails and grain."""
    sample = values.flatten()[:: max(1, values.numel() // _SAMPLE) | 1].abs()
    largest = sample.topk(max(1, round(share * len(sample))), sorted=False).values.amin()
    normal = math.sqrt(2) * float(torch.tensor(1 - share, device="cpu").double().erfinv())
    return largest / normal


def _even_spread(means: Tensor) -> Tensor:
    """Many stars or particles lengthen one tail, and would then hide each other."""
    sides = (_spread(side.relu(), 0.005) * _ONE_SIDED for side in (means, -means))
    return _spread(means, 0.01).minimum(torch.minimum(*sides))


def _beyond_chance(count: Tensor | int, deviations: float) -> Tensor | float:
    """The sum of `count` squares that is as unlikely as that, after Wilson and Hilferty."""
    return count * (1 - 2 / (9 * count) + deviations * (2 / (9 * count)) ** 0.5) ** 3


def odd_pixels(removed: Tensor) -> Tensor:
    """Single values that stand out, and pixels whose members do so together."""
    alone = removed.abs() > _SIGNIFICANT * _spread(removed, 2e-4).clamp_min(1)
    energy = removed.masked_fill(alone, 0).square().sum(0, keepdim=True)
    usual = planes.blurred(energy, 3).clamp_min(len(removed)) / len(removed)
    tails = (_spread(energy / usual - len(removed), 0.02) / (2 * len(removed)) ** 0.5).clamp_min(1)
    return alone | (energy > usual * _beyond_chance(len(removed), _SIGNIFICANT * tails))


def patches(removed: Tensor) -> Tensor:
    """What was removed, lightly smoothed, in the patches where its local mean stands out."""
    axes, cells, left = sum(n > 1 for n in removed.shape[-2:]), removed.detach(), removed
    for side in _BINS:
        cells = planes.binned(cells, min(side, 2))
        means = planes.filtered(cells, _BINOMIAL) * (side / 0.375) ** (axes / 2)
        pooled = planes.filtered(means, [3**-0.5] * 2, [0])  # a line spans neighbouring bands
        height = torch.maximum(*(t.abs() / _even_spread(t).clamp_min(1) for t in (means, pooled)))
        support = height > _SIGNIFICANT
        if not support.any():
            continue
        for _ in range(3):
            support = planes.grown(support, 1, (0, -2, -1)) & (height > _ADJOINING)
        support = planes.grown(support, 1, (0, -2, -1))
        touched = support.flatten(1).any(1).nonzero()[:, 0]
        weight = planes.enlarged(support[touched].to(removed), side, removed)
        own = left[touched] if side == 1 else planes.blurred(left[touched], max(0.6, side / 6))
        left = left.index_add(0, touched, weight * own, alpha=-1)
    return removed - left


def _tiles(x: Tensor, sides: list[int]) -> Tensor:
    """(n, M, pixels) from (M, P, H, W), with half of each tile overlapping the next."""
    strides = [max(1, side // 2) for side in sides]
    tiles = x.unfold(2, sides[0], strides[0]).unfold(3, sides[1], strides[1])
    return tiles.flatten(1, 3).flatten(2).transpose(0, 1)


def _overlaid(tiles: Tensor, like: Tensor, sides: list[int]) -> Tensor:
    """The inverse of `_tiles`, in which each tile counts most at its middle."""
    count, depth, *plane = like.shape
    down, across = (torch.hann_window(n + 2, False, device=like.device)[1:-1] for n in sides)
    window = (down[:, None] * across).flatten().to(like)
    tiles = torch.cat([tiles, torch.ones_like(tiles[:, :1])], 1) * window
    columns = tiles.unflatten(0, (depth, -1)).flatten(2).mT
    sums = F.fold(columns, tuple(plane), tuple(sides), stride=tuple(max(1, n // 2) for n in sides))
    return (sums[:, :count] / sums[:, count:]).transpose(0, 1)


def _flattened_events(seen: Tensor, lost: Tensor) -> Tensor:
    """For (n, M, k) courses in time: the frames around each sudden step that lost some height."""
    steps = seen.diff(dim=1)
    energy = steps.square().sum(2, keepdim=True) / 2
    rank = seen.any(1, keepdim=True).sum(2, keepdim=True).clamp_min(1)
    padded = F.pad(energy, (0, 0, 3, 3))
    before, after = (padded[:, k:][:, : steps.shape[1] + 1].unfold(1, 2, 1).amin(3) for k in (0, 5))
    # Something that moves through a tile changes it for several frames in a row.
    usual = _SUDDEN * before.maximum(after).maximum(energy.median(1, keepdim=True).values)
    is_event = energy > usual.clamp_min(_beyond_chance(rank, _SIGNIFICANT - 1))
    along = (steps * lost.diff(dim=1)).sum(2, keepdim=True) / 2 - rank  # less the noise's own part
    is_event &= along > _LOST * energy.sqrt()
    return planes.grown(F.pad(is_event & (steps.abs() > _SUDDEN), (0, 0, 1, 0)), _AROUND, [1])


def along_footprints(removed: Tensor, changes: Tensor, is_time: bool) -> Tensor:
    """What was removed from the mean over each thing that changes, such as a cell.

    `changes` is the data less its mean over the members, in σ. The footprints are its principal
    components in small tiles. They are given back where that is significant, and around sudden
    events, whose height and start the result then takes from the data.
    """
    count, left = len(removed), removed
    for side in _FOOTPRINT_BINS:
        lost, seen = (planes.binned(t.flatten(1, -3), side) for t in (left, changes))
        height, width = lost.shape[-2:]
        sides = [min(_TILE, height), min(_TILE**2 // min(_TILE, height), width)]
        extra = [-(n - s) % max(1, s // 2) for n, s in zip((height, width), sides, strict=True)]
        white = side ** (-sum(n > 1 for n in removed.shape[-2:]) / 2)
        noise = _spread(lost.detach(), 0.1).clamp_min(white)
        lost, seen = (F.pad(t / noise, (0, extra[1], 0, extra[0])) for t in (lost, seen))
        tiles, scenes = _tiles(lost, sides), _tiles(seen, sides)

        gram = (scenes.mT @ scenes).cpu().double()
        values, footprints = torch.linalg.eigh(gram)
        is_real = values > (limit := _MARGIN * edge(count, gram.shape[1]))
        if not (rank := int(is_real.sum(1).max())):
            continue
        footprints = (footprints * is_real[:, None])[..., -rank:]
        footprints = to_device(footprints.to(tiles.dtype), tiles.device)
        courses = tiles @ footprints
        is_back = courses.square().sum(1, keepdim=True) > limit
        if is_time:
            is_back = is_back | _flattened_events(scenes @ footprints, courses.detach())
        back = _overlaid((courses * is_back) @ footprints.mT, lost, sides)[..., :height, :width]
        left = left - planes.enlarged(back * noise, side, left).reshape(left.shape)
    return removed - left


def given_back(result: Tensor, data: Tensor, sigma: Tensor, is_time: bool) -> Tensor:
    """`result`, with what is rare in `data` put back. Places where σ is 0 have no say."""
    removed = planes.divided(data - result, sigma)
    is_odd = odd_pixels(removed.detach())
    removed = removed.masked_fill(is_odd, 0)
    with torch.no_grad():
        weights = planes.divided(torch.ones_like(sigma), sigma).expand_as(data)
        mean = planes.divided((data * weights).sum(0), weights.sum(0))
        changes = (data - mean).mul_(weights)
    back = along_footprints(removed, changes, is_time)
    back = back + patches(removed - back)
    return torch.where(is_odd, data, torch.addcmul(result, back, sigma))
