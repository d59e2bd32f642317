"""Between users' data, in any dtype and units, and the float tensors that layers take."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.checks import broadcast_sigma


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


def from_float(values: Tensor, like: NDArray | Tensor) -> Any:
    """`values`, which this may overwrite, as the kind and dtype of `like`."""
    if (limits := integer_range(like.dtype)) is not None:
        low, high = limits
        # The float nearest to a 64-bit maximum lies beyond it.
        values = values.round_().clamp_(low, high if high < 2**53 else math.nextafter(high, 0))
    if isinstance(like, Tensor):
        return values.to(like.device, like.dtype)
    return values.cpu().numpy().astype(like.dtype, copy=False)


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


def units_of(x: Tensor, dtype: Any) -> list[float]:
    """The unit of each image of a batch that came as `dtype`."""
    flat = x.detach().flatten(1)
    ranges = list(zip(flat.amin(1).tolist(), flat.amax(1).tolist(), strict=True))
    if not all(math.isfinite(high - low) for low, high in ranges):
        raise ValueError(
            f"the image holds {int((~flat.isfinite()).sum())} NaN or infinite values; replace them "
            "first, for instance with numpy.nan_to_num"
        )
    return [_unit_of(*extremes, dtype) for extremes in ranges]


class Scaling:
    """A batch in a layer's units, and the way back. It may overwrite `x` if that was integers."""

    def __init__(self, x: Tensor, dtype: Any, device: torch.device | str | None = None) -> None:
        units, self._original = units_of(x, dtype), x.to(device)
        self.unit = broadcast_sigma(units, self._original)
        # Integers were copied on the way in, and rounding will undo any error of the scaling.
        self._in_place = integer_range(dtype) is not None and dtype.itemsize <= 4
        self.image = self._original
        if set(units) != {1}:
            self.image = self.image.div_(self.unit) if self._in_place else self.image / self.unit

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
    stride = max(1, image.numel() // 4096) | 1
    a, b = (x.detach().flatten()[::stride].double().cpu() for x in (image, twin))
    misfits = {k: float((a - k * b).abs().nanmean()) * (1 if k == usual else 2) for k in factors}
    return twin * min(misfits, key=misfits.__getitem__)


def black_and_white(pixels: NDArray, peak: float) -> tuple[float, float]:
    """The range to score by: up to `peak`, or that of the values where they are measurements."""
    low, high = float(pixels.min()), float(pixels.max())
    kind = pixels.dtype.kind
    is_nominal = kind == "u" or (kind == "f" and low >= -0.5 and high <= 1.5)
    return (0.0, peak) if is_nominal or low == high else (low, high)
