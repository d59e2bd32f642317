"""Sharing a kernel's work among as many threads as `torch.get_num_threads()`.

Kernels release the GIL. They run on torch's threads or, failing that, on short-lived ones, so no
pool of ours outlives a call. Numba's `parallel=True` pool survives neither a fork nor calls from
several threads.
"""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..forking import openmp_function

# Below this many elements, another thread costs more than it saves.
GRAIN = 1 << 15


def _address_of_openmp() -> int:
    if openmp_function("omp_pause_resource_all") is None:  # without it, a fork would hang
        return 0
    return ctypes.cast(openmp_function("GOMP_parallel"), ctypes.c_void_p).value or 0


OPENMP = _address_of_openmp()


def split(units: int, elements: int, least: int = 1) -> NDArray:
    """The bounds that cut `range(units)`, of `elements` numbers, into runs of `least` or more."""
    threads = max(1, min(torch.get_num_threads(), units // least, elements // GRAIN))
    return np.array([units * k // threads for k in range(threads + 1)], np.int64)


def run_between(kernel: Any, bounds: NDArray, *args: Any) -> None:
    """Run a kernel from each bound to the next, side by side."""
    bands = len(bounds) - 1
    if bands == 1 or OPENMP:
        # Always the whole team: OpenMP ends and restarts threads when its size changes.
        done = kernel(bounds, OPENMP * (bands > 1), torch.get_num_threads(), args)
    else:
        with ThreadPoolExecutor(bands - 1) as helpers:
            others = [
                helpers.submit(kernel, bounds[k : k + 2], 0, 1, args) for k in range(1, bands)
            ]
            done = kernel(bounds[:2], 0, 1, args) and all(other.result() for other in others)
    if not done:  # allocating is the one thing that can fail in a kernel
        raise MemoryError("a kernel found no memory for its scratch; use smaller images or batches")


def run(kernel: Any, units: int, elements: int, *args: Any) -> None:
    """Share a kernel's `range(units)` among the threads."""
    run_between(kernel, split(units, elements), *args)
