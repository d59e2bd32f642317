"""Advisory locks, which end with their process, however it dies."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Hold a lock on a file that exists. It yields False if another holds it, unless it may wait.

    Where there are no such locks, as on Windows and some cluster file systems, it yields True.
    """
    try:
        import fcntl
    except ImportError:
        yield True
        return
    with path.open("rb+") as file:
        is_free = True
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            is_free = not isinstance(error, BlockingIOError)
        yield is_free
