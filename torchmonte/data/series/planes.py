"""Filters and tiles within the planes of (..., H, W) data. A plane may be a single row."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core import memory, progress
from ...core.pieces import Window
from ...core.transfer import to_device


def _flat(x: Tensor) -> Tensor:
    return x.reshape(1, -1, *x.shape[-2:])


def _restored(flat: Tensor, like: Tensor) -> Tensor:
    return flat.reshape(*like.shape[:-2], *flat.shape[-2:])


def divided(x: Tensor, scale: Tensor) -> Tensor:
    """`x / scale`, and 0 wherever the scale is."""
    is_zero = scale == 0
    return x * (1 / scale.masked_fill(is_zero, 1)).masked_fill(is_zero, 0)


def binned(x: Tensor, side: int) -> Tensor:
    """The means of squares of this side. Beyond the borders lie zeros, which add no noise."""
    sides = [min(side, n) for n in x.shape[-2:]]
    if side == 1:
        return x
    pooled = F.avg_pool2d(_flat(x), sides, ceil_mode=True, divisor_override=math.prod(sides))
    return _restored(pooled, x)


def enlarged(x: Tensor, side: int, like: Tensor) -> Tensor:
    """From `binned` back to the planes of `like`, by linear interpolation."""
    height, width = like.shape[-2:]
    factors = [float(min(side, n)) for n in (height, width)]
    flat = F.interpolate(_flat(x), scale_factor=factors, mode="bilinear")
    return _restored(flat[..., :height, :width], x)


def filtered(x: Tensor, taps: Sequence[float], axes: Sequence[int] = (-2, -1)) -> Tensor:
    """A symmetric filter, given from its middle outwards, with zeros beyond the borders."""
    for axis in (axis for axis in axes if x.shape[axis] > 1):
        source, x, length = x, x * taps[0], x.shape[axis]
        for shift, tap in enumerate(taps[1:length], 1):
            for here, there in (0, shift), (shift, 0):
                rest = length - shift
                x.narrow(axis, here, rest).add_(source.narrow(axis, there, rest), alpha=tap)
    return x


def gaussian(width: float) -> list[float]:
    taps = [math.exp(-0.5 * (k / width) ** 2) for k in range(math.ceil(2.5 * width) + 1)]
    return [tap / (2 * sum(taps) - 1) for tap in taps]


def blurred(x: Tensor, width: float, axes: Sequence[int] = (-2, -1)) -> Tensor:
    """A Gaussian mean of the values within the borders."""
    sizes = [n if k in axes or k - x.ndim in axes else 1 for k, n in enumerate(x.shape)]
    taps = gaussian(width)
    return filtered(x, taps, axes) / filtered(x.new_ones(sizes), taps, axes)


def grown(flags: Tensor, reach: int, axes: Sequence[int] = (-2, -1)) -> Tensor:
    return filtered(flags.float(), [1] * (reach + 1), axes) > 0


def _faded_spans(size: int, side: int, overlap: int) -> Iterator[tuple[slice, Tensor]]:
    count = max(1, math.ceil((size - overlap) / (side - overlap)))
    starts = [k * (size - overlap) // count for k in range(count + 1)]
    for start, stop in itertools.pairwise(starts):
        places = torch.arange(start, stop + overlap, device="cpu").double() + 0.5
        rise = (places - start) / overlap if start > 0 else torch.inf
        fall = (stop + overlap - places) / overlap if stop + overlap < size else torch.inf
        yield slice(start, stop + overlap), torch.ones_like(places).clamp_max(rise).clamp_max(fall)


def faded_blocks(
    shape: Sequence[int], sides: Sequence[int]
) -> list[tuple[Window, Sequence[Tensor | None]]]:
    """Overlapping blocks of at most these sides, with their weights along each axis that is cut.

    Unlike a layer's tiles, blocks differ a little however far they overlap, so a cut would show.
    """
    spans = [
        list(_faded_spans(size, side, min(side // 6, 24)))
        if side < size
        else [(slice(0, size), None)]
        for size, side in zip(shape, sides, strict=True)
    ]
    return [tuple(zip(*place, strict=True)) for place in itertools.product(*spans)]  # type: ignore[misc,arg-type]


def faded(part: Tensor, fades: Sequence[Tensor | None]) -> Tensor:
    for axis, fade in enumerate(fades):
        if fade is not None:
            fade = to_device(fade.to(part.dtype), part.device)
            part = part * fade.reshape(-1, *(1,) * (part.ndim - 1 - axis))
    return part


def in_faded_blocks(work: Callable[[Window], Tensor], like: Tensor, sides: Sequence[int]) -> Tensor:
    """Call `work` on each of the `faded_blocks`, and fade each into the next."""
    blocks = faded_blocks(like.shape, sides)
    whole = memory.empty(like.shape, like).zero_() if blocks[1:] else None
    for window, fades in progress.steps(blocks):
        with progress.watched(None):  # a block calls the layer many times
            part = faded(work(window), fades)
        if whole is None:
            return part
        whole[window] += part
    assert whole is not None
    return whole
