"""BMP, through Pillow, plus the version 5 header that declares alpha and a colour profile."""

import io
import math
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL.BmpImagePlugin import BmpImageFile

from torchmonte.files import pillow
from torchmonte.files.bit_fields import BitFields
from torchmonte.files.picture import Extent, Format, Metadata, Picture, Stack

_FILE_HEADER = 14
_CORE, _BASIC, _VERSION_4, _VERSION_5 = 12, 40, 108, 124
_HEADER_SIZES = (_CORE, _BASIC, 52, 56, 64, _VERSION_4, _VERSION_5)
_PLAIN, _BITFIELDS = 0, 3
_BGRA_MASKS = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
_SRGB, _EMBEDDED, _WINDOWS = b"BGRs", b"DEBM", b" niW"
_PERCEPTUAL = 4
_METRES_PER_INCH = 0.0254


def measure(path: Path) -> Extent:
    with path.open("rb") as file:
        fields = BitFields.of(file.read(_FILE_HEADER + _VERSION_5))
    if fields:
        return Extent.of(fields.width * abs(fields.height), len(fields.masks), 2, shrinks=4)
    with BmpImageFile(path) as image:
        is_run_length = image.info.get("compression") in (1, 2)  # which may skip any area
        return pillow.extent_of(image, math.inf if is_run_length else 8)


def read(path: Path) -> Picture:
    data = path.read_bytes()
    if fields := BitFields.of(data):
        x, y = (per_metre * _METRES_PER_INCH for per_metre in struct.unpack_from("<ii", data, 38))
        metadata = Metadata(icc=_profile(data), dpi=(x, y) if x > 0 and y > 0 else None)
        return Picture("bmp", (fields.unpack(),), metadata, native=fields)
    offset, header_size = struct.unpack_from("<II", data, 10)
    (bits,) = struct.unpack_from("<H", data, 24 if header_size == _CORE else 28)
    notes = []
    with BmpImageFile(io.BytesIO(data)) as image:
        metadata = pillow.metadata_of(image, image.info.get("dpi"))
        plain = image.info["compression"] == _PLAIN
        if image.mode == "1":
            stack = Stack.of_pixels(np.asarray(image.convert("L"))[None] // 255, white=1)
        elif image.mode == "P":
            stack = Stack.of_pixels(np.asarray(image.convert("RGB"))[None])
            notes.append("the palette is expanded to 8-bit RGB")
        else:
            stack = Stack.of_pixels(np.asarray(image)[None])
            if bits not in (8, 24, 32):
                notes.append(f"{bits}-bit pixels are written with 8 bits a channel")
    if bits == 32 and plain:
        stack = _with_undeclared_alpha(stack, data, offset)
    colour_space = data[70:74] if header_size >= _VERSION_4 else _SRGB
    if colour_space == _EMBEDDED:
        metadata = replace(metadata, icc=_profile(data))
    elif colour_space not in (_SRGB, _WINDOWS) and any(data[70:122]):
        notes.append("not kept: the calibrated or linked colour space")
    return Picture("bmp", (stack,), metadata, notes=tuple(notes))


def write(picture: Picture, path: Path) -> None:
    (stack,) = picture.stacks
    if picture.native:
        path.write_bytes(picture.native.pack(stack))
        return
    if stack.white:
        image = pillow.images_of(stack.rescaled(np.uint8))[0].convert("1")
    else:
        (image,) = pillow.images_of(stack)
    buffer = io.BytesIO()
    has_alpha = stack.alpha is not None
    image = image.convert("RGBA") if has_alpha else image
    image.save(buffer, "BMP", dpi=picture.metadata.dpi or (0, 0))
    data = buffer.getvalue()
    if has_alpha or picture.metadata.icc:
        data = _with_version_5_header(data, has_alpha, picture.metadata)
    path.write_bytes(data)


def _profile(data: bytes) -> bytes | None:
    if struct.unpack_from("<I", data, _FILE_HEADER)[0] < _VERSION_4 or data[70:74] != _EMBEDDED:
        return None
    start, length = struct.unpack_from("<II", data, 126)
    return data[_FILE_HEADER + start :][:length]


def _with_undeclared_alpha(stack: Stack, data: bytes, offset: int) -> Stack:
    """Many programs, Pillow among them, store alpha in the byte that the format calls unused."""
    height, width = stack.colour.shape[2:]
    fourth = np.frombuffer(data, np.uint8, 4 * height * width, offset)[3::4]
    if not fourth.any():
        return stack
    alpha = fourth.reshape(1, 1, height, width)
    bottom_up = struct.unpack_from("<i", data, 22)[0] > 0
    return replace(stack, alpha=alpha[:, :, ::-1] if bottom_up else alpha)


def _with_version_5_header(data: bytes, has_alpha: bool, metadata: Metadata) -> bytes:
    basic = bytearray(data[_FILE_HEADER : _FILE_HEADER + _BASIC])
    struct.pack_into("<I", basic, 0, _VERSION_5)
    struct.pack_into("<I", basic, 16, _BITFIELDS if has_alpha else _PLAIN)
    rest, profile = data[_FILE_HEADER + _BASIC :], metadata.icc or b""
    extension = struct.pack(
        "<4I4s48x3I4x",
        *(_BGRA_MASKS if has_alpha else (0, 0, 0, 0)),
        _EMBEDDED if profile else _SRGB,
        _PERCEPTUAL,
        _VERSION_5 + len(rest) if profile else 0,
        len(profile),
    )
    size = len(data) + len(extension) + len(profile)
    offset = struct.unpack_from("<I", data, 10)[0] + len(extension)
    return b"".join([struct.pack("<2sI4xI", b"BM", size, offset), basic, extension, rest, profile])


FORMAT = Format(
    "BMP",
    (".bmp",),
    lambda head: head[:2] == b"BM" and int.from_bytes(head[14:18], "little") in _HEADER_SIZES,
    measure,
    read,
    write,
    bits=8,
    holds_recipes=False,
    holds=frozenset({"alpha", "icc", "dpi", "sidecars"}),
)
