"""Read and write a file of any format, with the checks that all formats share."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchmonte.files import camera_raw, labels, sidecars
from torchmonte.files.convert import convert
from torchmonte.files.formats import KNOWN, format_named, format_of_content
from torchmonte.files.picture import Extent, Format, NoPicture, Picture, damaged
from torchmonte.storage.atomic import atomic_write

MAX_PIXELS = 4_000_000_000


def measure(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> Extent:
    """The decoded size of a file, from its header alone. Raises as `read` does."""
    return _inspect(Path(path), max_pixels)[1]


def read(
    path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS, any_array: bool = False
) -> Picture:
    """Read an image file, whose content decides the format.

    Raises `ValueError`, starting with the path, if the file is no image, is damaged, or declares
    more than `max_pixels` pixels over all its pages. Complex numbers and an array of one axis are
    an image only with `any_array`.
    """
    path = Path(path)
    format, _ = _inspect(path, max_pixels)
    with _decoding(path, format):
        picture = format.read(path)
        if "sidecars" in format.holds:
            picture = sidecars.attach(picture, path)
    for stack in () if any_array else picture.stacks:
        if stack.colour.dtype.kind == "c":
            raise ValueError(f"{path}: complex numbers are not an image; save their magnitude")
        if stack.is_signal:
            raise ValueError(f"{path}: an array of one axis is not an image; give at least two")
    return labels.with_original(replace(picture, source=path), path)


def read_mask(path: str | os.PathLike[str]) -> np.ndarray:
    """(pages, 1, H, W): True where an image is neither 0, nor NaN, nor a hole of its own."""
    picture = read(path)
    is_set, valid = np.nan_to_num(picture.colour) != 0, picture.stacks[0].valid()
    return np.asarray(np.any(is_set if valid is None else is_set & valid, 1, keepdims=True))


def write(
    picture: Picture,
    path: str | os.PathLike[str],
    format: Format | None = None,
    *,
    overwrite: bool = False,
    guard: Callable[[Path], AbstractContextManager[None]] | None = None,
    goes_along: Callable[[str], bool] | None = None,
) -> tuple[str, ...]:
    """Write a picture atomically, by default in its own format, and tell what was not kept.

    Its sidecars are written beside it. A declared label map is copied byte for byte. `guard` is
    given the finished file, and holds while that is moved into place. `goes_along` says whether a
    file beside the source is written beside `path` too; by default, whether it is there.
    """
    own = format_named(picture.format)
    format = format or own
    picture = convert(picture, format)
    if format.relocate is not None:
        is_there = goes_along or (lambda name: Path(path).with_name(name).exists())
        picture = format.relocate(picture, Path(path), is_there)
    with ExitStack() as guarded, atomic_write(path, overwrite=overwrite) as temporary:
        if picture.original and format is own and labels.is_untouched(picture):
            temporary.write_bytes(picture.original.data)
            notes = [labels.NOTE]
        else:
            notes = [*picture.notes, *(format.write(picture, temporary) or ())]
        if guard is not None:
            guarded.enter_context(guard(temporary))
        # Before the image appears, since a rerun skips every image that exists.
        notes += sidecars.write(picture.sidecars, Path(path), overwrite)
        if "sidecars" in format.holds:
            notes += sidecars.strays(picture.sidecars, Path(path))
    return tuple(dict.fromkeys(notes))


def _inspect(path: Path, max_pixels: int) -> tuple[Format, Extent]:
    format = format_of_content(path)
    if (format is None or format.name == "TIFF") and camera_raw.is_announced(path):
        raise ValueError(f"{path}: {camera_raw.REFUSAL}")
    if format is None:
        found = "is empty" if path.stat().st_size == 0 else "is not in a known image format"
        raise ValueError(f"{path}: the file {found}; save it as {KNOWN}")
    with _decoding(path, format):
        extent = format.measure(path)
    if extent.pixels > max_pixels:
        raise ValueError(
            f"{path}: the header declares {extent.pixels:,} pixels, above the limit of "
            f"{max_pixels:,}; if that is right, raise --max-pixels (max_pixels= in Python)"
        )
    if extent.least_stored > (size := path.stat().st_size):
        cause = f"it declares {extent.pixels:,} pixels, which its {size:,} bytes cannot hold"
        raise ValueError(f"{path}: {damaged(format.name, cause)}")
    if extent.pixels <= 0:
        raise ValueError(f"{path}: the file holds no pixels")
    return format, extent


@contextmanager
def _decoding(path: Path, format: Format) -> Iterator[None]:
    """Turn the many ways in which decoders complain into one."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except NoPicture as reason:
        reason.args, reason.format = (f"{path}: {reason}",), format
        raise
    except NotImplementedError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:
        raise ValueError(f"{path}: {damaged(format.name, error)}") from error
