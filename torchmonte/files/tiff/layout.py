"""How a TIFF file is laid out: what the reader records for the writer."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

Tag = tuple[int, int, int, Any]  # code, type, count, value


@dataclass(frozen=True)
class Directory:
    """The tags of one page, or of `planes` pages of which only the first has any."""

    planes: int
    tags: list[Tag]
    options: dict[str, Any]  # for `TiffWriter.write`
    exif: dict[int, dict[int, Any]] = field(default_factory=dict)  # by the tag that points there
    dtype: np.dtype | None = None  # of the pixels that the tags describe


@dataclass(frozen=True)
class Layout:
    """A file's options for `TiffWriter`, and the directories of each of its stacks."""

    options: dict[str, Any]
    directories: list[list[Directory]]


def recode(colour: np.ndarray, photometric: int, peak: float) -> np.ndarray:
    """Pass between stored values and values in which more is brighter, in either direction."""
    if colour.dtype.kind != "u":
        return colour
    if photometric == PHOTOMETRIC.MINISWHITE:
        return colour.dtype.type(peak) - colour
    if photometric == PHOTOMETRIC.CIELAB:  # a* and b* are signed, whatever the sample format says
        sign = (int(peak) + 1) // 2
        return colour ^ np.array([0, sign, sign][: colour.shape[1]], colour.dtype)[:, None, None]
    return colour
