"""What the formats that go through Pillow have in common.

They open its plugin classes directly, because `Image.open` applies a process-wide pixel limit
that is far below ours and is not ours to change.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image, ImageSequence

from torchmonte.files.picture import Array, Extent, Metadata, Stack

EXIF_PREFIX = b"Exif\0\0"


def extent_of(image: Image.Image, shrinks: float = math.inf) -> Extent:
    frames = getattr(image, "n_frames", 1)
    return Extent.of(image.width * image.height * frames, len(image.getbands()), 1, shrinks)


def metadata_of(image: Image.Image, dpi: Any = None) -> Metadata:
    return Metadata(
        icc=image.info.get("icc_profile") or None,
        exif=image.info.get("exif", b"").removeprefix(EXIF_PREFIX) or None,
        xmp=image.info.get("xmp") or None,
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and dpi[0] > 0 and dpi[1] > 0 else None,
    )


def save_options(metadata: Metadata) -> dict[str, Any]:
    options = {
        "icc_profile": metadata.icc,
        "exif": metadata.exif and EXIF_PREFIX + metadata.exif,
        "xmp": metadata.xmp,
        "dpi": metadata.dpi,
    }
    return {name: value for name, value in options.items() if value}


def read_frames(image: Image.Image, mode: str) -> tuple[Stack, dict[str, Any]]:
    """Every frame as it is shown, and the options that save an animation with the same timing."""
    frames, durations = [], []
    for frame in ImageSequence.Iterator(image):
        frames.append(np.asarray(frame.convert(mode)))
        durations.append(frame.info.get("duration", 0))
    timing = {"save_all": True, "duration": durations, "loop": image.info.get("loop", 0)}
    stack = Stack.of_pixels(np.stack(frames))
    return replace(stack, arrays=(Array.plain(stack, "T"),)), timing if len(frames) > 1 else {}


def images_of(stack: Stack) -> list[Image.Image]:
    """The pages of an 8-bit stack."""
    pixels = stack.pixels()
    _, height, width, samples = pixels.shape
    mode = "CMYK" if stack.space == "cmyk" else ("L", "LA", "RGB", "RGBA")[samples - 1]
    return [Image.frombytes(mode, (width, height), page.data) for page in pixels]
