"""Fit a picture into another format, with a note for everything that does not fit."""

import io
import re
import struct
from dataclasses import replace
from functools import partial

import numpy as np
from PIL import ExifTags, Image, ImageCms

from torchmonte.files import labels, pillow, sidecars, values
from torchmonte.files.formats import format_named
from torchmonte.files.picture import Format, Metadata, Picture, Stack

_METADATA_NAMES = {
    "icc": "the ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "dpi": "the resolution",
}
# For each EXIF orientation: whether to swap the axes, and then which to reverse.
_UPRIGHT = {
    2: (False, (3,)),
    3: (False, (2, 3)),
    4: (False, (2,)),
    5: (True, ()),
    6: (True, (3,)),
    7: (True, (2, 3)),
    8: (True, (2,)),
}
_ROOMIER = "choose tif or npy"
_SENSOR_BITS = (8, 10, 12)


def convert(picture: Picture, format: Format) -> Picture:
    """`picture` as `format` can hold it. Raises `ValueError` rather than lose pages or values."""
    if picture.dtype is not None and not format.takes(picture.dtype):
        raise ValueError(
            f"{format.name} cannot hold {picture.dtype}; choose --format tif, or leave out --dtype"
        )
    if format_named(picture.format).name == format.name:
        return picture if picture.dtype is None else _with_new_dtype(picture, format)
    if format.needs_own_header:
        raise ValueError(
            f"{format.name} is written only from {format.name} files, as its header cannot be "
            "made up; choose tif or nii"
        )
    # A page that is only a mask has no colour, and lives on in the holes of its image.
    stack, *others = [stack for stack in picture.stacks if stack.colour.size] or picture.stacks
    if others:
        raise ValueError(
            f"{format.name} cannot hold pages of different sizes, or separate images; "
            "keep the format"
        )
    if stack.colour.dtype.kind == "c" and not format.takes(np.dtype(np.complex64)):
        raise ValueError(f"{format.name} cannot hold complex numbers; {_ROOMIER}")
    notes = [*picture.notes, *(f"not kept: {extra}" for extra in picture.extras)]
    stored = stack
    stack, metadata = _upright(stack, picture.metadata, notes)
    following = picture.sidecars
    if following and (stack is not stored or "sidecars" not in format.holds):
        notes.append("not kept: the world file or other sidecars")
        following = ()
    stack = _fit_pages(stack, format, notes)
    stack = values.fit_scaling(stack, format, picture.dtype, notes)
    stack = values.fit_holes(stack, format, notes)
    stack = _fit_alpha(stack, format, notes)
    stack = _fit_levels(stack, format, notes)
    stack, metadata = _fit_colours(stack, metadata, format, notes)
    for field, name in _METADATA_NAMES.items():
        if getattr(metadata, field) and field not in format.holds:
            notes.append(f"not kept: {name}")
            metadata = replace(metadata, **{field: None})
    following = sidecars.with_nodata(following, stack.nodata)
    if labels.NOTE in notes:
        notes.append("not kept: the declaration that it is a label map")
    if picture.old_recipes and not format.holds_recipes:
        notes.append("not kept: the recipe of the earlier denoising")
    converted = Picture(format.suffixes[0], (stack,), metadata, notes=tuple(notes))
    recipes = (*picture.old_recipes, *picture.new_recipes)
    return replace(converted, sidecars=following, new_recipes=recipes)


def _with_new_dtype(picture: Picture, format: Format) -> Picture:
    """A picture that stays in its format, whose holes may have been given another mark."""
    if nodata := picture.stacks[0].nodata:
        picture = replace(picture, sidecars=sidecars.with_nodata(picture.sidecars, nodata))
    if format.holds & {"nodata", "sidecars"}:
        return picture
    notes = list(picture.notes)
    stacks = tuple(values.fit_holes(stack, format, notes) for stack in picture.stacks)
    return replace(picture, stacks=stacks, notes=tuple(notes))


def _upright(stack: Stack, metadata: Metadata, notes: list[str]) -> tuple[Stack, Metadata]:
    """Turn the pixels themselves, as few formats can say how, and fewer viewers listen."""
    exif = Image.Exif()
    try:
        exif.load(metadata.exif or b"")
    except (SyntaxError, struct.error):
        notes.append("not kept: the unreadable EXIF")
        return stack, replace(metadata, exif=None)
    if exif.get(ExifTags.Base.Orientation) not in _UPRIGHT:
        return stack, metadata
    swap, reversed_axes = _UPRIGHT[exif[ExifTags.Base.Orientation]]
    exif[ExifTags.Base.Orientation] = 1
    metadata = replace(
        metadata,
        exif=exif.tobytes().removeprefix(pillow.EXIF_PREFIX),
        xmp=metadata.xmp and re.sub(rb"(tiff:Orientation(?:=.|>))\d", rb"\g<1>1", metadata.xmp),
        dpi=metadata.dpi and (metadata.dpi[::-1] if swap else metadata.dpi),
    )

    def turn(planes: np.ndarray) -> np.ndarray:
        return np.flip(planes.swapaxes(2, 3) if swap else planes, reversed_axes)

    valid = stack.valid()
    return stack.mapped(turn, holes=None if valid is None else turn(~valid)), metadata


def _fit_pages(stack: Stack, format: Format, notes: list[str]) -> Stack:
    pages = len(stack.colour)
    if pages > 1 and "pages" not in format.holds:
        raise ValueError(f"{pages} pages do not fit into one {format.name} image; {_ROOMIER}")
    if len(stack.volumes) == 1 and (order := list(stack.volumes[0].pages)) != sorted(order):
        notes.append("the pages are in the file's order, which is not their order in space")
    spaced = any(volume.spacing for volume in stack.volumes)
    if len(stack.volumes) > 1:
        notes.append("not kept: the axes along which the pages are arranged")
    if spaced and (len(stack.volumes) > 1 or "spacing" not in format.holds):
        notes.append("not kept: the voxel spacing")
    return replace(stack, volumes=()) if len(stack.volumes) > 1 else stack


def _fit_alpha(stack: Stack, format: Format, notes: list[str]) -> Stack:
    if stack.space == "other" and "channels" not in format.holds:
        if stack.colour.shape[1] not in (2, 4) or not (format.bits or "alpha" in format.holds):
            raise ValueError(f"{format.name} cannot hold these channels; {_ROOMIER}")
        notes.append("the last channel is taken for alpha")
        stack = Stack.of_pixels(stack.pixels(), white=stack.white, volumes=stack.volumes)
    if stack.alpha is None:
        return stack
    if stack.alpha.shape[1] > 1 and "channels" not in format.holds:
        raise ValueError(f"{format.name} cannot hold several extra channels; {_ROOMIER}")
    colour, opacity = stack.colour, stack.alpha[:, :1] / stack.peak
    if stack.premultiplied:
        colour = _like(colour / np.where(opacity > 0, opacity, 1), stack)
    if "alpha" in format.holds:
        return replace(stack, colour=colour, premultiplied=False)
    if not format.bits:  # measurements are not laid over anything
        notes.append("not kept: alpha")
        return replace(stack, colour=colour, alpha=None, premultiplied=False)
    if (opacity < 1).any():
        notes.append("not kept: alpha; the picture is laid over white")
    paper = 0 if stack.space == "cmyk" else stack.peak
    colour = _like(colour * opacity + paper * (1 - opacity), stack)
    return replace(stack, colour=colour, alpha=None, premultiplied=False)


def _like(values: np.ndarray, stack: Stack) -> np.ndarray:
    if stack.colour.dtype.kind != "f":
        values = np.minimum(np.rint(values), stack.peak)
    return values.astype(stack.colour.dtype)


def _fit_levels(stack: Stack, format: Format, notes: list[str]) -> Stack:
    dtype = stack.colour.dtype
    if format.bits is None:
        # An array of measurements keeps its values, a picture its look.
        if format.name != "TIFF" or dtype.kind in "fc":
            return values.fit_dtype(stack, format, notes)
    elif dtype not in (np.uint8, np.uint16):
        stack = _as_unsigned(stack, format, notes)
    is_too_deep = format.bits and stack.colour.itemsize * 8 > format.bits
    if stack.labels and (is_too_deep or format.name == "JPEG"):
        raise ValueError(f"{format.name} would change the values of a label map; choose png or tif")
    if is_too_deep:
        notes.append(f"the bit depth is reduced to {format.bits}")
        return _as_bytes(stack, notes)
    if stack.white:
        notes.append(f"levels up to {stack.white} are stretched to {8 * dtype.itemsize} bits")
        return stack.rescaled(dtype.type)
    return stack


def _as_bytes(stack: Stack, notes: list[str]) -> Stack:
    """16 bits as 8. A camera's 12 bits, stored as they are, would come out almost black."""
    reduced, high = stack.rescaled(np.uint8), int(stack.colour.max())
    if stack.white or not 0 < high < 2**14:
        return reduced
    bits = next((bits for bits in _SENSOR_BITS if high < 2**bits), None)
    if bits is None:
        notes.append(f"the levels reach only {high} of 65535, so the picture is dark")
        return reduced
    notes.append(f"the levels reach only {high}, so {2**bits - 1} is taken for white")
    brighter = replace(stack, alpha=None, white=2**bits - 1).rescaled(np.uint8)
    return replace(reduced, colour=brighter.colour)


def _as_unsigned(stack: Stack, format: Format, notes: list[str]) -> Stack:
    dtype, low, high = stack.colour.dtype, stack.colour.min(), stack.colour.max()
    if dtype.kind == "f":
        white = 1 if high <= 1.5 else 255
        if -white / 2 <= low and high <= 1.5 * white:  # noise overshoots black and white
            notes.append(f"floats from 0 to {white} are rounded to 8 bits; others are clipped")
            return stack.mapped(lambda planes: planes / white).rescaled(np.uint8)
    else:
        for unsigned in (np.uint8, np.uint16):
            if low >= 0 and high <= np.iinfo(unsigned).max:
                notes.append(f"{dtype} values are stored as {unsigned.__name__}")
                return stack.mapped(partial(np.asarray, dtype=unsigned))
    raise ValueError(f"{format.name} cannot hold {dtype} values from {low} to {high}; {_ROOMIER}")


def _fit_colours(
    stack: Stack, metadata: Metadata, format: Format, notes: list[str]
) -> tuple[Stack, Metadata]:
    if stack.space == "cmyk" and not format.holds & {"cmyk", "channels"}:
        notes.append("CMYK is converted to 8-bit RGB")
        stack = stack.rescaled(np.uint8)
        inks = pillow.images_of(replace(stack, alpha=None))
        pages = np.stack([np.asarray(_to_srgb(page, metadata.icc)) for page in inks])
        stack = replace(stack, colour=np.moveaxis(pages, -1, 1), space="rgb")
        return stack, replace(metadata, icc=None)
    if stack.space == "grey" and format.name == "WebP" and metadata.icc:
        notes.append("not kept: the grey ICC profile, as WebP is always in colour")
        return stack, replace(metadata, icc=None)
    return stack, metadata


def _to_srgb(inks: Image.Image, icc: bytes | None) -> Image.Image | None:
    if icc is None:
        return inks.convert("RGB")
    srgb = ImageCms.createProfile("sRGB")
    return ImageCms.profileToProfile(inks, io.BytesIO(icc), srgb, outputMode="RGB")
