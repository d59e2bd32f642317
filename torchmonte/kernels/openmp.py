"""torch's own OpenMP threads: running work on them, and keeping them safe across a fork.

They spin for a while after each torch operation, so threads of our own would fight them for the
cores. Only Linux builds of torch expose them.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import partial

_Task = Callable[[], None]
_PAUSE_SOFT = 1

# torch loads its OpenMP library with global symbols.
_symbols = ctypes.CDLL(None) if sys.platform == "linux" else None
_parallel = getattr(_symbols, "GOMP_parallel", None)
_pause = getattr(_symbols, "omp_pause_resource_all", None)

AVAILABLE = _parallel is not None and _pause is not None

if _pause is not None:
    # A forked child would hang in its first parallel operation, waiting for threads that it lacks.
    # Dismissed just before the fork, they start afresh in both processes when needed.
    os.register_at_fork(before=partial(_pause, _PAUSE_SOFT))


@ctypes.CFUNCTYPE(None, ctypes.py_object)
def _enter(task: _Task) -> None:
    task()


def run_on_team(task: _Task, threads: int) -> None:
    """Call `task`, which must not raise, on up to `threads` threads, this one included."""
    assert _parallel is not None
    _parallel(_enter, ctypes.py_object(task), threads, 0)
