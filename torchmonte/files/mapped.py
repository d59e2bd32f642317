"""Memory maps that do not grow the process: a page that has been read or written is let go."""

import math
import mmap
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

_BYTES_AT_ONCE, _SECONDS = 2**24, 0.01
_place: ContextVar[tuple[Path, list[Any]] | None] = ContextVar("place", default=None)


def _root(array: Any) -> Any:
    """The array that `numpy.memmap` made, if `array` is a view of one that shares its file."""
    while isinstance(getattr(array, "base", None), np.ndarray):
        array = array.base
    is_mapped = isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap)
    return array if is_mapped and array.filename and array.mode != "c" else None


def let_go(array: Any) -> None:
    """The system keeps the pages in its cache, written ones too, and no longer counts them."""
    if (root := _root(array)) is not None and hasattr(mmap, "MADV_DONTNEED"):
        root.base.madvise(mmap.MADV_DONTNEED)


@contextmanager
def kept_small(arrays: Sequence[Any]) -> Iterator[None]:
    """While code that knows nothing of maps goes through them. The list may grow meanwhile."""

    def watch() -> None:
        while not over.wait(_SECONDS):
            for array in list(arrays):
                let_go(array)

    over = threading.Event()
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()


def copy(target: Any, source: Any) -> None:
    """A few megabytes of either at a time."""
    mapped = target if _root(target) is not None else source
    if _root(mapped) is None or not mapped.size:
        target[...] = source
        return
    spans = [abs(step) * (n - 1) for step, n in zip(mapped.strides, mapped.shape, strict=True)]
    if sum(spans) <= _BYTES_AT_ONCE:
        target[...] = source
        let_go(mapped)
        return
    axis = int(np.argmax(spans))
    for half in slice(mapped.shape[axis] // 2), slice(mapped.shape[axis] // 2, None):
        index = (*[slice(None)] * axis, half)
        copy(target[index], source[index])


def put(array: Any, box: Any, values: np.ndarray) -> None:
    """`array[box] = values`, for any kind of array."""
    if _root(array) is None:
        array[box] = values
    else:
        copy(array[box], values)


def in_file(path: Path, shape: Sequence[int], dtype: Any) -> Any:
    """A map of a bare array, with the values that the file may hold already."""
    size = max(1, math.prod(shape) * np.dtype(dtype).itemsize)
    with path.open("ab") as file:
        if hasattr(os, "posix_fallocate"):  # or a full disk would end the process at a later write
            os.posix_fallocate(file.fileno(), 0, size)
        file.truncate(size)
    return np.memmap(path, dtype, "r+", shape=tuple(shape))


@contextmanager
def on_disk(folder: Path, maps: list[Any]) -> Iterator[None]:
    """Readers keep their pixels in maps, which are added to `maps`, rather than in memory."""
    token = _place.set((folder, maps))
    try:
        yield
    finally:
        _place.reset(token)


def empty(shape: Sequence[int], dtype: Any) -> Any:
    """Room for a reader's pixels."""
    if (place := _place.get()) is None:
        return np.empty(shape, dtype)
    folder, maps = place
    maps.append(in_file(folder / f"input-{len(maps)}.raw", shape, dtype))
    return maps[-1]


def instead(open_map: Callable[[], Any]) -> Any:
    """For a reader whose file holds a bare array: a map of that if one is wanted, or else None."""
    if (place := _place.get()) is None:
        return None
    place[1].append(open_map())
    return place[1][-1]


class Mapped:
    """A view of a memory map, which pickles as its place in the file."""

    def __init__(self, array: Any) -> None:
        self.shape, self._array = array.shape, array

    @staticmethod
    def of(array: Any) -> "Mapped | None":
        return None if _root(array) is None else Mapped(array)

    def __reduce__(self) -> tuple[Any, ...]:
        array, root = self._array, _root(self._array)
        offset = root.offset + array.ctypes.data - root.ctypes.data
        return _Reopened, (str(root.filename), array.shape, array.dtype, offset, array.strides)

    def __getitem__(self, box: Any) -> Any:
        view = self._array[box]
        values = np.empty(view.shape, view.dtype)
        copy(values, view)
        return values


class _Reopened:
    """It opens the file only to read, since a scheduler may have no way to reach it."""

    def __init__(self, path: str, shape: Any, dtype: Any, offset: int, strides: Any) -> None:
        self.path, self.shape, self.dtype, self.layout = path, shape, dtype, (offset, strides)

    def __getitem__(self, box: Any) -> Any:
        file = np.memmap(self.path, np.uint8, "r")
        return Mapped(np.ndarray(self.shape, self.dtype, file, *self.layout))[box]
