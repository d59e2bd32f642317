"""Running work on torch's own OpenMP threads.

They spin for a while after each torch operation, so threads of our own would fight them for the
cores.
"""

import ctypes
from collections.abc import Callable

import torch  # noqa: F401  (it loads the library)

from .forking import openmp_function

_Task = Callable[[], None]
_parallel = openmp_function("GOMP_parallel")

AVAILABLE = _parallel is not None and openmp_function("omp_pause_resource_all") is not None


@ctypes.CFUNCTYPE(None, ctypes.py_object)
def _enter(task: _Task) -> None:
    task()


def run_on_team(task: _Task, threads: int) -> None:
    """Call `task`, which must not raise, on up to `threads` threads, this one included."""
    assert _parallel is not None
    _parallel(_enter, ctypes.py_object(task), threads, 0)
