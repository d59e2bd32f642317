"""Between users' data, in any dtype and units, and the float tensors that layers take."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core import holes
from ..core.checks import broadcast_sigma

_SAMPLE_SIZE = 4096
# An image's span is that of its middle 98% if the rest lies this many such spans away.
_OUTLYING = 64
# The unit is at most this many σ, because a layer takes a σ of 1e-9 for none.
_MOST_CONTRAST = 1e7


def integer_range(dtype: Any) -> tuple[int, int] | None:
    if dtype in (torch.bool, np.dtype(bool)):
        return 0, 1
    if isinstance(dtype, torch.dtype):
        info: Any = None if dtype.is_floating_point else torch.iinfo(dtype)
    else:
        info = None if dtype.kind == "f" else np.iinfo(dtype)
    return info and (int(info.min), int(info.max))


def to_float(images: NDArray | Tensor) -> Tensor:
    """The narrowest of float32 and float64 that holds the values."""
    if images.is_complex() if isinstance(images, Tensor) else images.dtype.kind not in "biuf":
        raise TypeError(f"images must hold real numbers, not {images.dtype}")
    bits = 8 * images.dtype.itemsize
    wide = bits > (32 if integer_range(images.dtype) is None else 16)
    if isinstance(images, Tensor):
        return images.as_subclass(Tensor).to(torch.float64 if wide else torch.float32)
    return torch.from_numpy(np.array(images, np.float64 if wide else np.float32, order="C"))


def dtype_name(dtype: Any) -> str:
    """The name that NumPy and torch share for a real dtype of either."""
    try:
        name = str(dtype)[6:] if isinstance(dtype, torch.dtype) else np.dtype(dtype).name
    except TypeError:
        name = ""
    if not name.startswith(("float", "bfloat", "int", "uint", "bool")):
        raise ValueError(f"dtype must be a type of real numbers, such as float32, not {dtype!r}")
    return name


def result_dtype(images: NDArray | Tensor, wanted: Any) -> Any:
    if wanted is None:
        return images.dtype
    name = dtype_name(wanted)
    return getattr(torch, name) if isinstance(images, Tensor) else np.dtype(name)


def from_float(values: Tensor, like: NDArray | Tensor, dtype: Any) -> Any:
    """`values`, which this may overwrite, as the kind of `like`."""
    if (limits := integer_range(dtype)) is not None:
        low, high = limits
        values = values.cpu().double() if high >= 2**24 else values
        # The float nearest to a 64-bit maximum lies beyond it.
        values = values.round_().clamp_(low, high if high < 2**53 else math.nextafter(high, 0))
    if isinstance(like, Tensor):
        return values.to(like.device, dtype)
    with np.errstate(invalid="ignore"):  # holes, which the caller puts back
        return values.cpu().numpy().astype(dtype, copy=False)


def full_scale(dtype: Any) -> float:
    """The span of an integer type, and 1 for floats."""
    limits = integer_range(dtype)
    return 1.0 if limits is None else float(limits[1] - limits[0])


def _unit_of(low: float, high: float, dtype: Any) -> float:
    """The value that a layer should see as 1, for an image whose values run from `low` to `high`.

    That is the full scale of the dtype, if the image fills a fair part of it, and otherwise the
    image's own span: 12-bit data in 16-bit words, CT numbers, physical units.
    """
    limits, full, span = integer_range(dtype), full_scale(dtype), high - low
    if span == 0 or (full / 16 <= span <= 4 * full and (limits is None or limits[0] == 0)):
        return full
    return 255.0 if low >= 0 and high <= 255 and span >= 255 / 16 else span


def sample_of(image: Tensor, mask: Tensor | None = None) -> Tensor:
    """A few thousand evenly spread valid values of one image."""
    stride = max(1, image.numel() // _SAMPLE_SIZE) | 1
    values = image.detach().flatten()[::stride]
    return values if mask is None else values[mask.expand_as(image).flatten()[::stride]]


def find_unit(image: Tensor, mask: Tensor | None, dtype: Any) -> tuple[float, float, float]:
    """The value that a layer should see as 1 in one image, and its least and greatest value."""
    axes = tuple(range(image.ndim))
    low, high = (float(value) for value in holes.extremes(image.detach(), mask, axes))
    values = sample_of(image, mask)
    if tail := len(values) // 100:
        bottom, top = (float(values.kthvalue(k).values) for k in (tail, len(values) + 1 - tail))
        if 0 < _OUTLYING * (top - bottom) < high - low:  # stars or hot pixels
            return _unit_of(bottom, top, dtype), low, high
    return _unit_of(low, high, dtype), low, high


class Rescaling:
    """A batch in a layer's units, and the way back.

    If the result will be rounded to integers, `x` is `spare`, and may be overwritten.
    """

    def __init__(
        self, x: Tensor, mask: Tensor | None, sigma: Tensor, dtype: Any, spare: bool
    ) -> None:
        units, self.ranges = [], []
        for k, image in enumerate(x):
            unit, low, high = find_unit(image, None if mask is None else mask[k % len(mask)], dtype)
            typical = float(sample_of(sigma[k % len(sigma)]).median())
            units.append(min(unit, _MOST_CONTRAST * typical) if typical > 0 else unit)
            self.ranges.append((low, high))
        self._original, self.unit = x, broadcast_sigma(units, x)
        # Integers were copied on the way in, and rounding will undo any error of the scaling.
        self._in_place = spare and integer_range(dtype) is not None and dtype.itemsize <= 4
        if mask is not None:
            self._original = x = torch.where(mask, x, 0)
        self.image = x
        if set(units) != {1}:
            self.image = x.div_(self.unit) if self._in_place else x / self.unit

    def undo(self, result: Tensor) -> Tensor:
        if self._in_place:
            return result.mul_(self.unit)
        if self.image is self._original:
            return result
        # Through the change alone, so that what the layer left stays exact.
        return (result - self.image).mul_(self.unit).add_(self._original)


def sigma_unit(highest_sigma: float, dtype: Any, unit: float) -> float:
    """What to divide a training σ by. Below one level of integer data, it is a fraction."""
    return 1.0 if integer_range(dtype) is not None and highest_sigma < 1 else unit


def in_units_of(image: Tensor, white: float, twin: Tensor, twin_white: float) -> Tensor:
    """`twin`, the same picture from another source, in the units of `image`.

    Usually each has its own white level, which is 1 for floats. But the two may also share their
    levels, and floats may hold 8- or 16-bit ones. Such a reading must match them clearly better.
    """
    own, other = ([1.0, 255.0, 65535.0] if level == 1 else [level] for level in (white, twin_white))
    usual = white / twin_white
    factors = [usual, 1.0, *(a / b for a in own for b in other)]
    a, b = (sample_of(x).cpu().double() for x in (image, twin))
    misfits = {k: float((a - k * b).abs().nanmean()) * (1 if k == usual else 2) for k in factors}
    return twin * min(misfits, key=misfits.__getitem__)


def black_and_white(pixels: NDArray, peak: float) -> tuple[float, float]:
    """The range to score by: up to `peak`, or that of the values where they are measurements."""
    low, high = float(pixels.min()), float(pixels.max())
    kind = pixels.dtype.kind
    is_nominal = kind == "u" or (kind == "f" and low >= -0.5 and high <= 1.5)
    return (0.0, peak) if is_nominal or low == high else (low, high)
