"""How far a call has come. Each loop over pieces divides the share that its caller gave it."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
#: Is told each share of the whole that has been done.
Watcher = Callable[[float], object]

_SECONDS_UNSEEN, _MOST_SECONDS_BETWEEN_LINES = 3, 60
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"


class _Share:
    def __init__(self, watcher: Watcher, size: float) -> None:
        self.watcher, self.left = watcher, size


_share: ContextVar[_Share | None] = ContextVar("share", default=None)


@contextmanager
def watched(watcher: Watcher | None, size: float = 1.0) -> Iterator[None]:
    """Tell `watcher` of what is done within, and of the rest at the end. None tells nobody."""
    share = None if watcher is None else _Share(watcher, size)
    token = _share.set(share)
    try:
        yield
    finally:
        _share.reset(token)
    if share is not None:
        share.watcher(share.left)


def steps(items: Sequence[Item], portion: float = 1.0) -> Iterable[Item]:
    """`items`, each with an equal part of that portion of the work which is left."""
    share = _share.get()
    return items if share is None or not items else _steps(items, share, share.left * portion)


def _steps(items: Sequence[Item], share: _Share, size: float) -> Iterator[Item]:
    for item in items:
        rest, share.left = share.left - size / len(items), size / len(items)
        try:
            yield item
            share.watcher(share.left)
        finally:
            share.left = rest


def _in_lines(name: str) -> Watcher:
    """For a log. The longer the work lasts, the rarer they get."""
    from tqdm import tqdm

    start, done, due = time.monotonic(), 0.0, float(_SECONDS_UNSEEN)

    def advance(share: float) -> None:
        nonlocal done, due
        done, taken = done + share, time.monotonic() - start
        if taken >= due and 0 < done < 0.999:
            due = taken + min(taken, _MOST_SECONDS_BETWEEN_LINES)
            so_far, left = map(tqdm.format_interval, (taken, taken * (1 / done - 1)))
            print(f"{name}: {done:.0%}, {so_far} so far, {left} left", file=sys.stderr, flush=True)

    return advance


@contextmanager
def shown(name: str, also_in_logs: bool = False) -> Iterator[Watcher]:
    """A bar with the time that is left, which appears on a terminal after a few seconds."""
    from tqdm import tqdm

    if not (sys.stderr and (sys.stderr.isatty() or "ipykernel" in sys.modules)):
        yield _in_lines(name) if also_in_logs else lambda _: None
        return
    options = {"delay": _SECONDS_UNSEEN, "miniters": 0, "smoothing": 0, "leave": False}
    with tqdm(total=1.0, desc=name, bar_format=_FORMAT, **options) as bar:
        yield lambda share: bar.update(max(0, min(share, 1 - bar.n)))
