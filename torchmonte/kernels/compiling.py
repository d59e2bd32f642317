"""Whether to wait for a compiler, and telling the user who does."""

import logging
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import TypeVar

Result = TypeVar("Result")

logger = logging.getLogger("torchmonte.kernels")

#: If this variable is 1, commands compile for small work too.
ALWAYS = "TORCHMONTE_ALWAYS_COMPILE"
#: About what the default method's kernels take to compile. Once plain torch has stood in for that
#: long, they are compiled, so nobody loses much more than twice what the best choice would cost.
SECONDS_TO_COMPILE = 25.0
# Kernels that compile within this of each other are one wait, and get one line.
_SECONDS_APART = 10.0
_NOTICE = "note: compiling kernels for this processor, which can take a minute; "
_KEPT = "later runs find them ready"
_NOT_KEPT = "no folder can keep them, so set NUMBA_CACHE_DIR to a writable one"

_may_compile, _last_busy = True, -math.inf
_in_plain_torch: set[str] = set()  # kinds of device


class _Uncompiled(BaseException):
    """Ends an attempt. As an `Exception`, it would be reported as the failure of a file."""

    def __init__(self, tally: Path | None) -> None:
        self.tally = tally


def begins(tally: Path | None) -> None:
    """A kernel is about to be compiled. `tally` is a file beside its cache, if it has one."""
    global _may_compile
    if not _may_compile and _seconds_in(tally) < SECONDS_TO_COMPILE:
        raise _Uncompiled(tally)
    _may_compile = True  # the rest of this work's kernels too
    if monotonic() - _last_busy > _SECONDS_APART:
        logger.warning(_NOTICE + (_KEPT if tally else _NOT_KEPT))


def ends() -> None:
    global _last_busy
    _last_busy = monotonic()


def prefers_torch(device: str) -> bool:
    return device in _in_plain_torch


@contextmanager
def _without_kernels(device: str) -> Iterator[None]:
    _in_plain_torch.add(device)
    try:
        yield
    finally:
        _in_plain_torch.discard(device)


def if_it_pays(work: Callable[[], Result]) -> Result:
    """Do small work with the CPU's kernels if all that it needs are cached, or else with none.

    Only a call shows which signatures it needs, so `work` is broken off at the first that is
    missing, and begun again. A GPU's kernels never pay: even from their cache, they take longer to
    load and check than the work does. This holds for the whole process, so only commands use it.
    """
    if os.environ.get(ALWAYS) == "1":
        return work()
    with _without_kernels("cuda"):
        return _if_cached(work)


def _if_cached(work: Callable[[], Result]) -> Result:
    global _may_compile
    try:
        _may_compile = False
        return work()
    except _Uncompiled as missing:
        tally = missing.tally
    finally:
        _may_compile = True
    start = monotonic()
    try:
        with _without_kernels("cpu"):
            return work()
    finally:
        if tally is not None:
            with suppress(OSError), tally.open("a") as file:  # appending loses no other process's
                file.write(f"{monotonic() - start:.3f}\n")


def _seconds_in(tally: Path | None) -> float:
    try:
        return sum(map(float, tally.read_bytes().split())) if tally else 0.0
    except FileNotFoundError:
        return 0.0
    except (OSError, ValueError):  # a damaged tally would never fill
        return math.inf
