"""The arrays of a store that are to be denoised, and how they are chosen."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from torchmonte.files import mapped
from torchmonte.files.picture import NoPicture

#: The attribute that lists the recipes of an array.
RECIPES = "torchmonte"
_LEAST_SIDE, _MOST_LISTED, _VALUES_AT_ONCE = 8, 20, 2**22


class StoredImage(NamedTuple):
    path: str  #: within the store
    array: Any
    names: Sequence[str] | None = None  #: of its axes
    sizes: Sequence[float | None] | None = None  #: of a voxel along each, in micrometres if known
    levels: Sequence[str] = ()  #: the paths of its pyramid's smaller copies
    nodata: float | None = None
    has_unit: bool = False


class Undecided(NoPicture):
    """A store has no image, or does not say which of several arrays is meant."""


def chosen(
    arrays: Mapping[str, Any], declared: Sequence[StoredImage], wanted: Sequence[str]
) -> list[str]:
    """The paths that the user's patterns match, or else all that is declared, or the only image."""
    smaller = {level for image in declared for level in image.levels}
    numeric = {path: a for path, a in arrays.items() if a.dtype.kind in "biufc" and a.shape}
    likely = [image.path for image in declared] or [
        path
        for path, a in numeric.items()
        if sum(n >= _LEAST_SIDE for n in a.shape) >= 2 or not path
    ]
    lines = [
        f"{path} ({' x '.join(map(str, arrays[path].shape))}, {arrays[path].dtype})"
        for path in likely or numeric
    ]
    listing = ", ".join(lines[:_MOST_LISTED]) + f" and {len(lines) - _MOST_LISTED} more" * (
        len(lines) > _MOST_LISTED
    )
    paths: list[str] = []
    for pattern in (pattern.strip("/") for pattern in wanted):
        found = [pattern] * (pattern in numeric and pattern not in smaller)
        found = found or [
            p for p in likely if fnmatchcase(p, pattern) or fnmatchcase(p, f"{pattern}/*")
        ]
        if not found:
            raise ValueError(f"--dataset {pattern} names no image; it has {listing or 'none'}")
        paths += found
    if paths or declared or len(likely) == 1:
        return list(dict.fromkeys(paths or likely))
    if not likely:
        raise Undecided(
            "it holds no image" + f"; --dataset can name one of {listing}" * bool(lines)
        )
    raise Undecided(f"it holds several datasets: {listing}; say which with --dataset NAME")


def nodata_in(attributes: Mapping[str, Any]) -> float | None:
    """As netCDF and xarray declare it."""
    for name in "_FillValue", "missing_value":
        value = np.asarray(attributes.get(name, ""))
        if value.size == 1 and value.dtype.kind in "iuf":
            return value.item() if np.isfinite(value).all() else None
    return None


def slabs(
    shape: Sequence[int], chunks: Sequence[int] | None, most: int = _VALUES_AT_ONCE
) -> Iterator[tuple[slice, ...]]:
    """Boxes of whole chunks that cover an array."""
    sides = list(chunks or [1] * len(shape))
    for axis in reversed(range(len(shape))):
        sides[axis] = max(1, min(shape[axis], sides[axis] * max(1, most // math.prod(sides))))
    starts = (range(0, size, side) for size, side in zip(shape, sides, strict=True))
    for corner in itertools.product(*starts):
        spans = zip(corner, sides, shape, strict=True)
        yield tuple(slice(start, min(start + side, size)) for start, side, size in spans)


def copy(target: Any, source: Any) -> None:
    """From a memory map."""
    for box in slabs(target.shape, getattr(target, "shards", None) or target.chunks):
        target[box] = mapped.Mapped(source)[box]
