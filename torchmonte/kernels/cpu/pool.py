"""Sharing a kernel's work among as many threads as `torch.get_num_threads()`.

Kernels release the GIL. They run on torch's threads or, failing that, on short-lived ones, so no
pool of ours outlives a call. Numba's `parallel=True` pool survives neither a fork nor calls from
several threads.
"""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..forking import openmp_function
from .team import SYMBOLS

# Below this many elements, another thread costs more than it saves.
GRAIN = 1 << 15
_ALONE = (0,) * len(SYMBOLS)


def _addresses_of_openmp() -> tuple[int, ...] | None:
    functions = [openmp_function(name) for name in SYMBOLS]
    # Without the pause, a fork would hang.
    if None in (*functions, openmp_function("omp_pause_resource_all")):
        return None
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)


OPENMP = _addresses_of_openmp()


def split(units: int, elements: int, least: int = 1) -> NDArray:
    """The bounds that cut `range(units)`, of `elements` numbers, into runs of `least` or more."""
    return _bounds(units, max(1, min(torch.get_num_threads(), units // least, elements // GRAIN)))


@lru_cache(256)
def _bounds(units: int, bands: int) -> NDArray:
    """They are shared, so nobody may change them."""
    return np.array([units * k // bands for k in range(bands + 1)], np.int64)


def run_between(kernel: Any, bounds: NDArray, *args: Any) -> None:
    """Run a kernel from each bound to the next, side by side."""
    bands = len(bounds) - 1
    if bands == 1 or OPENMP:
        # Always the whole team: OpenMP ends and restarts threads when its size changes.
        done = kernel(bounds, OPENMP if bands > 1 else _ALONE, torch.get_num_threads(), args)
    else:
        with ThreadPoolExecutor(bands - 1) as helpers:
            others = [
                helpers.submit(kernel, bounds[k : k + 2], _ALONE, 1, args) for k in range(1, bands)
            ]
            done = kernel(bounds[:2], _ALONE, 1, args) and all(other.result() for other in others)
    if not done:  # allocating is the one thing that can fail in a kernel
        raise MemoryError("a kernel found no memory for its scratch; use smaller images or batches")


def run(kernel: Any, units: int, elements: int, *args: Any) -> None:
    """Share a kernel's `range(units)` among the threads."""
    run_between(kernel, split(units, elements), *args)
