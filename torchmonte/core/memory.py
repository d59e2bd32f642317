"""How much to work on at once, so that memory stays bounded on any device."""

import ctypes
import mmap
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

#: The most pixels at once on a CPU, with gradients, and on a device whose memory is unknown.
MOST_PIXELS = 2**22
#: What the hungriest layer needs for a colour pixel in float32, rounded up.
BYTES_A_PIXEL = 512
# The rest of the free memory is left for fragmentation and for cuDNN's workspace.
_USABLE_SHARE = 0.8
# More would give a network's features more elements than 32-bit indices can address.
_INDEXABLE_PIXELS = 2**25


def free_bytes(device: torch.device) -> int | None:
    """What torch can still allocate on a GPU, or None if that is unknown."""
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    if device.type != "cuda":
        return None
    free = torch.cuda.mem_get_info(device)[0]
    # `memory_reserved` and `memory_allocated` would each flatten and sort all these figures.
    stats = torch.cuda.memory_stats_as_nested_dict(device)
    reserved, used = (stats[f"{k}_bytes"]["all"]["current"] for k in ("reserved", "allocated"))
    return int(free + reserved - used)


def pixels_at_once(device: torch.device, differentiable: bool = False) -> int:
    """The pixels of up to three channels that one piece may have."""
    if (free := free_bytes(device)) is None:
        return MOST_PIXELS
    if differentiable:  # a backward pass that runs out of memory cannot be tried again
        return min(MOST_PIXELS, free // (2 * BYTES_A_PIXEL))
    return min(_INDEXABLE_PIXELS, int(_USABLE_SHARE * free) // BYTES_A_PIXEL)


def release() -> None:
    """Give freed memory back to the system. glibc keeps it, for each thread that once used it."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)


def resident() -> int:
    """The bytes that the process holds, or 0 where `release` does nothing."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    return 0


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """Contiguous room for a result."""
    if not like.is_cpu or like.dtype not in (torch.float32, torch.float64):
        return like.new_empty(shape)
    # NumPy asks for huge pages where torch does not, which halves the cost of filling them.
    return torch.from_numpy(np.empty(tuple(shape), f"f{like.element_size()}"))
