"""NumPy's .npy, never through pickle.

A last axis of up to four values, after at least two others, is taken for channels. The two axes
before it are rows and columns, and all earlier axes are pages. An array of one axis is a row.
"""

import math
from pathlib import Path

import numpy as np

from torchmonte.files import mapped
from torchmonte.files.picture import Array, Extent, Format, Picture, Space, Stack, Volume

_MOST_CHANNELS = 4
SPACES: dict[int, Space] = {1: "grey", 3: "rgb"}


def measure(path: Path) -> Extent:
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    _check(shape, dtype)
    channels = shape[-1] if _has_channels(shape) else 1
    return Extent.of(math.prod(shape) // max(1, channels), channels, dtype.itemsize, shrinks=1)


def read(path: Path) -> Picture:
    array = mapped.instead(lambda: np.load(path, "r", allow_pickle=False))
    return picture_of(np.load(path, allow_pickle=False) if array is None else array)


def picture_of(array: np.ndarray) -> Picture:
    _check(array.shape, array.dtype)
    pixels = array if _has_channels(array.shape) else array[..., None]
    *grid, height, width, channels = pixels.shape if array.ndim > 1 else (1, *pixels.shape)
    letters = ("YXS" if _has_channels(array.shape) else "YX")[-array.ndim :].rjust(array.ndim, "N")
    is_mask = array.dtype == bool
    stack = Stack.of_pixels(
        pixels.reshape(-1, height, width, channels).astype(
            np.uint8 if is_mask else array.dtype, copy=False
        ),
        SPACES.get(channels, "other"),
        white=1 if is_mask else None,
        volumes=consecutive_volumes(math.prod(grid), grid[-1] if grid else 1),
        declares_space=False,
        arrays=(Array(range(math.prod(grid)), array.shape, letters),),
    )
    return Picture("npy", (stack,), native=(array.shape, array.dtype))


def array_of(picture: Picture) -> np.ndarray:
    """The pixels in the shape they came in, or else as ([pages,] H, W[, samples])."""
    if picture.format != "npy" or picture.native is None:
        return picture.stacks[0].squeezed()
    shape, dtype = picture.native
    (stack,) = picture.stacks
    if picture.dtype is not None and picture.dtype != dtype.newbyteorder("="):
        dtype = picture.dtype
    return stack.pixels().reshape(shape).astype(dtype, copy=False)


def write(picture: Picture, path: Path) -> None:
    array = array_of(picture)
    with path.open("wb") as file:
        # Not `np.save`, which on a full disk can lose the end of the file unnoticed.
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        file.write(array.data)


def consecutive_volumes(
    pages: int, depth: int, spacing: tuple[float, ...] | None = None
) -> tuple[Volume, ...]:
    """Pages taken `depth` at a time."""
    return tuple(Volume(tuple(range(at, at + depth)), spacing) for at in range(0, pages, depth))


def _check(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "biufc" or not shape:
        raise NotImplementedError(
            f"an array of {dtype} with shape {shape} is not an image; "
            "give numbers along at least one axis"
        )


def _has_channels(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] <= _MOST_CHANNELS


FORMAT = Format(
    "NumPy",
    (".npy",),
    lambda head: head.startswith(b"\x93NUMPY"),
    measure,
    read,
    write,
    holds=frozenset({"alpha", "pages", "channels"}),
    holds_recipes=False,
)
