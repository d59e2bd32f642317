"""Handing tasks to Dask: to its local scheduler, or to the cluster of an active `Client`."""

import functools
import itertools
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import dask.local
import torch
from dask.optimization import cull
from dask.task_spec import Alias, Task

from ...core import memory, progress
from ...core.transfer import CPU
from ...storage.locks import locked

# One piece at a time has all of a process's cores. Two would need twice the memory, and each half
# as large, would be mostly halo.
_TURN = threading.RLock()
# What is given back has to be faulted in again, so gaps in the heap may grow to this size first.
_MOST_GAPS = 80 << 20
_held = ExitStack()


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """A call that runs within the task that it is an argument of, so that it is never queued."""
    return Task(None, function, *arguments)


def client() -> Any:
    return getattr(dask.base.get_scheduler(), "__self__", None)


def worker() -> Any:
    """The worker of dask.distributed that runs this task, if there is one."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None


@functools.cache
def _place_on_machine() -> int:
    """Workers count themselves by locks, so one that is restarted takes the place of the dead."""
    for place in itertools.count():
        path = Path(tempfile.gettempdir(), f"torchmonte-{Path.home().name}-worker-{place}")
        path.touch()
        if _held.enter_context(locked(path, wait=False)):
            break
    return place


def device_for(asked: torch.device | None) -> torch.device:
    """Unless one is asked for, the workers of a machine take turns at its GPUs."""
    if asked is None and worker() and torch.cuda.is_available():
        return torch.device("cuda", _place_on_machine() % torch.cuda.device_count())
    return asked or CPU


@contextmanager
def turn(is_large: bool = True) -> Iterator[None]:
    """Wait for the cores, of which a worker has as many as it has threads."""
    tidied = 0

    def tidy(_: float) -> None:
        """The slices of a volume leave gaps in the heap that come to their own size."""
        nonlocal tidied
        if is_large and memory.resident() > tidied + _MOST_GAPS:
            memory.release()
            tidied = memory.resident()

    with _TURN, torch.no_grad(), progress.watched(tidy):
        before, own = torch.get_num_threads(), worker()
        if own is not None:
            torch.set_num_threads(own.state.nthreads)
        if is_large:
            memory.release()
        try:
            yield
        finally:
            if is_large:
                memory.release()
            if own is not None:
                torch.set_num_threads(before)


def _in_this_thread(tasks: dict[Any, Any], keys: list[Any]) -> Any:
    """Torch and Zarr bring their own threads. From another thread, torch's are a fifth slower."""
    in_order = None, functools.partial(_start_in_order, keys), None, None, None
    return dask.local.get_sync(tasks, keys, callbacks=[in_order])


def _start_in_order(keys: list[Any], _: Any, state: dict[str, Any]) -> None:
    """Dask's own order runs along a long series first, and so holds a border of all of it."""
    first_use: dict[Any, int] = {}
    for number, key in enumerate(keys):
        needed = [key]
        while needed:
            if (own := needed.pop()) not in first_use:
                first_use[own] = number
                needed += state["dependencies"].get(own, ())
    state["ready"].sort(key=first_use.__getitem__, reverse=True)


def _identity(value: Any) -> Any:
    return value


class Graph:
    """The tasks that several others need, such as the chunks of a Dask array."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self.name, self._count = f"denoise-{uuid.uuid4().hex}", itertools.count()

    def named(self, call: Any, kind: str = "piece") -> Any:
        """`call` as a task of its own. Dask's dashboard shows its `kind`."""
        key = f"{kind}-{self.name}", next(self._count)
        return Task(key, _identity, call)

    def add(self, call: Any, kind: str) -> Any:
        """What stands for the result of `call` in other tasks."""
        own = self.named(call, kind)
        self.tasks[own.key] = own
        return Alias(own.key)

    def needed_for(self, calls: Sequence[Any], kind: str) -> tuple[dict[Any, Any], list[Any]]:
        own = {each.key: each for each in (self.named(call, kind) for call in calls)}
        return cull({**self.tasks, **own}, list(own))[0], list(own)

    def compute(self, calls: Sequence[Any]) -> list[Any]:
        """For results that are small."""
        tasks, keys = self.needed_for(calls, "sample")
        return list((dask.base.get_scheduler() or _in_this_thread)(tasks, keys))

    def deliver(self, calls: Sequence[Any], take: Callable[[int, Any], None]) -> None:
        """Hand `take` each call's number and result, in this process and one at a time.

        So no worker needs to reach the output, and none that dies can leave it half written.
        """
        if not calls:
            return
        if (cluster := client()) is None:
            taken = [task(take, k, call) for k, call in enumerate(calls)]
            _in_this_thread(*self.needed_for(taken, "piece"))
            return
        from distributed import as_completed

        futures = cluster.get(*self.needed_for(calls, "piece"), sync=False)
        numbers = {future.key: k for k, future in enumerate(futures)}
        finished = as_completed(futures)
        del futures  # or the workers would keep every result
        try:
            for future in finished:
                take(numbers[future.key], future.result())
                future.release()
        finally:
            cluster.cancel(list(finished.futures))
