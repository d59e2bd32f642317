"""How much to work on at once, so that memory stays bounded on any device."""

from collections.abc import Callable

import torch

#: This many pixels keep a GPU busy. More would only take memory.
MOST_PIXELS = 2**22
# What the hungriest layer needs for a colour pixel in float32, rounded up.
_BYTES_A_PIXEL = 512


def pixels_at_once(device: torch.device) -> int:
    if device.type != "cuda":
        return MOST_PIXELS
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free = torch.cuda.mem_get_info(device)[0] + cached
    return min(MOST_PIXELS, free // (2 * _BYTES_A_PIXEL))


def in_groups(work: Callable[[slice], None], count: int, size: int) -> None:
    """Call `work` on slices that cover `count` items. If memory runs out, halve their size."""
    first = 0
    while first < count:
        size = max(1, min(size, count - first))
        try:
            work(slice(first, first + size))
        except torch.OutOfMemoryError:
            if size == 1:
                raise
            size //= 2
        else:
            first += size
