"""Keeping torch's OpenMP threads safe across a fork, however late torch is imported.

A forked child would hang in its first parallel operation, waiting for threads that it lacks.
Dismissed just before the fork, they start afresh in both processes when needed.
"""

import ctypes
import os
import sys
from typing import Any

_PAUSE_SOFT = 1
# Only torch's Linux builds expose their OpenMP library.
_SYMBOLS = ctypes.CDLL(None) if sys.platform == "linux" else None


def openmp_function(name: str) -> Any:
    """A global symbol, as torch's are on x86, or else one of the libraries that torch links to."""
    function, core = getattr(_SYMBOLS, name, None), sys.modules.get("torch._C")
    if function is None and _SYMBOLS is not None and (path := getattr(core, "__file__", None)):
        return getattr(ctypes.CDLL(path), name, None)
    return function


def _dismiss_threads() -> None:
    if (pause := openmp_function("omp_pause_resource_all")) is not None:
        pause(_PAUSE_SOFT)


def install() -> None:
    if _SYMBOLS is not None:
        os.register_at_fork(before=_dismiss_threads)
