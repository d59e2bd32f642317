"""How much to work on at once, so that memory stays bounded on any device."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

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


def empty_like(x: Tensor) -> Tensor:
    """Contiguous room for a result in single or double precision."""
    if not x.is_cpu:
        return x.new_empty(x.shape)
    # NumPy asks for huge pages where torch does not, which halves the cost of filling them.
    return torch.from_numpy(np.empty(tuple(x.shape), f"f{x.element_size()}"))


def _is_out_of_memory(error: Exception) -> bool:
    # On the CPU and on Apple's GPUs, torch raises a plain RuntimeError.
    is_worded_so = any(words in str(error) for words in ("out of memory", "can't allocate memory"))
    return is_worded_so or isinstance(error, torch.OutOfMemoryError | MemoryError)


def in_groups(work: Callable[[slice], None], count: int, size: int) -> None:
    """Call `work` on slices that cover `count` items. If memory runs out, halve their size."""
    first = 0
    while first < count:
        size = max(1, min(size, count - first))
        try:
            work(slice(first, first + size))
        except (RuntimeError, MemoryError) as error:
            if size == 1 or not _is_out_of_memory(error):
                raise
            size //= 2
        else:
            first += size
