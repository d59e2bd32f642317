"""JPEG. Pillow codes the pixels; EXIF, ICC, IPTC and all other segments are copied as they are."""

import io
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from torchmonte.files import pillow, recipes, xmp
from torchmonte.files.picture import Extent, Format, Picture, Stack

QUALITY = 95

_START, _END = b"\xff\xd8", b"\xff\xd9"
_APP0, _COMMENT, _SCAN, _PROGRESSIVE = 0xE0, 0xFE, 0xDA, 0xC2
_ARITHMETIC = {0xC9, 0xCA, 0xCB}
_PROBE = bytes(range(1, 255)) * 4
_XMP = b"http://ns.adobe.com/xap/"
_PORTABLE = (b"JFIF", b"Exif", b"ICC_PROFILE", _XMP)
# The old colour coding, and two segments that announce appended images.
_STALE = (b"Adobe", b"MPF\0", b"urn:iso:std:iso:ts:21496")


def measure(path: Path) -> Extent:
    with _open(path) as image:
        extent = pillow.extent_of(image)
    with path.open("rb") as file:
        markers, _ = _markers(file)
    # Huffman's code takes a bit or more for each block of 8×8 pixels. Arithmetic coding may not.
    return extent._replace(least_stored=0 if markers & _ARITHMETIC else extent.pixels / 64 / 8)


def read(path: Path) -> Picture:
    data = path.read_bytes()
    with _open(io.BytesIO(data)) as image:
        pixels = np.asarray(image)
        check_complete(data, pixels)
        stack = Stack.of_pixels(pixels[None], "cmyk" if image.mode == "CMYK" else None)
        # Without a unit in the JFIF segment, Pillow makes a resolution up if EXIF has none.
        stated = image.info.get("jfif_unit") in (1, 2) or 282 in image.getexif()
        metadata = pillow.metadata_of(image, image.info.get("dpi") if stated else None)
        segments = [item for item in image.applist if not item[1].startswith(_STALE)]
        appended = "mp" in image.info or not data.rstrip(b"\0\r\n").endswith(_END)
    notes = ["not kept: what follows the main image, such as a gain map or a video"] * appended
    kept = [
        (name, xmp.without_appendages(body) if body.startswith(_XMP) else body)
        for name, body in segments
        if not (name == "APP11" and body.startswith(b"JP"))
    ]
    if len(kept) < len(segments):
        notes.append("not kept: the content credentials or other boxes tied to the old pixels")
    if metadata.xmp and (fresh := xmp.without_appendages(metadata.xmp)) != metadata.xmp:
        metadata = replace(metadata, xmp=fresh)
        notes.append("not kept: the XMP that announces a motion photo or a gain map")
    has_extras = any(
        not (body.startswith(_PORTABLE) or recipes.is_recipe(body)) for _, body in kept
    )
    return Picture(
        "jpg",
        (stack,),
        metadata,
        native=[_segment(name, body) for name, body in kept],
        extras=("JPEG comments and application data, such as IPTC",) if has_extras else (),
        notes=tuple(notes),
        old_recipes=recipes.found_in(body for name, body in kept if name == "COM"),
    )


def _markers(file: IO[bytes]) -> tuple[set[int], int]:
    """The markers before the first scan, and where that starts."""
    markers = set()
    file.seek(len(_START))
    while _SCAN not in markers and (byte := file.read(1)):
        marker = file.read(1) if byte == b"\xff" else b"\0"
        if marker == b"\xff":  # padding
            file.seek(-1, io.SEEK_CUR)
        elif marker >= b"\xc0" and not b"\xd0" <= marker <= b"\xd9":
            markers.add(marker[0])
            file.seek(max(0, int.from_bytes(file.read(2), "big") - 2), io.SEEK_CUR)
    return markers, file.tell()


def check_complete(data: bytes, pixels: np.ndarray | None = None) -> None:
    """Where the end marker comes too early, libjpeg makes the rest up, and Pillow does not tell.

    Bytes that are put before the marker then change the picture, as they do not in a whole file.
    Given its `pixels`, a sequential file is tried only if it ends in the grey that libjpeg invents.
    """
    markers, start = _markers(io.BytesIO(data))
    end = data.find(_END, start)
    ends_in_grey = pixels is None or bool((np.abs(pixels[-1, -1].astype(int) - 128) <= 2).all())
    if end < 0 or markers & _ARITHMETIC or not (ends_in_grey or _PROGRESSIVE in markers):
        return

    def decoded(stream: bytes) -> np.ndarray:
        with _open(io.BytesIO(stream)) as image:
            return np.asarray(image)

    probed = decoded(data[:end].rstrip(b"\xff") + _PROBE + _END)
    if not np.array_equal(probed, decoded(data) if pixels is None else pixels):
        raise ValueError("its data ends before its picture does")


def write(picture: Picture, path: Path) -> None:
    (image,) = pillow.images_of(picture.stacks[0])
    options = {} if picture.native else pillow.save_options(picture.metadata)
    buffer = io.BytesIO()
    image.save(buffer, "JPEG", quality=QUALITY, subsampling="4:4:4", **options)
    body = buffer.getvalue().removeprefix(_START)
    if picture.native and body[1] == _APP0:  # the encoder's JFIF segment gives way to the file's
        body = body[2 + int.from_bytes(body[2:4], "big") :]
    segments = list(picture.native or ())
    while _APP0 <= body[1] < _APP0 + 16:  # JFIF and EXIF have to come first
        end = 2 + int.from_bytes(body[2:4], "big")
        segments, body = [*segments, body[:end]], body[end:]
    # Before the user's own comment, since some programs show only the last.
    is_users = (s[1] == _COMMENT and not recipes.is_recipe(s[4:]) for s in segments)
    last = max((k for k, found in enumerate(is_users) if found), default=len(segments))
    segments[last:last] = [_segment("COM", text.encode()) for text in picture.new_recipes]
    path.write_bytes(b"".join([_START, *segments, body]))


def _open(file: Path | io.BytesIO) -> JpegImageFile:
    try:
        return JpegImageFile(file)
    except SyntaxError as error:
        if "cannot handle" in str(error):
            raise NotImplementedError(f"{error} in JPEG; save it as TIFF or PNG") from error
        raise


def _segment(name: str, body: bytes) -> bytes:
    marker = _COMMENT if name == "COM" else _APP0 + int(name.removeprefix("APP"))
    return bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2, "big") + body


FORMAT = Format(
    "JPEG",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    lambda head: head.startswith(_START + b"\xff"),
    measure,
    read,
    write,
    bits=8,
    holds=frozenset({"cmyk", "icc", "exif", "xmp", "dpi", "sidecars"}),
)
