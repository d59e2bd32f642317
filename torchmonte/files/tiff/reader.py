"""Read a TIFF file into stacks of like pages."""

import logging
import math
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import (
    COMPRESSION,
    EXTRASAMPLE,
    PHOTOMETRIC,
    PLANARCONFIG,
    SAMPLEFORMAT,
    TIFF,
    TiffFile,
    TiffPage,
)

from torchmonte.files import camera_raw, gdal, mapped, recipes
from torchmonte.files.nodata import Nodata
from torchmonte.files.picture import Extent, Instrument, Picture, Slice, Space, Stack
from torchmonte.files.tiff import pixels, tags
from torchmonte.files.tiff.layout import Directory, Layout, recode
from torchmonte.files.tiff.volumes import array_of, find_axes, stated_spacing

_PADDING = 16
_LOSSLESS = {
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
}
_COREL_ALPHA = 999  # libtiff too takes this extra sample for alpha
_SPACES: dict[int, tuple[Space, int]] = {
    PHOTOMETRIC.MINISWHITE: ("grey", 1),
    PHOTOMETRIC.MINISBLACK: ("grey", 1),
    PHOTOMETRIC.PALETTE: ("grey", 1),
    PHOTOMETRIC.CFA: ("grey", 1),
    PHOTOMETRIC.RGB: ("rgb", 3),
    PHOTOMETRIC.MASK: ("other", 0),
    PHOTOMETRIC.SEPARATED: ("cmyk", 4),
    PHOTOMETRIC.YCBCR: ("other", 3),
    PHOTOMETRIC.CIELAB: ("other", 3),
    PHOTOMETRIC.ICCLAB: ("other", 3),
}

# tifffile complains of these two tags, which are interpreted here.
_HANDLED = re.compile("GDAL_NODATA|not a valid EXTRASAMPLE")
logging.getLogger("tifffile").addFilter(lambda record: not _HANDLED.search(record.getMessage()))


def measure(path: Path) -> Extent:
    with _open(path) as tiff:
        repeats = _repeats(tiff)
        suspects = (
            p for k, p in enumerate(_pages(tiff)) if k < 4 or p.photometric == PHOTOMETRIC.CFA
        )
        if any(map(camera_raw.holds_sensor_data, suspects)):
            raise NotImplementedError(camera_raw.REFUSAL)
        for page in (pages := _pages(tiff)):
            pixels.check_segments(page)
        extents = [
            Extent.of(
                repeats * page.imagedepth * page.imagelength * page.imagewidth,
                page.samplesperpixel,
                page.dtype.itemsize if page.dtype else 1,
            )
            for page in pages
        ]
        least = repeats * sum(map(pixels.least_stored, pages))
    return Extent(sum(e.pixels for e in extents), sum(e.nbytes for e in extents), least)


def read(path: Path) -> Picture:
    notes: list[str] = []
    stacks, directories = [], []
    with _open(path) as tiff:
        pages = _pages(tiff)
        _check_complete(tiff, pages)
        for _, like_pages in groupby(pages, _kind):
            stack, stack_directories = _read_stack(list(like_pages), notes)
            stacks.append(stack)
            directories.append(stack_directories)
        if tiff.is_micromanager:
            notes.append("not kept: Micro-Manager's index, summary and display settings")
        metadata, extras = tags.metadata_of(pages[0])
        stacks = _with_volumes(_with_masks(stacks), tiff)
        layout = Layout({"byteorder": tiff.byteorder, "bigtiff": tiff.is_bigtiff}, directories)
        old = recipes.found_in([tags.history_of(pages[0])])
    picture = Picture("tif", tuple(stacks), metadata, layout, extras, tuple(dict.fromkeys(notes)))
    return replace(picture, old_recipes=old)


def as_slice(path: Path) -> Slice | None:
    with _open(path) as tiff:
        first = tiff.pages.first
        if tiff.pages.is_multipage or _repeats(tiff) > 1 or first.imagedepth > 1 or first.is_mask:
            return None
        pixel = f"{first.dtype} {PHOTOMETRIC(first.photometric).name}"
        return Slice(first.shape, pixel, stated_spacing(tiff))


def _open(path: Path) -> TiffFile:
    # Read as plain pages: tifffile would treat these makers' files specially, or open other files.
    return TiffFile(path, is_lsm=False, is_ndpi=False, is_scanimage=False, is_mmstack=False)


def _pages(tiff: TiffFile) -> list[TiffPage]:
    pages: dict[int, TiffPage] = {}
    for page in tiff.pages:
        if page.offset in pages:  # tifffile would go round for ever
            raise ValueError("its pages lead in a circle")
        pages[page.offset] = page.aspage()
    return list(pages.values())


def _repeats(tiff: TiffFile) -> int:
    """How many pages follow each directory: ImageJ, above 4 GB, writes only the first of them."""
    if not tiff.pages:
        raise ValueError("its first page is missing")
    if len(tiff.pages) == 1 and not tiff.is_ome and tiff.series[0].is_truncated:
        return tiff.series[0].size // tiff.pages.first.size
    return 1


def _check_complete(tiff: TiffFile, pages: list[TiffPage]) -> None:
    """Where a file is cut short, tifffile returns what there is, and zeros for the rest."""
    file = tiff.filehandle
    file.seek(tiff.pages.next_page_offset or 0)
    (next_page,) = struct.unpack(tiff.tiff.offsetformat, file.read(tiff.tiff.offsetsize))
    first, declared = pages[0], (tiff.imagej_metadata or {}).get("images", 0)
    # A page that another program took from a stack may still carry the stack's description.
    goes_on = first.offset < first.dataoffsets[0] < file.size - first.nbytes - _PADDING
    if next_page or (len(pages) == 1 and goes_on and declared > _repeats(tiff)):
        raise ValueError("pages are missing")
    for page in pages:
        segments = zip(page.dataoffsets, page.databytecounts, strict=True)
        if max(map(sum, segments)) > file.size:
            raise ValueError("it ends too early")


def _kind(page: TiffPage) -> tuple[Any, ...]:
    palette = page.colormap.tobytes() if page.colormap is not None else None
    samples = page.shaped, page.dtype, page.bitspersample, page.photometric, page.extrasamples
    return *samples, palette, _nodata_text(page)


def _nodata_text(page: TiffPage) -> str:
    """Writers often state it on the first page alone."""
    text = tags.text_of(page, tags.NODATA) or tags.text_of(page.parent.pages.first, tags.NODATA)
    return "" if page.photometric == PHOTOMETRIC.MASK else text.decode("latin-1")


def _extra_samples(page: TiffPage) -> tuple[int, ...]:
    known = {int(kind): kind for kind in EXTRASAMPLE} | {_COREL_ALPHA: EXTRASAMPLE.UNASSALPHA}
    return tuple(known.get(kind, EXTRASAMPLE.UNSPECIFIED) for kind in page.extrasamples)


def _read_stack(pages: list[TiffPage], notes: list[str]) -> tuple[Stack, list[Directory]]:
    first = pages[0]
    if first.photometric not in _SPACES or first.dtype is None:
        raise NotImplementedError("it holds raw sensor data; export it as a grey or colour image")
    # GDAL's reduced copies share the first page's declarations, and do not always repeat them.
    top = first.parent.pages.first if first.is_reduced and not first.is_mask else first
    xml = tags.text_of(first, tags.GDAL_METADATA) or tags.text_of(top, tags.GDAL_METADATA)
    nodata = gdal.nodata_of(_nodata_text(first), _unpacked(np.zeros(0, first.dtype).real.dtype))
    planes, holes = _read_planes(pages, nodata)
    if nodata and planes.dtype.kind == "c":
        holes, nodata = (planes == nodata.low) | np.isnan(planes), None
    if first.sampleformat == SAMPLEFORMAT.COMPLEXINT:
        notes.append(f"the complex integers are written as {planes.dtype}")
    extras = _extra_samples(first)
    if holes is not None and planes.dtype.kind != "f" and not (nodata or extras):
        notes.append("not kept: LERC's mask; its holes pass for zeros")
    photometric, bits = first.photometric, first.bitspersample
    is_packed = planes.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * planes.itemsize
    white = 2**bits - 1 if is_packed else None
    is_interleaved = first.planarconfig == PLANARCONFIG.CONTIG
    if photometric == PHOTOMETRIC.YCBCR and first.compression in pixels.JPEG and is_interleaved:
        photometric = PHOTOMETRIC.RGB  # the decoder has converted it
    # In microscopy a palette is a lookup table for display, and the indices are the measurement.
    if photometric == PHOTOMETRIC.PALETTE and not (first.parent.is_imagej or first.parent.is_ome):
        holes = nodata.marks(planes[:, :1]) if nodata else None
        planes, photometric, white = _expand_palette(planes, first), PHOTOMETRIC.RGB, None
        notes.append(f"the palette is expanded to {8 * planes.itemsize}-bit RGB")
        if holes is not None and holes.any() and not extras:  # an index marks nothing in RGB
            opacity = np.where(holes, 0, np.iinfo(planes.dtype).max).astype(planes.dtype)
            planes, extras = np.concatenate([planes, opacity], axis=1), (EXTRASAMPLE.UNASSALPHA,)
            notes.append("the holes become transparent")
        nodata = None
    stack = _split_alpha(planes, photometric, extras, white, notes)
    channels = stack.colour.shape[1]
    stack = replace(
        stack,
        nodata=nodata,
        holes=None if holes is None else holes[:, :channels],
        scaling=gdal.scaling_of(xml.decode("latin-1"), channels),
        labels=gdal.declares_categories(xml),
        header=Instrument(is_mosaic=photometric == PHOTOMETRIC.CFA),
    )
    if stack.samples == first.samplesperpixel > 1 and not is_interleaved:
        shape = (len(planes), *planes.shape[1:])[len(planes) == 1 :]
        array = array_of(first, range(len(planes)), shape, "NSYX"[-len(shape) :])
        stack = replace(stack, arrays=(array,))
    stack = _recoded(stack, photometric)
    each = len(planes) // len(pages)
    directories = [_directory(page, each, photometric, extras, white, notes) for page in pages]
    return stack, [replace(directory, dtype=planes.dtype) for directory in directories]


def _unpacked(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype


def _read_planes(
    pages: list[TiffPage], nodata: Nodata | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The stored samples, as (pages, samples, H, W), and the holes that their coding marks."""
    first, holes = pages[0], None
    separate, _, height, width, interleaved = first.shaped
    if _repeats(first.parent) > 1:
        series = first.parent.series[0]
        data = series.asarray(out=mapped.empty(series.shape, series.dtype))
        data = data.reshape(-1, *first.shaped)
    else:
        data = mapped.empty((len(pages), *first.shaped), first.dtype)
        for index, page in enumerate(pages):
            missing = pixels.decode(page, nodata, data[index])
            if missing is not None:
                holes = np.zeros(data.shape, bool) if holes is None else holes
                holes[index] = missing

    def as_planes(array: np.ndarray) -> np.ndarray:
        return array.transpose(0, 2, 1, 5, 3, 4).reshape(-1, separate * interleaved, height, width)

    planes = as_planes(data).astype(_unpacked(data.dtype), copy=False)
    return planes, None if holes is None else as_planes(holes)


def _recoded(stack: Stack, photometric: int) -> Stack:
    colour = recode(stack.colour, photometric, stack.peak)
    if colour is stack.colour or stack.nodata is None:
        return replace(stack, colour=colour)
    if photometric == PHOTOMETRIC.MINISWHITE:
        return replace(
            stack, colour=colour, nodata=Nodata.of(stack.peak - stack.nodata.low, colour.dtype)
        )
    return replace(stack, colour=colour, nodata=None, holes=stack.nodata.marks(stack.colour))


def _with_masks(stacks: list[Stack]) -> list[Stack]:
    """A mask page marks the holes of the nearest earlier page of its size."""
    stacks = list(stacks)
    for position, mask in enumerate(stacks):
        if mask.colour.size or mask.alpha is None:
            continue
        for index in reversed(range(position)):
            image = stacks[index]
            if image.colour.size and image.colour.shape[2:] == mask.alpha.shape[2:]:
                valid = image.valid()
                holes = np.zeros(image.colour.shape, bool) if valid is None else ~valid
                is_per_band = mask.alpha.shape[1] == holes.shape[1]
                holes[-1] |= (mask.alpha[0] if is_per_band else mask.alpha[0, 0]) == 0
                stacks[index] = replace(image, holes=holes)
                break
    return stacks


def _expand_palette(planes: np.ndarray, page: TiffPage) -> np.ndarray:
    table = np.asarray(page.colormap)
    if planes.dtype == np.uint8:  # 8-bit colours are stored times 257, times 256, or as they are
        if table.max() < 256:
            table = table.astype(np.uint8)
        elif not (table % 257).any() or not (table % 256).any():
            table = (table >> 8).astype(np.uint8)
    colour = np.moveaxis(table[:, planes[:, 0]], 0, 1)
    extra = planes[:, 1:] * (np.iinfo(table.dtype).max / (2**page.bitspersample - 1))
    return np.concatenate([colour, np.rint(extra).astype(table.dtype)], axis=1)


def _split_alpha(
    planes: np.ndarray,
    photometric: int,
    extras: tuple[int, ...],
    white: int | None,
    notes: list[str],
) -> Stack:
    space, channels = _SPACES[photometric]
    samples = planes.shape[1]
    if photometric == PHOTOMETRIC.MINISBLACK and (extras or samples > 2):
        # The bands of a multispectral image are extra samples of no stated kind.
        alphas = [index for index, kind in enumerate(extras) if kind != EXTRASAMPLE.UNSPECIFIED]
        channels = samples - len(extras) + alphas[0] if alphas else samples
        space = "grey" if channels == 1 else "other"
    elif photometric == PHOTOMETRIC.SEPARATED and samples - len(extras) != channels:
        space, channels = "other", samples - len(extras)
    if samples > channels and EXTRASAMPLE.UNSPECIFIED in extras[channels - samples :]:
        notes.append("extra channels are copied, not denoised")
    alpha = planes[:, channels:] if samples > channels else None
    return Stack(planes[:, :channels], alpha, space, white, EXTRASAMPLE.ASSOCALPHA in extras)


def _directory(
    page: TiffPage,
    planes: int,
    photometric: int,
    extras: tuple[int, ...],
    white: int | None,
    notes: list[str],
) -> Directory:
    compression = page.compression
    if compression not in _LOSSLESS or compression not in TIFF.COMPRESSORS:
        notes.append(f"{COMPRESSION(compression).name} compression is replaced by lossless Deflate")
        compression = COMPRESSION.ADOBE_DEFLATE
    if white and white > 1 and compression != COMPRESSION.NONE:
        notes.append(f"{page.bitspersample}-bit pages are written without compression")
        compression = COMPRESSION.NONE
    if page.subifds:
        notes.append("not kept: the reduced copies of a pyramid, or other sub-images")
    options = {
        "photometric": photometric,
        "planarconfig": page.planarconfig,
        "extrasamples": extras or None,
        "compression": compression,
        "predictor": page.predictor != 1 and compression != COMPRESSION.NONE and not white,
        "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
        "colormap": page.colormap if photometric != PHOTOMETRIC.RGB else None,
        "truncate": _repeats(page.parent) > 1 and not page.is_stk,
        **tags.resolution_options(page),
    }
    copied = tags.copy_tags(page, photometric == PHOTOMETRIC.YCBCR, notes)
    if page.is_shaped and page.photometric == PHOTOMETRIC.PALETTE:  # it states the old shape
        copied = [tag for tag in copied if tag[0] != tags.DESCRIPTION]
    if photometric != page.photometric == PHOTOMETRIC.PALETTE:
        copied = [tag for tag in copied if tag[0] != tags.NODATA]
    return Directory(planes, copied, options, tags.read_exif(page))


def _with_volumes(stacks: list[Stack], tiff: TiffFile) -> list[Stack]:
    volumes, arrays = find_axes(tiff, sum(len(stack.colour) for stack in stacks))
    arranged, start = [], 0
    for stack in stacks:
        count, _, *plane = stack.colour.shape
        own = _covering(arrays, start, count)
        # A palette that was expanded has other samples than the file describes.
        fits = sum(math.prod(a.shape) for a in own) == count * stack.samples * math.prod(plane)
        own = own if fits else stack.arrays
        arranged.append(replace(stack, volumes=_covering(volumes, start, count), arrays=own))
        start += count
    return arranged


def _covering(groups: Sequence[Any], start: int, count: int) -> tuple[Any, ...]:
    """The volumes or arrays within a stack, by its own page numbers, if they hold all its pages."""
    own = tuple(
        group._replace(pages=tuple(page - start for page in group.pages))
        for group in groups
        if all(start <= page < start + count for page in group.pages)
    )
    return own if sum(len(group.pages) for group in own) == count else ()
