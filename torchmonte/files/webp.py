"""WebP, through Pillow. A lossy file stays lossy; anything else is written without loss."""

from dataclasses import replace
from pathlib import Path

from PIL.Image import DecompressionBombError
from PIL.WebPImagePlugin import WebPImageFile

from torchmonte.files import pillow, xmp
from torchmonte.files.jpeg import QUALITY
from torchmonte.files.picture import Extent, Format, Picture


def measure(path: Path) -> Extent:
    try:
        with WebPImageFile(path) as image:
            return pillow.extent_of(image)
    except DecompressionBombError as error:  # this plugin checks Pillow's own limit itself
        raise NotImplementedError("it is too large for Pillow; save it as PNG or TIFF") from error


def read(path: Path) -> Picture:
    with WebPImageFile(path) as image:
        metadata = pillow.metadata_of(image)
        stack, options = pillow.read_frames(image, image.mode)
    if _is_lossy(path.read_bytes()):
        options |= {"lossless": False, "quality": QUALITY}
    rest, old = xmp.split_recipes(metadata.xmp or b"")
    return Picture("webp", (stack,), replace(metadata, xmp=rest), options, old_recipes=old)


def write(picture: Picture, path: Path) -> list[str]:
    notes: list[str] = []
    texts = (*picture.old_recipes, *picture.new_recipes)
    metadata = replace(picture.metadata, xmp=xmp.with_recipes(picture.metadata.xmp, texts, notes))
    first, *rest = pillow.images_of(picture.stacks[0])
    options = {"lossless": True, **pillow.save_options(metadata), **(picture.native or {})}
    # Without `exact`, libwebp alters the colour of transparent pixels.
    first.save(path, "WEBP", append_images=rest, exact=True, **options)
    return notes


def _is_lossy(data: bytes) -> bool:
    """Whether the first frame is a VP8 chunk, not a VP8L one."""
    start = 12
    while (name := data[start : start + 4]) not in (b"VP8 ", b"VP8L", b""):
        length = int.from_bytes(data[start + 4 : start + 8], "little")
        # A frame of an animation has 16 bytes of its own, then chunks.
        start += 8 + (16 if name == b"ANMF" else length + length % 2)
    return name == b"VP8 "


FORMAT = Format(
    "WebP",
    (".webp",),
    lambda head: head[:4] == b"RIFF" and head[8:12] == b"WEBP",
    measure,
    read,
    write,
    bits=8,
    holds=frozenset({"alpha", "icc", "exif", "xmp", "sidecars"}),
)
