"""Restate a TIFF page's tags for pixels of another number type."""

import re
from dataclasses import replace

import numpy as np
from tifffile import DATATYPE, PHOTOMETRIC

from torchmonte.files.picture import Stack
from torchmonte.files.tiff import tags
from torchmonte.files.tiff.layout import Directory, Tag

# In the old type's terms: sample range, response and transfer curves, dot range and data type.
_ABOUT_LEVELS = {280, 281, 290, 291, 301, 336, 340, 341, 342, 532, 32996, tags.NODATA}
_OME_TYPES = {
    "float32": "float",
    "float64": "double",
    "complex64": "complex",
    "complex128": "double-complex",
}
OME_LACKS = ("float16", "int64", "uint64")
_OME_PIXELS = re.compile(rb"<(?:\w+:)?Pixels\s[^>]*>")


def restated(directory: Directory, stack: Stack, notes: list[str]) -> Directory:
    dtype, options = stack.colour.dtype, dict(directory.options)
    if directory.dtype in (None, dtype):
        return directory
    photometric = options["photometric"]
    if photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.YCBCR):
        name = PHOTOMETRIC(photometric).name
        raise ValueError(f"a TIFF file in {name} cannot hold {dtype}; choose --format npy")
    if photometric == PHOTOMETRIC.MINISWHITE and directory.dtype and directory.dtype.kind == "u":
        notes.append("the levels are reversed, so that 0 is black instead of white")
        options["photometric"] = PHOTOMETRIC.MINISBLACK
    elif photometric == PHOTOMETRIC.MINISWHITE and dtype.kind == "u":
        notes.append("not kept: that the lowest level is shown as white")
        options["photometric"] = PHOTOMETRIC.MINISBLACK
    if options.get("colormap") is not None:
        notes.append("not kept: the lookup table")
        options |= {"photometric": PHOTOMETRIC.MINISBLACK, "colormap": None}
    kept = [
        _description(tag, dtype, notes) if tag[0] == tags.DESCRIPTION else tag
        for tag in directory.tags
        if tag[0] not in _ABOUT_LEVELS
    ]
    return replace(directory, tags=kept + tags.nodata_tags(stack), options=options)


def _description(tag: Tag, dtype: np.dtype, notes: list[str]) -> Tag:
    text = tag[3]
    if text.startswith(b"ImageJ=") and b"\ncf=" in text and dtype.kind == "f":
        notes.append("ImageJ does not apply the file's calibration function to floats")
    if not _OME_PIXELS.search(text):
        return tag
    if dtype.name in OME_LACKS:
        raise ValueError(f"OME-TIFF cannot hold {dtype}; choose float32, or --format npy")
    name = _OME_TYPES.get(dtype.name, dtype.name).encode()

    def retype(pixels: re.Match[bytes]) -> bytes:
        element = re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", pixels[0])
        return re.sub(rb"""(\s(?:Pixel)?Type=["'])\w+""", rb"\g<1>" + name, element)

    text = _OME_PIXELS.sub(retype, text)
    return tags.DESCRIPTION, DATATYPE.ASCII, len(text), text
