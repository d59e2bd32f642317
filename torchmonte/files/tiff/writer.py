"""Write stacks as a TIFF file, laid out as their source was if that was one."""

import io
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import (
    COMPRESSION,
    DATATYPE,
    EXTRASAMPLE,
    PHOTOMETRIC,
    PLANARCONFIG,
    OmeXml,
    TiffWriter,
)

from torchmonte.files.picture import Picture, Stack
from torchmonte.files.tiff import tags
from torchmonte.files.tiff.layout import Directory, Layout, recode
from torchmonte.files.tiff.retyping import OME_LACKS, restated

# Compression can enlarge noise by half, and classic TIFF ends at 4 GiB.
_BIGTIFF_FROM = 2**31


class _CheckedFile(io.BufferedWriter):
    """Keeps tifffile from `ndarray.tofile`, which on a full disk can lose the end unnoticed."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def write(picture: Picture, path: Path) -> list[str]:
    notes: list[str] = []
    layout = _with_recipes(picture.native or _new_layout(picture, notes), picture.new_recipes)
    nbytes = sum(s.colour.nbytes + getattr(s.alpha, "nbytes", 0) for s in picture.stacks)
    options = {"ome": False, **layout.options}
    # ImageJ reads no BigTIFF; it gets round the limit by leaving directories out.
    if nbytes > _BIGTIFF_FROM and not _is_one_raw_block(layout, nbytes):
        options["bigtiff"] = True
    with _CheckedFile(io.FileIO(path, "w")) as file, TiffWriter(file, **options) as tiff:
        for stack, directories in zip(picture.stacks, layout.directories, strict=True):
            directories = [restated(directory, stack, notes) for directory in directories]
            if picture.is_filled and stack.nodata is None:
                directories = [_without_nodata(directory) for directory in directories]
            white = None if stack.colour.dtype.kind == "f" else stack.white
            stored = recode(stack.colour, directories[0].options["photometric"], stack.peak)
            pixels, start = replace(stack, colour=stored).pixels(), 0
            for directory, shared in _merged(directories):
                pages = pixels[start : start + directory.planes]
                _write_pages(tiff, pages, white, directory, shared)
                start += directory.planes
    return notes


def _without_nodata(directory: Directory) -> Directory:
    return replace(directory, tags=[tag for tag in directory.tags if tag[0] != tags.NODATA])


def _with_recipes(layout: Layout, recipes: tuple[str, ...]) -> Layout:
    """On the first page, and on those that repeat its history, so that like pages stay alike."""
    first = layout.directories[0][0]
    old = next((tag for tag in first.tags if tag[0] == tags.HISTORY), None)
    earlier = [old[3].rstrip(b"\0")] if old and isinstance(old[3], bytes) else []
    new = tags.HISTORY, DATATYPE.ASCII, 0, b"\n".join([*earlier, *map(str.encode, recipes)])

    def marked(page: Directory) -> Directory:
        if not recipes or (page is not first and old not in page.tags):
            return page
        return replace(page, tags=[*(tag for tag in page.tags if tag != old), new])

    return replace(layout, directories=[list(map(marked, pages)) for pages in layout.directories])


def _is_one_raw_block(layout: Layout, nbytes: int) -> bool:
    options = layout.directories[0][0].options
    fits = options["compression"] == COMPRESSION.NONE and nbytes < 2**32 - 2**26
    return fits or bool(options.get("truncate"))


def _merged(directories: list[Directory]) -> list[tuple[Directory, set[int]]]:
    """The directories to write, each with the codes of the tags that its later pages repeat.

    Pages that add nothing to the first are written in one piece, as ImageJ and memory maps need.
    """
    first, *rest = directories
    is_mosaic = first.options["photometric"] == PHOTOMETRIC.CFA  # tifffile writes those singly
    if (
        rest
        and not is_mosaic
        and all(
            not later.exif
            and later.tags == rest[0].tags
            and all(tag in first.tags for tag in later.tags)
            and all(_same(value, first.options.get(name)) for name, value in later.options.items())
            for later in rest
        )
    ):
        planes = sum(directory.planes for directory in directories)
        return [(replace(first, planes=planes), {tag[0] for tag in rest[0].tags})]
    return [(directory, set()) for directory in directories]


def _same(a: Any, b: Any) -> bool:
    return np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b


def _write_pages(
    tiff: TiffWriter, pixels: np.ndarray, white: int | None, directory: Directory, shared: set[int]
) -> None:
    options = {"software": False, "metadata": None, "maxworkers": 1, **directory.options}
    if options["photometric"] == PHOTOMETRIC.CFA:
        pixels = pixels.squeeze(0)
    if pixels.shape[-1] == 1:
        pixels, options["planarconfig"] = pixels[..., 0], None
    elif options["planarconfig"] == PLANARCONFIG.SEPARATE:
        pixels = np.moveaxis(pixels, -1, 1)
    if pixels.dtype.kind != "f" and pixels.itemsize >= 8:
        options["predictor"] = False  # tifffile writes none for these, and few programs read one
    if white == 1:
        pixels = pixels.astype(bool)
    elif white:
        options["bitspersample"] = white.bit_length()
    extratags = [(*tag, tag[0] not in shared) for tag in directory.tags]
    data: Any = pixels
    is_raw = options["compression"] == COMPRESSION.NONE and not (white or options.get("tile"))
    if is_raw and isinstance(pixels, np.memmap):  # tifffile would copy all of it at once
        stored = pixels.dtype.newbyteorder(tiff.tiff.byteorder)
        rows = (pixels[row] for row in np.ndindex(pixels.shape[: 1 if len(pixels) > 8 else 2]))
        data = (row.astype(stored, copy=False).tobytes() for row in rows)
        options |= {"shape": pixels.shape, "dtype": pixels.dtype}
    try:
        tiff.write(data, extratags=extratags + tags.write_exif(tiff, directory.exif), **options)
    except NotImplementedError as error:
        raise ValueError(
            f"this release of imagecodecs cannot write such a TIFF ({error}); upgrade it, which "
            "needs Python 3.11, or choose another format"
        ) from error


def _new_layout(picture: Picture, notes: list[str]) -> Layout:
    return Layout({}, [[_new_directory(stack, picture, notes)] for stack in picture.stacks])


def _new_directory(stack: Stack, picture: Picture, notes: list[str]) -> Directory:
    photometric = {"rgb": PHOTOMETRIC.RGB, "cmyk": PHOTOMETRIC.SEPARATED}
    options: dict[str, Any] = {
        "photometric": photometric.get(stack.space, PHOTOMETRIC.MINISBLACK),
        "planarconfig": PLANARCONFIG.CONTIG,
        "compression": COMPRESSION.ADOBE_DEFLATE,
    }
    if stack.alpha is not None:
        bands = stack.colour.shape[1] - 1 if stack.space == "other" else 0
        further = stack.alpha.shape[1] - 1
        plain = [EXTRASAMPLE.UNSPECIFIED]
        options["extrasamples"] = plain * bands + [EXTRASAMPLE.UNASSALPHA] + plain * further
    if picture.metadata.dpi:
        options |= {"resolution": picture.metadata.dpi, "resolutionunit": "inch"}
    if description := _ome_description(stack, notes):
        options["description"] = description
    copied, exif = tags.tags_of(picture.metadata)
    copied += tags.nodata_tags(stack)
    return Directory(len(stack.colour), copied, options, exif)


def _ome_description(stack: Stack, notes: list[str]) -> bytes | None:
    """OME-XML that states the voxel size, if there is one."""
    if not stack.volumes or not (spacing := stack.volumes[0].spacing):
        return None
    if stack.colour.dtype.name in OME_LACKS:
        notes.append(f"not kept: the voxel spacing, as OME-TIFF has no {stack.colour.dtype}")
        return None
    pages, channels, height, width = stack.colour.shape
    samples = channels + (stack.alpha is not None)
    sizes: dict[str, Any] = {}
    for axis, size in zip("ZYX", spacing, strict=True):
        sizes |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": "mm"}
    ome = OmeXml(UUID=str(uuid.UUID(int=0)))  # a fresh one would make equal runs differ
    shape = (pages, height, width, samples)
    ome.addimage(stack.colour.dtype, shape, (pages, 1, 1, *shape[1:]), axes="ZYXS", **sizes)
    return ome.tostring(declaration=True).encode()
