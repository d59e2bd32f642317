"""Finding hot pixels and salt and pepper: single pixels that their surroundings do not explain.

A spike lies beyond all but one of its eight neighbours, which a pixel of a thin line does not. It
is also far from what they predict, measured by how well the pixels around it are predicted.
"""

import itertools
from collections import defaultdict
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import holes, stencil
from ..core.local import FILL_PERIOD, FILL_REACH, gathered, locally
from ..core.stored import Stored
from ..kernels.tracing import is_readable

# How far beyond the neighbours, in σ; how far from the prediction, in its local errors.
_MARGIN, _SURPRISE = 2.0, 4.0
# Salt and pepper repeat one value, which is evidence in itself.
_REPEATED_SURPRISE, _FEWEST_REPEATS = 1.5, 5
# Before σ is known, the neighbours' spread has to stand in for it.
_BLIND_MARGIN = 2.0
# Spikes that touch hide each other, until some of them are gone.
_PASSES = 2
# The weights of the neighbours beside a pixel and at its corners, and of the window of errors.
_BESIDE, _CORNER, _WINDOW = 0.35, -0.1, 7


def _neighbours(x: Tensor) -> list[Tensor]:
    """The four beside each pixel within its slice, and then the four at its corners."""
    planes, (height, width) = x.reshape(-1, 1, *x.shape[-2:]), x.shape[-2:]
    # Mirrored, so that a pixel on the border is not its own neighbour.
    planes = F.pad(planes, (1, 1, 0, 0), "reflect" if width > 1 else "replicate")
    planes = F.pad(planes, (0, 0, 1, 1), "reflect" if height > 1 else "replicate")
    planes = planes.reshape(*x.shape[:-2], height + 2, width + 2)
    places = (0, 1), (1, 0), (1, 2), (2, 1), (0, 0), (0, 2), (2, 0), (2, 2)
    return [planes[..., y : y + height, k : k + width] for y, k in places]


def _inner_range(neighbours: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The second least and the second greatest."""
    first, second, *others = neighbours
    least = next_greatest = torch.minimum(first, second)
    greatest = next_least = torch.maximum(first, second)
    for other in others:
        next_least = torch.minimum(next_least, torch.maximum(least, other))
        next_greatest = torch.maximum(next_greatest, torch.minimum(greatest, other))
        least, greatest = torch.minimum(least, other), torch.maximum(greatest, other)
    return next_least, next_greatest


def _surprise(x: Tensor, filled: Tensor, neighbours: list[Tensor], sigma: Tensor) -> Tensor:
    prediction = _BESIDE * sum(neighbours[:4]) + _CORNER * sum(neighbours[4:])
    errors = filled - prediction
    unit = stencil.mean(errors.abs()).clamp_min(
        torch.finfo(x.dtype).tiny
    )  # squares must not vanish
    errors = (errors / unit).square().reshape(-1, 1, *x.shape[-2:])
    errors = F.pad(errors, (_WINDOW // 2,) * 4, "replicate")
    # The middle 3×3 errors are left out, since the spike itself causes them.
    inner = slice(_WINDOW // 2 - 1, 1 - _WINDOW // 2)
    whole = F.avg_pool2d(errors, _WINDOW, 1, divisor_override=1)
    middle = F.avg_pool2d(errors[..., inner, inner], 3, 1, divisor_override=1)
    local = unit * ((whole - middle) / (_WINDOW**2 - 9)).relu().sqrt().reshape(x.shape)
    of_noise = sigma * (1 + 4 * _BESIDE**2 + 4 * _CORNER**2) ** 0.5
    return (x - prediction).abs() / torch.maximum(local, of_noise)


def _plain(_: Any, x: Tensor, mask: Tensor | None) -> Tensor:
    valid = torch.ones_like(x, dtype=torch.bool) if mask is None else mask.expand_as(x)
    for _ in range(_PASSES):
        low, high = _inner_range(_neighbours(holes.fill(x, valid)))
        margin = _BLIND_MARGIN * (high - low)
        valid = valid & (x <= high + margin) & (x >= low - margin)
    return valid


@torch.no_grad()
def without_plain_spikes(x: Tensor, mask: Tensor | None) -> Tensor:
    """`mask`, with further holes at the spikes that can be told without knowing σ."""
    return locally(_plain, x, [mask], FILL_REACH, FILL_PERIOD, torch.bool)


def _graded(_: Any, x: Tensor, mask: Tensor | None, valid: Tensor, sigma: Tensor) -> Tensor:
    """Positive above the neighbours and negative below: 2 for a spike, 1 if its value repeats."""
    filled = holes.fill(x, valid)
    neighbours = _neighbours(filled)
    (low, high), surprise = _inner_range(neighbours), _surprise(x, filled, neighbours, sigma)
    grades = torch.zeros_like(x, dtype=torch.int8)
    for sign, beyond in (1, x - high), (-1, low - x):
        grades.masked_fill_((beyond > 0) & (surprise > _REPEATED_SURPRISE), sign)
        grades.masked_fill_((beyond > _MARGIN * sigma) & (surprise > _SURPRISE), 2 * sign)
    return grades if mask is None else grades * mask


def _shared_value(values: Tensor) -> Tensor:
    """(B, C, n) with NaN for none, to the one value that most of them share, or else NaN."""
    common = values.nanmedian(2, keepdim=True).values
    count = (values == common).sum(2, keepdim=True)
    is_shared = (count >= _FEWEST_REPEATS) & (2 * count > (~values.isnan()).sum(2, keepdim=True))
    return common.where(is_shared, torch.nan)


def _spikes_in(x: Tensor, grades: Tensor) -> list[list[list[Tensor]]]:
    """For each sign, image and channel."""
    return [
        [
            [own[found] for own, found in zip(*pair, strict=True)]
            for pair in zip(x, grades == grade, strict=True)
        ]
        for grade in (2, -2)
    ]


def _repeated(x: Tensor, grades: Tensor) -> list[Tensor]:
    """The value of each channel's salt, and that of its pepper. NaN where it has none."""
    shape = *x.shape[:2], *(1,) * (x.ndim - 2)
    if not isinstance(x, Stored) and not is_readable(x):  # picking them out would stall a GPU
        each = (x.where(grades == grade, torch.nan).flatten(2) for grade in (2, -2))
        return [_shared_value(values).reshape(shape) for values in each]
    found = defaultdict(list)
    for box, own in gathered(_spikes_in, x, [grades]):
        rows, channels = (
            enumerate(range(n)[span]) for n, span in zip(shape, box[:2], strict=False)
        )
        for side, (i, row), (k, channel) in itertools.product(range(2), rows, channels):
            found[side, row, channel].append(own[side][i][k])
    common = torch.full((2, *shape), torch.nan, dtype=x.dtype, device="cpu")
    for place, values in found.items():
        if len(spikes := torch.cat(values)):
            common[place] = _shared_value(spikes[None, None]).item()
    return list(common)


def _without(_: Any, x: Tensor, mask: Tensor | None, grades: Tensor, *repeated: Tensor) -> Tensor:
    salt, pepper = repeated
    spikes = (grades.abs() == 2) | ((grades == 1) & (x == salt)) | ((grades == -1) & (x == pepper))
    return ~spikes if mask is None else mask & ~spikes


@torch.no_grad()
def without_spikes(x: Tensor, mask: Tensor | None, plain: Tensor, sigma: Tensor) -> Tensor:
    """`mask`, with the spikes as further holes, starting from `without_plain_spikes`."""
    valid = plain
    for _ in range(_PASSES):
        grades = locally(_graded, x, [mask, valid, sigma], FILL_REACH, FILL_PERIOD, torch.int8)
        valid = locally(_without, x, [mask, grades, *_repeated(x, grades)], dtype=torch.bool)
    return valid
