"""What every reader returns and every writer takes."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from torchmonte.files.nodata import Nodata

Space = Literal["grey", "rgb", "cmyk", "other"]
#: The greatest ratio of Deflate, whose longest match of 258 bytes takes two bits.
DEFLATE_RATIO = 1032
#: That of Huffman-coded JPEG: a bit for each 8×8 block of one channel, of up to four of two bytes.
JPEG_RATIO = 8 * 64 * 4 * 2


class NoPicture(ValueError):
    """The file is whole, and holds nothing to denoise. An index is wrong once it is copied."""

    format: "Format | None" = None

    def __init__(self, reason: str, may_be_copied: bool = True) -> None:
        super().__init__(reason)
        self.may_be_copied = may_be_copied


def damaged(format: str, cause: BaseException | str) -> str:
    """The message for a file that cannot be decoded, in one line."""
    line = str(cause).partition("\n")[0] or type(cause).__name__
    return f"damaged or incomplete {format} file ({line}); restore it or save it again"


class Extent(NamedTuple):
    """How large a file will be once decoded, going by its header.

    `least_stored` is the fewest bytes in which its coding could hold that much.
    """

    pixels: int
    nbytes: int
    least_stored: float = 0

    @classmethod
    def of(cls, pixels: int, channels: int, itemsize: int, shrinks: float = math.inf) -> "Extent":
        """`shrinks` is the greatest ratio that the file's coding can reach."""
        nbytes = pixels * channels * itemsize
        # Channels beyond four count as further pixels, or they would be a way round the limit.
        return cls(pixels * max(1, -(-channels // 4)), nbytes, nbytes / shrinks)


class Volume(NamedTuple):
    """The pages of a stack that are the slices of one volume, and its (z, y, x) voxel size.

    The size is in millimetres where the file names a unit.
    """

    pages: tuple[int, ...]
    spacing: tuple[float, ...] | None = None


class Array(NamedTuple):
    """Pages of a stack as one array, with a letter for each axis and the (z, y, x) voxel size.

    The letters are those of `denoise`, with N where the file does not say, and S for the samples
    of a pixel. `shape` is in the stored order, of which nibabel gives the reverse.
    """

    pages: Sequence[int]
    shape: tuple[int, ...]
    letters: str
    spacing: tuple[float, ...] | None = None
    is_planar: bool = False  #: whether a page holds one sample after the other
    is_reversed: bool = False

    @classmethod
    def of(cls, stack: "Stack", pages: Any, letters: str, spacing: Any = None) -> "Array":
        """For a grid of page numbers, with a letter for each of its axes."""
        shape = (*np.shape(pages), *stack.colour.shape[2:], stack.samples)
        count = len(shape) - (stack.samples == 1)
        return cls(np.ravel(pages).tolist(), shape[:count], f"{letters}YXS"[:count], spacing)

    @classmethod
    def plain(cls, stack: "Stack", letter: str = "N", spacing: Any = None) -> "Array":
        """All pages in a row, as `Stack.squeezed` has them."""
        pages = np.arange(len(stack.colour)).squeeze()
        return cls.of(stack, pages, letter * pages.ndim, spacing)


class Slice(NamedTuple):
    """What the header of a file with a single picture says of the volume that it may be part of."""

    shape: tuple[int, ...]  #: as the usual reader gives it
    pixel: str  #: its type, in the format's own terms
    spacing: tuple[float, ...] | None = None
    series: Hashable = None  #: equal for slices that belong together; None leaves that to the name
    number: tuple[int, ...] = (0,)
    height: float | None = None  #: along its normal
    contrast: Hashable = None  #: differs between the directions or echoes of a scan


class Scaling(NamedTuple):
    """Real values are stored ones times `slope`, plus `intercept`. Both broadcast over a stack."""

    slope: Any
    intercept: Any

    @classmethod
    def of(cls, slope: Any, intercept: Any) -> "Scaling | None":
        """The scaling, or None if it changes nothing."""
        return cls(slope, intercept) if np.any(slope != 1) or np.any(intercept != 0) else None


class Instrument(NamedTuple):
    """What a header says of the device that took the picture."""

    modality: str = ""  #: as DICOM names it, such as "CT", "US" or "MR"
    gain: float | None = None  #: in electrons per stored level
    is_mosaic: bool = False  #: whether the pixels lie under a 2×2 pattern of colour filters


@dataclass(frozen=True)
class Stack:
    """Pages of one shape and type.

    `colour` is (pages, C, H, W). `alpha`, (pages, A, H, W), holds what is not to be denoised.
    `white` is the largest level, where that is below the dtype's: 15 in a 4-bit file, and 255
    in floats that were made from bytes. `limits` bound measurements that use only some bits.
    `volumes` is empty if the file does not say how its pages are arranged in space.
    Holes are marked by the values `nodata`, or by `holes`, which broadcasts to `colour`.
    `labels` is set if the file says that its values name classes.
    `space` is only a guess from the shape unless `declares_space`, and likewise `volumes`.
    `arrays` are the pages as their field's usual reader gives them, unless that is `Array.plain`.
    `series` arranges them otherwise, where the file says more than that reader shows.
    """

    colour: np.ndarray
    alpha: np.ndarray | None = None
    space: Space = "grey"
    white: int | None = None
    premultiplied: bool = False
    volumes: tuple[Volume, ...] = ()
    nodata: Nodata | None = None
    holes: np.ndarray | None = None
    limits: tuple[int, int] | None = None
    scaling: Scaling | None = None
    labels: bool = False
    declares_space: bool = True
    declares_volumes: bool = True
    header: Instrument = Instrument()
    arrays: tuple[Array, ...] = ()
    series: tuple[Array, ...] = ()

    @classmethod
    def of_pixels(cls, pixels: np.ndarray, space: Space | None = None, **fields: Any) -> "Stack":
        """Split (pages, H, W) or (pages, H, W, samples) into colour and alpha."""
        planes = pixels[:, None] if pixels.ndim == 3 else np.moveaxis(pixels, -1, 1)
        planes = planes.astype(planes.dtype.newbyteorder("="), copy=False)
        samples = planes.shape[1]
        space = space or ("grey" if samples < 3 else "rgb")
        channels = {"grey": 1, "rgb": 3, "cmyk": 4, "other": samples}[space]
        alpha = planes[:, channels:] if samples > channels else None
        return cls(planes[:, :channels], alpha, space, **fields)

    def pixels(self) -> np.ndarray:
        """Colour and alpha together, as a contiguous (pages, H, W, samples) array."""
        stored = np.moveaxis(self.colour, 1, -1)
        if self.alpha is None and isinstance(stored, np.memmap) and stored.flags.c_contiguous:
            return stored
        parts = [self.colour] if self.alpha is None else [self.colour, self.alpha]
        planes = [part[:, index] for part in parts for index in range(part.shape[1])]
        pixels = np.empty((*planes[0].shape, len(planes)), self.colour.dtype)
        return np.stack(planes, axis=-1, out=pixels)

    def squeezed(self) -> np.ndarray:
        """`pixels` without the axis of a single page or a single sample, as `imread` gives them."""
        pixels = self.pixels()
        return pixels.squeeze(tuple(axis for axis in (0, 3) if pixels.shape[axis] == 1))

    @property
    def is_signal(self) -> bool:
        """Whether it is a bare array of one axis."""
        return not self.declares_space and any(array.letters == "X" for array in self.arrays)

    @property
    def samples(self) -> int:
        return int(self.colour.shape[1] + (0 if self.alpha is None else self.alpha.shape[1]))

    @property
    def peak(self) -> float:
        """The level of white: the largest that an integer file can hold, and 1 for floats."""
        if self.colour.dtype.kind in "fc":
            return float(self.white or 1)
        return self.white or int(np.iinfo(self.colour.dtype).max)

    def valid(self) -> np.ndarray | None:
        """True where `colour` holds data, or None if the file declares no holes."""
        if self.nodata is None and self.holes is None:
            return None
        holes = self.nodata.marks(self.colour) if self.nodata else np.isnan(self.colour)
        return ~(holes if self.holes is None else holes | self.holes)

    def with_colour(self, colour: np.ndarray) -> "Stack":
        """The stack with new colour planes, limited to the levels that the file can hold.

        Holes keep their old values, and no other pixel takes a value that marks a hole.
        """
        if self.white is not None and self.colour.dtype.kind != "f":
            colour = np.minimum(colour, self.white)
        if self.limits is not None:
            colour = np.clip(colour, *self.limits)
        if self.premultiplied and self.alpha is not None:
            colour = np.minimum(colour, np.maximum(self.alpha[:, :1], self.colour))
        if self.nodata is not None:
            colour = self.nodata.avoided(colour, self.colour)
        if (valid := self.valid()) is not None:
            colour = np.where(valid, colour, self.colour)
        return replace(self, colour=colour)

    def rescaled(self, dtype: type[np.unsignedinteger]) -> "Stack":
        """The stack with its levels stretched over the whole range of `dtype`."""
        top = np.iinfo(dtype).max
        return self.mapped(
            lambda planes: np.rint(planes * np.float64(top / self.peak)).clip(0, top).astype(dtype),
            white=None,
        )

    def mapped(self, change: Callable[[np.ndarray], np.ndarray], **fields: Any) -> "Stack":
        """The stack with `change` applied to colour and alpha alike."""
        alpha = None if self.alpha is None else change(self.alpha)
        return replace(self, colour=change(self.colour), alpha=alpha, **fields)


@dataclass(frozen=True)
class Metadata:
    """What can pass from one format to another. `exif` starts at its TIFF header."""

    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None


class Sidecar(NamedTuple):
    """A file that belongs beside an image, and the pattern that makes its name from the image's."""

    pattern: str
    data: bytes


class Original(NamedTuple):
    """A file's bytes, and the colour planes of each stack that they hold."""

    data: bytes
    colours: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Picture:
    """A file's pixels, as stored (EXIF orientation is not applied), and all that surrounds them.

    `native` is what only the writer of `format` understands, and `extras` names it for the
    user, who loses it in another format. `notes` tell what is lost even in this one.
    `dtype` is the type that the user asked for, if any. `original` is kept for label maps.
    `recipe` names the settings that made the pixels: DICOM gives each recipe a series of its own.
    `old_recipes` are those that the file came with, and `new_recipes` those for the writer to add.
    `source` is the file that was read, by whose name it may refer to itself.
    If it `is_filled`, a stack without `nodata` no longer has the value that `native` declares.
    """

    format: str
    stacks: tuple[Stack, ...]
    metadata: Metadata = field(default_factory=Metadata)
    native: Any = None
    extras: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    sidecars: tuple[Sidecar, ...] = ()
    dtype: np.dtype | None = None
    original: Original | None = None
    recipe: str = ""
    source: Path | None = None
    old_recipes: tuple[str, ...] = ()
    new_recipes: tuple[str, ...] = ()
    is_filled: bool = False

    @property
    def colour(self) -> np.ndarray:
        """The colour planes without alpha, as (pages, C, H, W) in the file's own levels."""
        if len(self.stacks) > 1:
            raise ValueError("the pages differ in size or type; save each as a file of its own")
        return self.stacks[0].colour

    @property
    def peak(self) -> float:
        """The level of white in `colour`."""
        return self.stacks[0].peak


@dataclass(frozen=True)
class Format:
    """A file format: how to recognise, read and write it, and what it can hold."""

    name: str
    suffixes: tuple[str, ...]
    recognise: Callable[[bytes], bool]
    measure: Callable[[Path], Extent]
    read: Callable[[Path], Picture]
    write: Callable[[Picture, Path], Sequence[str] | None]  # may return further notes
    bits: int | None = None  # of a format for pictures; None in one for measurements
    # Fields of Metadata, and "alpha", "pages", "channels" (any number), "cmyk", "spacing",
    # "nodata" and "sidecars".
    holds: frozenset[str] = frozenset()
    dtypes: tuple[str, ...] | None = None  # for measurements, the preferred first; None: any
    # A weaker test than `recognise`, for files that also have one of the suffixes.
    resembles: Callable[[bytes], bool] | None = None
    holds_recipes: bool = True
    needs_own_header: bool = False  # then it cannot be made from another format
    # Makes true at a new path what a picture says of its own name and of the files beside it.
    relocate: Callable[[Picture, Path, Callable[[str], bool]], Picture] | None = None
    # From the header alone, if the format's files can be slices of a volume, and this one is.
    as_slice: Callable[[Path], Slice | None] | None = None

    def takes(self, dtype: np.dtype) -> bool:
        """Whether the format stores `dtype` as it is."""
        if self.bits:
            return dtype.kind == "u" and 8 * dtype.itemsize <= self.bits
        return self.dtypes is None or dtype.name in self.dtypes
