"""Give a picture another number type."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from torchmonte.files.nodata import NAN, Nodata
from torchmonte.files.picture import Picture, Stack


def as_dtype(picture: Picture, dtype: DTypeLike) -> Picture:
    """The picture with the same stored levels in `dtype`, rounded and saturated if they must be.

    Holes stay holes, and label maps stay as they are. `write` then refuses a format that cannot
    hold `dtype`.
    """
    try:
        wanted = np.dtype(dtype).newbyteorder("=")
    except TypeError:
        wanted = np.dtype(object)
    if wanted.kind not in "iufc" or wanted.itemsize > (16 if wanted.kind == "c" else 8):
        raise ValueError(f"{dtype!r} is no type for pixels; choose one such as float32 or uint16")
    if all(stack.labels for stack in picture.stacks):
        return picture
    notes = list(picture.notes)
    stacks = tuple(
        retyped(stack, wanted, notes) if stack.colour.size and not stack.labels else stack
        for stack in picture.stacks
    )
    return replace(picture, stacks=stacks, notes=tuple(dict.fromkeys(notes)), dtype=wanted)


def retyped(stack: Stack, dtype: np.dtype, notes: list[str]) -> Stack:
    source = stack.colour
    if source.dtype == dtype:
        return stack
    if (source.dtype.kind == "c") != (dtype.kind == "c"):
        kind = "complex64 or complex128" if source.dtype.kind == "c" else "one such as float32"
        raise ValueError(f"{source.dtype} values cannot become {dtype}; choose {kind}")
    if dtype.kind == "c":
        return replace(stack, colour=source.astype(dtype))
    valid = stack.valid()
    if source.dtype.kind == "f" and dtype.kind != "f" and not np.isfinite(source).all():
        valid = np.isfinite(source) if valid is None else valid & np.isfinite(source)
    _note_losses(source if valid is None else source[valid], dtype, notes)
    colour, nodata = cast(source, dtype), None
    if valid is not None and (stack.nodata or source.dtype.kind == "f"):
        nodata = (stack.nodata and Nodata.of(stack.nodata.low, dtype)) or spare_value(dtype)
        colour = _with_holes(colour, source, valid, nodata)
    is_float, alpha = dtype.kind == "f", stack.alpha
    if alpha is not None:  # an integer file is opaque only at its largest level
        alpha = cast(alpha if is_float else alpha * (np.iinfo(dtype).max / stack.peak), dtype)
    white = int(stack.peak) if is_float and stack.peak != 1 else None
    return replace(stack, colour=colour, alpha=alpha, white=white, limits=None, nodata=nodata)


def cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`values` in `dtype`, rounded and saturated. As an integer, NaN is 0."""
    if np.can_cast(values.dtype, dtype):
        return values.astype(dtype)
    low, high = _range(dtype)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            narrow = values.astype(dtype)
        return np.where(np.isinf(values), narrow, narrow.clip(low, high))
    if values.dtype.kind == "f":
        values = np.rint(np.nan_to_num(values.astype(np.float64)))
        # As a float, the largest 64-bit integer rounds up, and out of its range.
        top = high if float(high) == high else math.nextafter(high, 0)
        return values.clip(float(low), float(top)).astype(dtype)
    own_low, own_high = _range(values.dtype)
    return values.clip(max(low, own_low), min(high, own_high)).astype(dtype)


def spare_value(dtype: np.dtype) -> Nodata:
    """The customary mark for holes: NaN, or the end of the range that is farthest from zero."""
    if dtype.kind == "f":
        return NAN
    low, high = _range(dtype)
    return Nodata(low or high, low or high)


def _range(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _with_holes(
    colour: np.ndarray, source: np.ndarray, valid: np.ndarray, nodata: Nodata
) -> np.ndarray:
    """`colour` with the mark in its holes, and nowhere else."""
    low, high = _range(colour.dtype)
    clashes = nodata.marks(colour) & valid
    is_above = (source[clashes] > np.float64(nodata.low)) | (nodata.low == low)
    sides = np.where(is_above & (nodata.low != high), *np.array([high, low], colour.dtype))
    colour[clashes] = nodata.avoided(colour[clashes], sides)
    colour[~valid] = nodata.low
    return colour


def _note_losses(values: np.ndarray, dtype: np.dtype, notes: list[str]) -> None:
    if np.can_cast(values.dtype, dtype):
        return
    values = values[np.isfinite(values)]
    if not values.size:
        return
    (low, high), least, most = _range(dtype), values.min().item(), values.max().item()
    if least < low or most > high:
        notes.append(f"values from {least:g} to {most:g} are clipped to the range of {dtype}")
    is_float = values.dtype.kind == "f"
    if dtype.kind != "f" and is_float:
        notes.append(f"values from {least:g} to {most:g} are rounded to whole numbers")
    elif dtype.kind == "f" and not is_float and max(-least, most) > 2 << np.finfo(dtype).nmant:
        notes.append(f"the largest values lose their last digits in {dtype}")
