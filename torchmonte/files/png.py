"""PNG. libpng codes the pixels, since Pillow narrows 48-bit colour; other chunks are copied."""

import io
import logging
import struct
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL.PngImagePlugin import PngImageFile

from torchmonte.files import pillow, recipes
from torchmonte.files.picture import DEFLATE_RATIO, Extent, Format, Metadata, Picture, Slice, Stack

Chunk = tuple[bytes, bytes]

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER = struct.Struct(">IIBBBBB")
_GREY, _PALETTE = 0, 3
_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
_PIXEL_CHUNKS = {b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND", b"acTL", b"fcTL", b"fdAT"}
# Palette statistics and Apple's index into the pixel data: stale once the pixels change.
_STALE_CHUNKS = {b"hIST", b"iDOT"}
# A capital last letter means that a chunk depends on the pixels. These are known to hold still.
_LASTING_CHUNKS = {
    *(b"gAMA", b"cHRM", b"sRGB", b"iCCP", b"cICP", b"mDCV", b"cLLI", b"sBIT", b"bKGD", b"sPLT"),
    *(b"tIME", b"pCAL", b"sCAL", b"sTER"),
}
_XMP_KEYWORD = b"XML:com.adobe.xmp\0"
# Not "Comment", as readers keep only one text for each keyword and the user may have that one.
_RECIPE_KEYWORD = b"torchmonte\0"
_INCHES_PER_METRE = 1 / 0.0254
_MAX_INFLATED_METADATA = 64 << 20

# libpng says this of every interlaced file, and then decodes it correctly.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace" not in record.getMessage())


@dataclass(frozen=True)
class _Native:
    chunks: list[Chunk]
    animation: dict[str, Any] = field(default_factory=dict)


def measure(path: Path) -> Extent:
    with path.open("rb") as file:
        file.seek(16)
        width, height, bits, kind, *_ = _HEADER.unpack(file.read(_HEADER.size))
        file.seek(4, io.SEEK_CUR)
        frames = 1
        while len(head := file.read(12)) == 12 and head[4:8] != b"IDAT":
            length, name, first_word = struct.unpack(">I4sI", head)
            if name == b"acTL":
                frames = max(1, first_word)
            file.seek(length, io.SEEK_CUR)
    # Later frames may be as small as one pixel, but each has chunks of its own.
    first = width * height * (1 if kind == _PALETTE else _SAMPLES[kind]) * bits / 8
    extent = Extent.of(width * height * frames, _SAMPLES[kind], -(-bits // 8))
    return extent._replace(least_stored=first / DEFLATE_RATIO + 38 * (frames - 1))


def as_slice(path: Path) -> Slice | None:
    with path.open("rb") as file:
        width, height, bits, kind, *_ = _HEADER.unpack(file.read(16 + _HEADER.size)[16:])
    shape = height, width, *[_SAMPLES[kind]] * (_SAMPLES[kind] > 1)
    pixel = f"{bits} bits" + " with a palette" * (kind == _PALETTE)
    return Slice(shape, pixel) if measure(path).pixels == width * height else None


def read(path: Path) -> Picture:
    data = path.read_bytes()
    chunks = _split(data)
    by_name = dict(chunks)
    _, _, bits, kind, *_ = _HEADER.unpack(by_name[b"IHDR"])
    notes = []
    animation: dict[str, Any] = {}
    if b"acTL" in by_name:
        stack, animation = _read_animation(data, kind, b"tRNS" in by_name)
        if bits != 8 and kind != _PALETTE:
            notes.append(f"the {bits}-bit animation is written with 8 bits")
    else:
        # Without the other chunks, libpng has no reason to warn about odd colour profiles.
        bare = _join([chunk for chunk in chunks if chunk[0] in _PIXEL_CHUNKS])
        stack = Stack.of_pixels(imagecodecs.png_decode(bare)[None])
        if kind == _GREY and bits < 8 and stack.alpha is None:
            white = 2**bits - 1
            stack = stack.mapped(lambda planes: planes // (255 // white), white=white)
    if kind == _PALETTE:
        notes.append("the palette is expanded to 8-bit RGB")
    elif b"tRNS" in by_name:
        notes.append("the transparent colour becomes an alpha channel of at least 8 bits")
    unsafe = {name for name in by_name if name[3:].isupper()}
    unsafe -= _PIXEL_CHUNKS | _STALE_CHUNKS | _LASTING_CHUNKS
    if unsafe:
        names = ", ".join(sorted(name.decode("latin-1") for name in unsafe))
        notes.append(f"not kept: the PNG chunks {names}, which depend on the old pixels")
    kept = [
        (name, _adapted(name, body, by_name, stack))
        for name, body in chunks
        if name not in _PIXEL_CHUNKS | _STALE_CHUNKS | unsafe
    ]
    ours = [chunk for chunk in kept if chunk[0] == b"tEXt" and chunk[1].startswith(_RECIPE_KEYWORD)]
    old = recipes.found_in(body for _, body in ours)
    kept = [chunk for chunk in kept if not (old and chunk in ours)]
    metadata, extras = _metadata_of(kept)
    native = _Native(kept, animation)
    return Picture("png", (stack,), metadata, native, extras, tuple(notes), old_recipes=old)


def write(picture: Picture, path: Path) -> None:
    (stack,) = picture.stacks
    native = picture.native or _Native(_chunks_of(picture.metadata))
    if native.animation:
        if stack.colour.dtype != np.uint8:
            raise ValueError("a PNG animation is written with 8 bits; choose --format tif")
        first, *rest = pillow.images_of(stack)
        encoded = io.BytesIO()
        first.save(encoded, "PNG", append_images=rest, **native.animation)
        header, *body = _split(encoded.getvalue())
    elif stack.white:
        header, *body = _encode_packed(stack.colour[0, 0], stack.white.bit_length())
    else:
        header, *body = _split(encode(stack.pixels()[0]))
    if text := "\n".join((*picture.old_recipes, *picture.new_recipes)):
        body.insert(0, (b"tEXt", _RECIPE_KEYWORD + text.encode()))
    path.write_bytes(_join([header, *native.chunks, *body]))


def encode(pixels: np.ndarray) -> bytes:
    """A PNG file of nothing but (H, W) or (H, W, samples) pixels."""
    # Reshaping resets the strides of axes of length one, about which the encoder is particular.
    pixels = pixels.ravel().reshape(pixels.shape)
    # Filtered photographs have no long repeats: searching for runs alone is as small, and faster.
    return bytes(imagecodecs.png_encode(pixels, strategy=zlib.Z_RLE))


def _encode_packed(levels: np.ndarray, bits: int) -> list[Chunk]:
    """PNG filters rows of 1, 2 or 4 bits bytewise, so packed rows encode as 8-bit grey does."""
    height, width = levels.shape
    rows = np.unpackbits(levels[..., None], axis=-1)[..., -bits:].reshape(height, -1)
    _, *body = _split(encode(np.packbits(rows, axis=-1)))
    return [(b"IHDR", _HEADER.pack(width, height, bits, _GREY, 0, 0, 0)), *body]


def _read_animation(data: bytes, kind: int, keyed: bool) -> tuple[Stack, dict[str, Any]]:
    with PngImageFile(io.BytesIO(data)) as image:
        if image.mode == "I;16":
            raise NotImplementedError("16-bit grey animations are not supported; save it as TIFF")
        mode = ("L", "LA", "RGB", "RGBA")[_SAMPLES[kind] - 1 + keyed]
        has_poster = bool(image.info.get("default_image"))
        stack, timing = pillow.read_frames(image, mode)
    if timing and has_poster:
        timing |= {"default_image": True, "duration": timing["duration"][1:]}
    return stack, timing


def _adapted(name: bytes, body: bytes, source: dict[bytes, bytes], stack: Stack) -> bytes:
    """A chunk's body, restated for pixels whose palette or transparent colour was expanded."""
    _, _, bits, kind, *_ = _HEADER.unpack(source[b"IHDR"])
    if name == b"sBIT" and b"tRNS" in source:
        return body + bytes([8 * stack.colour.itemsize])
    if name == b"bKGD" and kind == _PALETTE:
        colour = source[b"PLTE"][3 * body[0] : 3 * body[0] + 3]
        return b"".join(level.to_bytes(2, "big") for level in colour)
    if name == b"bKGD":
        levels = np.frombuffer(body, ">u2") * (stack.peak / (2**bits - 1))
        return np.rint(levels).astype(">u2").tobytes()
    return body


def _metadata_of(chunks: list[Chunk]) -> tuple[Metadata, tuple[str, ...]]:
    """The portable metadata in the chunks, and the names of the chunks that hold something else."""
    found: dict[str, Any] = {}
    others = set()
    for name, body in chunks:
        try:
            if name == b"iCCP":
                found["icc"] = _inflate(body.partition(b"\0")[2][1:])
            elif name == b"eXIf":
                found["exif"] = body.removeprefix(pillow.EXIF_PREFIX)
            elif name == b"pHYs" and body[8:] == b"\1":
                x, y = struct.unpack(">II", body[:8])
                found["dpi"] = (x / _INCHES_PER_METRE, y / _INCHES_PER_METRE) if x and y else None
            elif name == b"iTXt" and body.startswith(_XMP_KEYWORD):
                text = body[len(_XMP_KEYWORD) + 2 :].split(b"\0", 2)[-1]
                found["xmp"] = _inflate(text) if body[len(_XMP_KEYWORD)] else text
            else:
                others.add(name)
        except zlib.error:
            others.add(name)
    names = ", ".join(sorted(name.decode("latin-1") for name in others))
    return Metadata(**found), (f"the PNG chunks {names}",) if others else ()


def _chunks_of(metadata: Metadata) -> list[Chunk]:
    chunks = []
    if metadata.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)))
    if metadata.exif:
        chunks.append((b"eXIf", metadata.exif))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP_KEYWORD + bytes(4) + metadata.xmp))
    if metadata.dpi:
        x, y = (min(round(dpi * _INCHES_PER_METRE), 2**31 - 1) for dpi in metadata.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", x, y, 1)))
    return chunks


def _inflate(data: bytes) -> bytes:
    return zlib.decompressobj().decompress(data, _MAX_INFLATED_METADATA)


def _split(data: bytes) -> list[Chunk]:
    chunks: list[Chunk] = []
    start = len(_SIGNATURE)
    while not chunks or chunks[-1][0] != b"IEND":
        end = start + 8 + int.from_bytes(data[start : start + 4], "big")
        if end + 4 > len(data):
            raise ValueError("it ends too early")
        if zlib.crc32(memoryview(data)[start + 4 : end]) != int.from_bytes(
            data[end : end + 4], "big"
        ):
            raise ValueError("a checksum is wrong")
        chunks.append((data[start + 4 : start + 8], data[start + 8 : end]))
        start = end + 4
    return chunks


def _join(chunks: list[Chunk]) -> bytes:
    parts = [_SIGNATURE]
    for name, body in chunks:
        checksum = zlib.crc32(body, zlib.crc32(name))
        parts += [len(body).to_bytes(4, "big"), name, body, checksum.to_bytes(4, "big")]
    return b"".join(parts)


FORMAT = Format(
    "PNG",
    (".png", ".apng"),
    lambda head: head.startswith(_SIGNATURE),
    measure,
    read,
    write,
    bits=16,
    holds=frozenset({"alpha", "icc", "exif", "xmp", "dpi", "sidecars"}),
    as_slice=as_slice,
)
