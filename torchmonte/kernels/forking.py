"""Keeping torch's own threads safe across a fork.

Once GNU OpenMP has started its threads, a forked child hangs in its first parallel operation,
waiting for threads that it does not have. Dismissing them just before the fork prevents that; both
processes start new ones when they need them, and no setting changes.
"""

import ctypes
import os
import sys

_OMP_PAUSE_SOFT = 1


def install() -> None:
    if sys.platform == "linux":
        # torch loads its OpenMP library with global symbols.
        pause = getattr(ctypes.CDLL(None), "omp_pause_resource_all", None)
        if pause is not None:
            os.register_at_fork(before=lambda: pause(_OMP_PAUSE_SOFT))
