"""The threads that run kernels.

Kernels release the GIL and run on plain threads, as many as `torch.get_num_threads()`. Numba's
own `parallel=True` pool survives neither a fork nor calls from several threads.
"""

import os
import threading
from collections.abc import Callable
from itertools import pairwise
from queue import SimpleQueue
from typing import Any

import torch

# Below this many elements, waking a thread costs more than it saves.
GRAIN = 1 << 16


class _Pool:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.jobs: SimpleQueue[Any] = SimpleQueue()
        self.lock = threading.Lock()
        self.size = 0

    def grow(self, size: int) -> None:
        with self.lock:
            while self.size < size:
                threading.Thread(target=self._serve, name="torchmonte", daemon=True).start()
                self.size += 1

    def _serve(self) -> None:
        while True:
            _attempt(*self.jobs.get())


def _attempt(work: Callable[..., None], args: tuple[Any, ...], outcomes: SimpleQueue[Any]) -> None:
    try:
        work(*args)
    except BaseException as error:
        outcomes.put(error)
    else:
        outcomes.put(None)


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def split(units: int, elements: int, least: int = 1) -> list[tuple[int, int]]:
    """Cut `range(units)`, which covers `elements` numbers, into runs of `least` or more."""
    threads = max(1, min(torch.get_num_threads(), units // least, elements // GRAIN))
    return list(pairwise(units * k // threads for k in range(threads + 1)))


def run_all(work: Callable[..., None], calls: list[tuple[Any, ...]]) -> None:
    """Call `work` on each tuple of arguments at once; the calling thread takes the first."""
    outcomes: SimpleQueue[Any] = SimpleQueue()
    _pool.grow(len(calls) - 1)
    for args in calls[1:]:
        _pool.jobs.put((work, args, outcomes))
    _attempt(work, calls[0], outcomes)
    for error in [outcomes.get() for _ in calls]:
        if error is not None:
            raise error


def run(work: Callable[..., None], units: int, elements: int, *args: Any) -> None:
    """Share `work(start, stop, *args)` over `range(units)` among the threads."""
    run_all(work, [(*bounds, *args) for bounds in split(units, elements)])
