"""Keep what a stack's numbers mean in another format: their scale, their holes and their type."""

from dataclasses import replace

import numpy as np

from torchmonte.files.dtypes import cast, retyped, spare_value
from torchmonte.files.nodata import NAN
from torchmonte.files.picture import Format, Stack


def fit_scaling(stack: Stack, format: Format, dtype: np.dtype | None, notes: list[str]) -> Stack:
    """Real values in place of stored ones, in `dtype` if one was asked for."""
    if stack.scaling is None:
        return stack
    if format.bits:
        notes.append("the stored levels are written, not the real values; tif would hold those")
        return replace(stack, scaling=None)
    slope, intercept = stack.scaling
    valid, stored = stack.valid(), stack.colour
    real = stored * np.asarray(slope, np.float64) + intercept
    natural = np.result_type(stored.dtype, np.float32)
    if stored.dtype.kind not in "fc" and not (np.any(slope % 1) or np.any(intercept % 1)):
        whole = (np.dtype(name) for name in ("int16", "int32") if format.takes(np.dtype(name)))
        natural = next((kind for kind in whole if np.array_equal(cast(real, kind), real)), natural)
    holes = None if valid is None else ~valid
    stack = replace(stack, scaling=None, nodata=None, holes=holes, white=None, limits=None)
    notes.append("the stored levels are scaled to real values")
    if dtype is None:
        alpha = None if stack.alpha is None else cast(stack.alpha, natural)
        colour = real.astype(natural) if natural.kind == "c" else cast(real, natural)
        return replace(stack, colour=colour, alpha=alpha)
    return retyped(replace(stack, colour=real), dtype, notes)


def fit_holes(stack: Stack, format: Format, notes: list[str]) -> Stack:
    """Holes as NaN or as one declared value, or else a note."""
    colour, valid = stack.colour, stack.valid()
    is_float = colour.dtype.kind in "fc"
    if is_float and format.bits:
        valid = np.isfinite(colour) if valid is None else valid & np.isfinite(colour)
    plain = replace(stack, nodata=None, holes=None)
    if valid is None or valid.all():
        return plain
    if format.bits and colour.dtype not in (np.uint8, np.uint16):
        notes.append("not kept: which pixels are holes; they are black")
        return replace(plain, colour=np.where(valid, colour, 0))
    mark = NAN if is_float else stack.nodata or spare_value(colour.dtype)
    if is_float or ("nodata" in format.holds and not (mark.marks(colour) & valid).any()):
        filled = np.where(valid, colour, colour.dtype.type(mark.low))
        return replace(plain, colour=filled, nodata=mark._replace(high=mark.low))
    notes.append(
        f"not kept: which pixels are holes; they pass for values such as {colour[~valid][0]}. "
        "With --dtype float32, tif and npy keep them"
    )
    return plain


def fit_dtype(stack: Stack, format: Format, notes: list[str]) -> Stack:
    """The stack in a type that a format for measurements has, with the same values."""
    colour = stack.colour
    if format.takes(colour.dtype):
        return stack
    if colour.dtype.kind == "c":
        notes.append(f"{colour.dtype} values are rounded to complex64")
        return retyped(stack, np.dtype(np.complex64), notes)
    kinds = [np.dtype(name) for name in format.dtypes or () if "complex" not in name]
    for kind in kinds:
        if colour.dtype.kind == "f" and kind.kind != "f":
            continue
        if np.array_equal(cast(colour, kind), colour, equal_nan=True):
            notes.append(f"{colour.dtype} values are stored as {kind}")
            return retyped(stack, kind, [])
    largest = np.abs(colour[np.isfinite(colour)]).max(initial=0)
    if colour.dtype.kind == "f" and largest <= np.finfo(np.float32).max:
        notes.append(f"{colour.dtype} values are rounded to float32")
        return retyped(stack, np.dtype(np.float32), notes)
    raise ValueError(f"{format.name} cannot hold these {colour.dtype} values; choose tif or npy")
