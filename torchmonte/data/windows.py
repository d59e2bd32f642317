"""A sample of small, evenly spread windows, for judging what neighbouring pixels do."""

import torch
from torch import Tensor

SIDE = 16
_ACROSS, _SLICES = 16, 4


def has_windows(x: Tensor) -> bool:
    return min(x.shape[-2:]) >= SIDE


def windows_of(x: Tensor, across: int = _ACROSS) -> Tensor:
    """A copy of up to `across`² windows of each channel, as (B, C, windows, side, side)."""
    x = x[:, :, None] if x.ndim == 4 else _spread(x, 2, _SLICES, 1)[..., 0]
    across = across if x.shape[2] == 1 else across // 2
    windows = _spread(_spread(x.detach(), 3, across, SIDE), 4, across, SIDE)
    return windows.clone(memory_format=torch.contiguous_format).flatten(2, 4)


def without_holes(windows: Tensor, mask: Tensor | None, across: int = _ACROSS) -> Tensor:
    """(B, C, windows): which of a batch's windows are valid throughout."""
    if mask is None:
        return windows.new_ones(windows.shape[:3], dtype=torch.bool)
    return windows_of(mask, across).all((-2, -1)).expand(windows.shape[:3])


def _spread(x: Tensor, axis: int, count: int, size: int) -> Tensor:
    """Up to `count` windows along an axis. Their own axis comes last."""
    count = min(count, x.shape[axis] // size)
    step = x.shape[axis] // count
    return x.narrow(axis, (step - size) // 2, (count - 1) * step + size).unfold(axis, size, step)
