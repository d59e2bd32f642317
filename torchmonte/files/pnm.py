"""PBM, PGM, PPM and PAM, through netpbmfile, since Pillow narrows 48-bit colour."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from netpbmfile import NetpbmFile

from torchmonte.files import recipes
from torchmonte.files.picture import Extent, Format, Picture, Stack

_BITMAPS, _TEXT = ("P1", "P4"), ("P1", "P2", "P3")
_SIGNATURE = re.compile(rb"P[1-6]\s+[#\d]|P7\s+[#A-Z]")
_PICTURE_KIND = re.compile(r"TUPLTYPE\s+(RGB|GRAYSCALE|BLACKANDWHITE)")
_LINE = 68  # with its mark, a comment keeps to Netpbm's 70 characters
_ROOM = 3900  # for comments, as netpbmfile reads a header of at most 4096 bytes


def measure(path: Path) -> Extent:
    with NetpbmFile(path) as file:
        pixels, shrinks = file.frames * file.height * file.width, 8 if file.maxval == 1 else 1
        return Extent.of(pixels, file.depth, file.dtype.itemsize, shrinks)


def read(path: Path) -> Picture:
    data = path.read_bytes()
    file = NetpbmFile(io.BytesIO(data))
    magic = file.magicnumber
    pixels = file.asarray().reshape(-1, file.height, file.width, file.depth)[:1]
    if magic not in _TEXT:
        row = -(-file.width // 8) if magic in _BITMAPS else pixels[0, 0].nbytes
        if _SIGNATURE.match(data, file.dataoffset + file.height * row):
            raise NotImplementedError("it is a stream of several images; split it with pnmsplit")
    if magic in _BITMAPS:
        pixels = (~pixels).astype(np.uint8)  # in a bitmap, 1 is black
    white = None if file.maxval == np.iinfo(pixels.dtype).max else file.maxval
    is_picture = magic != "P7" or bool(_PICTURE_KIND.search(file.header))
    has_bands = file.depth > 4 or (file.depth > 1 and not is_picture)
    stack = Stack.of_pixels(pixels, "other" if has_bands else None, white=white)
    if file.tupltype.startswith("CMYK"):
        stack = Stack.of_pixels(pixels, "cmyk", white=white)
    comments = re.findall(rb"#([^\r\n]*)", data[: file.dataoffset])
    old, native = recipes.found_in(comments), (magic, file.tupltype, comments)
    has_own = b" ".join(comments).split() != " ".join(old).encode().split()
    extras = ("the comment in the header",) if has_own else ()
    return Picture("pnm", (stack,), native=native, extras=extras, old_recipes=old)


def write(picture: Picture, path: Path) -> list[str]:
    (stack,) = picture.stacks
    pixels = stack.pixels()
    samples = pixels.shape[-1]
    plain: Any = ("P5" if samples == 1 else "P6", None, [])
    magic, kind, comments = picture.native or plain
    if stack.white != 1 and (magic in _BITMAPS or str(kind).startswith("BLACKANDWHITE")):
        magic, kind = ("P7" if magic == "P7" else "P5"), None  # it has been given more levels
    if magic in _BITMAPS:
        pixels = pixels == 0
    if magic != "P7" and samples == 1:
        pixels = pixels[..., 0]
    file = NetpbmFile.fromdata(pixels, magicnumber=magic, maxval=int(stack.peak), tupltype=kind)
    file.write(buffer := io.BytesIO())  # of comments, it would write only 66 characters
    notes: list[str] = []
    text = b"".join(b"#%b\n" % comment for comment in comments)
    for line in recipes.fitted(
        picture.new_recipes, _LINE, (_ROOM - len(text)) // (_LINE + 3), notes
    ):
        text += f"# {line}\n".encode()
    data = buffer.getvalue()
    path.write_bytes(data[:2] + b"\n" + text + data[3:] if text else data)
    return notes


FORMAT = Format(
    "PNM",
    (".pnm", ".pbm", ".pgm", ".ppm", ".pam"),
    lambda head: bool(_SIGNATURE.match(head)),
    measure,
    read,
    write,
    bits=16,
    holds=frozenset({"sidecars"}),
)
