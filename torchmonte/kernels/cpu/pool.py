"""Sharing a kernel's work among as many threads as `torch.get_num_threads()`.

Kernels release the GIL. They run on torch's threads or, failing that, on short-lived ones, so no
pool of ours outlives a call. Numba's `parallel=True` pool survives neither a fork nor calls from
several threads.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import torch

from .. import openmp

# Below this many elements, another thread costs more than it saves.
GRAIN = 1 << 16


def split(units: int, elements: int, least: int = 1) -> list[tuple[int, int]]:
    """Cut `range(units)`, which covers `elements` numbers, into runs of `least` or more."""
    threads = max(1, min(torch.get_num_threads(), units // least, elements // GRAIN))
    return list(pairwise(units * k // threads for k in range(threads + 1)))


def run_all(work: Callable[..., None], calls: list[tuple[Any, ...]]) -> None:
    """Call `work` on each tuple of arguments, side by side."""
    if len(calls) == 1:
        return work(*calls[0])
    waiting = iter(calls)
    errors: list[BaseException] = []

    def take_calls() -> None:
        try:
            for args in waiting:
                work(*args)
        except BaseException as error:
            errors.append(error)

    if openmp.AVAILABLE:
        # Always the whole team: OpenMP ends and restarts threads when its size changes.
        openmp.run_on_team(take_calls, torch.get_num_threads())
    else:
        with ThreadPoolExecutor(len(calls) - 1) as helpers:
            for _ in calls[1:]:
                helpers.submit(take_calls)
            take_calls()
    if errors:
        raise errors[0]
    for args in waiting:  # a signal on the way into the team can leave some untaken
        work(*args)


def run(work: Callable[..., None], units: int, elements: int, *args: Any) -> None:
    """Share `work(start, stop, *args)` over `range(units)` among the threads."""
    run_all(work, [(*bounds, *args) for bounds in split(units, elements)])
