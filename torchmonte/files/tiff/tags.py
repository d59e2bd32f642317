"""Carry TIFF tags to another TIFF file, and to and from the metadata of other formats."""

import struct
from typing import Any

import numpy as np
from PIL import ExifTags, Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import DATATYPE, RESUNIT, TIFF, TiffPage, TiffTag, TiffWriter

from torchmonte.files import gdal, recipes
from torchmonte.files.picture import Metadata, Stack
from torchmonte.files.pillow import EXIF_PREFIX
from torchmonte.files.tiff.layout import Tag

DESCRIPTION, GDAL_METADATA, NODATA = 270, 42112, 42113
#: TIFF/EP's record of what was done. The description belongs to ImageJ, OME or the user.
HISTORY = 37395

_XMP, _ICC, _RESOLUTIONS, _RESOLUTION_UNIT = 700, 34675, (282, 283), 296
_EXIF_POINTERS = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
# What EXIF calls the image's own: description, make, model, orientation, software, date,
# artist and copyright.
_DESCRIPTIVE = (DESCRIPTION, 271, 272, 274, 305, 306, 315, 33432)
# Set anew by the writer, or about the old compression: resolution, free space, fax options,
# colour map, JPEG tables, chroma subsampling and LERC's parameters.
_CODING = {*_RESOLUTIONS, _RESOLUTION_UNIT, 288, 289, 292, 293, 320, 347, *range(512, 522), 530}
_CODING |= {50674}
_MINIMA, _MAXIMA = (280, 340), (281, 341)
# Bits per sample, strips, colour map, tiles, extra samples, sample format and JPEG tables.
_DECODING = {258, 273, 279, 320, 324, 325, 338, 339, 347}
_YCBCR = {529, 531, 532}
# These point at places in the old file: MetaMorph, Zeiss LSM, FluoView and Olympus SIS.
_WITH_OFFSETS = {33560, 33628, 33629, 33630, 33631, 34361, 34412}
_NO_STATISTICS = "not kept: the statistics of the old pixels"
_DOTS_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}


def copy_tags(page: TiffPage, keeps_ycbcr: bool, notes: list[str]) -> list[Tag]:
    """The tags of a page that hold for new pixels of the same kind."""
    skipped = TIFF.TAG_FILTERED | _CODING | (set() if keeps_ycbcr else _YCBCR)
    _check_all_were_read(page, notes)
    tags = []
    for tag in page.tags:
        if tag.code in skipped:
            continue
        if tag.code in _WITH_OFFSETS or tag.dtype in (DATATYPE.IFD, DATATYPE.IFD8):
            notes.append(f"not kept: the TIFF tag {tag.name}")
        elif _is_statistic(tag):
            notes.append(_NO_STATISTICS)
        elif tag.code == GDAL_METADATA:
            xml = gdal.without_coding(_stored_value(tag))
            if (fresh := gdal.without_statistics(xml)) != xml:
                notes.append(_NO_STATISTICS)
            tags.append((tag.code, int(tag.dtype), len(fresh), fresh))
        else:
            tags.append((tag.code, int(tag.dtype), tag.count, _stored_value(tag)))
    return tags


def text_of(page: TiffPage, code: int) -> bytes:
    return _stored_value(page.tags[code]) if code in page.tags else b""


def history_of(page: TiffPage) -> bytes:
    return text if isinstance(text := text_of(page, HISTORY), bytes) else b""


def nodata_tags(stack: Stack) -> list[Tag]:
    return [(NODATA, DATATYPE.ASCII, 0, repr(stack.nodata.low).encode())] if stack.nodata else []


def resolution_options(page: TiffPage) -> dict[str, Any]:
    x, y = (page.tags.valueof(code) for code in _RESOLUTIONS)
    if not (isinstance(x, tuple) and isinstance(y, tuple) and x[1] and y[1]):
        return {}
    return {"resolution": (x[:2], y[:2]), "resolutionunit": page.resolutionunit}


def read_exif(page: TiffPage) -> dict[int, dict[int, Any]]:
    """The EXIF and GPS directories of a page."""
    tiff, directories = page.parent, {}
    for pointer in _EXIF_POINTERS:
        if pointer in page.tags:
            directory = _new_directory(tiff.byteorder, tiff.is_bigtiff, pointer)
            tiff.filehandle.seek(page.tags[pointer].valueoffset)
            directory.load(tiff.filehandle)  # type: ignore[arg-type]
            directories[int(pointer)] = dict(directory)
    return directories


def write_exif(tiff: TiffWriter, directories: dict[int, dict[int, Any]]) -> list[tuple[Any, ...]]:
    """Append EXIF directories, which tifffile cannot write, and return tags that point to them."""
    file, is_big = tiff.filehandle, tiff.tiff.is_bigtiff
    pointers = []
    for pointer, entries in directories.items():
        directory = _new_directory(tiff.tiff.byteorder, is_big, pointer)
        directory.update(entries)
        directory.pop(ExifTags.IFD.Interop, None)  # an offset, and only about JPEG's file rules
        file.write(bytes(file.seek(0, 2) % 2))
        offset = file.tell()
        file.write(directory.tobytes(offset))
        # tifffile lets a pointer through if it is given by name.
        kind = DATATYPE.LONG8 if is_big else DATATYPE.LONG
        pointers.append((TIFF.TAGS[pointer], kind, 1, offset, True))
    return pointers


def metadata_of(page: TiffPage) -> tuple[Metadata, tuple[str, ...]]:
    """The portable metadata of a page, and a name for what only TIFF can hold."""
    exif = Image.Exif()
    exif.update(read_exif(page))
    describes_stack = page.is_imagej or page.is_ome
    for code in _DESCRIPTIVE:
        value = page.tags.valueof(code)
        is_layout = code == DESCRIPTION and (describes_stack or page.is_shaped)
        if isinstance(value, str | int) and not is_layout and value != "tifffile.py":
            exif[code] = value.encode() if isinstance(value, str) else int(value)
    dpi = None
    if resolution_options(page) and (factor := _DOTS_PER_INCH.get(page.resolutionunit)):
        x, y = page.resolution
        dpi = (x * factor, y * factor) if x and y else None
    icc, xmp = (_stored_value(page.tags[c]) if c in page.tags else None for c in (_ICC, _XMP))
    packed = exif.tobytes().removeprefix(EXIF_PREFIX) if exif else None
    known = TIFF.TAG_FILTERED | _CODING | _YCBCR | {*_DESCRIPTIVE, _ICC, _XMP, 254, 297, NODATA}
    if recipes.is_recipe(history_of(page)):
        known |= {HISTORY}
    names = [tag.name for tag in page.tags if tag.code not in known]
    extras: tuple[str, ...] = (f"the TIFF tags {', '.join(names)}",) if names else ()
    extras += ("the ImageJ or OME description",) if describes_stack else ()
    return Metadata(icc, packed, xmp, dpi), extras


def tags_of(metadata: Metadata) -> tuple[list[Tag], dict[int, dict[int, Any]]]:
    """The tags and the EXIF directories that hold another format's metadata."""
    tags: list[Tag] = []
    for code, kind, data in (
        (_ICC, DATATYPE.UNDEFINED, metadata.icc),
        (_XMP, DATATYPE.BYTE, metadata.xmp),
    ):
        if data:
            tags.append((code, kind, len(data), data))
    exif = Image.Exif()
    exif.load(metadata.exif or b"")
    for code in _DESCRIPTIVE:
        if isinstance(text := exif.get(code), str):
            tags.append((code, DATATYPE.ASCII, 0, text.encode("latin-1", "replace")))
    return tags, {int(code): exif.get_ifd(code) for code in _EXIF_POINTERS if code in exif}


def _is_statistic(tag: TiffTag) -> bool:
    """Whether a tag is the data's smallest or largest value, and not the sensor's range."""
    if tag.code not in (*_MINIMA, *_MAXIMA):
        return False
    nominal = {0} if tag.code in _MINIMA else {2**bits - 1 for bits in range(1, 33)}
    return not set(np.ravel(tag.value).tolist()) <= nominal


def _check_all_were_read(page: TiffPage, notes: list[str]) -> None:
    """tifffile passes over a damaged tag, and then decodes with that tag's default."""
    file, form = page.parent.filehandle, page.parent.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    entries = struct.iter_unpack(
        form.tagformat1 + form.tagformat2[1:], file.read(count * form.tagsize)
    )
    for code in sorted({code for code, *_ in entries if code not in page.tags}):
        if code in _DECODING:
            raise ValueError(f"the tag {TIFF.TAGS[code]} is unreadable")
        notes.append(f"not kept: the unreadable TIFF tag {TIFF.TAGS.get(code, code)}")


def _stored_value(tag: TiffTag) -> Any:
    """A tag's bytes as the file has them, since tifffile interprets the values of many."""
    tiff = tag.parent
    tiff.filehandle.seek(tag.valueoffset)
    data = tiff.filehandle.read(tag.valuebytecount)
    if tag.dtype in (DATATYPE.RATIONAL, DATATYPE.SRATIONAL):  # as bytes they would be miscounted
        return struct.unpack(f"{tiff.tiff.byteorder}{2 * tag.count}{tag.dataformat[-1]}", data)
    return data


def _new_directory(byteorder: str, is_big: bool, group: int) -> ImageFileDirectory_v2:
    # Pillow recognises BigTIFF in a little-endian header only, so the order is given apart.
    header = b"II+\0\x08" + bytes(11) if is_big else b"II*\0" + bytes(4)
    return ImageFileDirectory_v2(header, prefix=b"II" if byteorder == "<" else b"MM", group=group)
