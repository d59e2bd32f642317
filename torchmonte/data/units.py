"""Between users' data, in any dtype and units, and the float tensors that layers take."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.stored import Stored
from ..core.transfer import to_device

_SAMPLE_SIZE = 4096
# An image's span is that of its middle 98% if the rest lies this many such spans away.
_OUTLYING = 64


def integer_range(dtype: Any) -> tuple[int, int] | None:
    if dtype in (torch.bool, np.dtype(bool)):
        return 0, 1
    if isinstance(dtype, torch.dtype):
        info: Any = None if dtype.is_floating_point else torch.iinfo(dtype)
    else:
        info = None if dtype.kind == "f" else np.iinfo(dtype)
    return info and (int(info.min), int(info.max))


def to_float(images: NDArray | Tensor, device: torch.device | None = None) -> Tensor:
    """The narrowest of float32 and float64 that holds the values, on `device` if one is given.

    A GPU is sent the data in its own type, which is mostly smaller.
    """
    if images.is_complex() if isinstance(images, Tensor) else images.dtype.kind not in "biuf":
        raise TypeError(f"images must hold real numbers, not {images.dtype}")
    is_wide = 8 * images.dtype.itemsize > (32 if integer_range(images.dtype) is None else 16)
    dtype, kind = torch.float64 if is_wide else torch.float32, device and device.type
    if kind == "mps" and is_wide:  # Apple's GPUs have no float64, and float32 would lose digits
        device, kind = torch.device("cpu"), "cpu"
    stays_as_it_is = kind not in (None, "cpu", "mps") and images.dtype.itemsize <= 8
    if isinstance(images, Tensor):
        x = images.as_subclass(Tensor)
    elif stays_as_it_is:
        x = torch.from_numpy(np.require(images, images.dtype.newbyteorder("="), ["C", "W", "E"]))
    else:
        x = torch.from_numpy(np.array(images, np.float64 if is_wide else np.float32, order="C"))
    return to_device(x if stays_as_it_is else x.to(dtype), device or x.device).to(dtype)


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
        if high >= 2**24:
            values = (values.cpu() if values.is_mps else values).double()
        # The float nearest to a 64-bit maximum lies beyond it.
        values = values.round_().clamp_(low, high if high < 2**53 else math.nextafter(high, 0))
    if isinstance(like, Tensor):
        return values.to(like.device, dtype)
    if limits is not None and not (values.is_cpu or values.is_mps):
        values = values.to(getattr(torch, dtype.name))  # fewer bytes to bring back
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


def sample_of(batch: Tensor, mask: Tensor | None = None) -> Tensor:
    """A row of a few thousand evenly spread values for each image, with NaN for the holes."""
    count = math.prod(batch.shape[1:])
    stride = max(1, count // _SAMPLE_SIZE) | 1
    if isinstance(batch, Stored):
        index = torch.arange(0, count, stride, device="cpu")
        values = batch.flat(index)
        return values.where(mask.flat(index), torch.nan) if isinstance(mask, Stored) else values
    values = batch.detach().flatten(1)[:, ::stride]
    if mask is None:
        return values
    return torch.where(mask.expand_as(batch).flatten(1)[:, ::stride], values, torch.nan)


def find_unit(sample: Tensor, low: float, high: float, dtype: Any) -> float:
    """The value that a layer should see as 1, from one image's `sample_of` and its extremes."""
    holes = int(sample.isnan().sum())  # NaN ranks above every number
    if tail := (len(sample) - holes) // 100:
        bottom = float(sample.topk(tail, largest=False).values[-1])
        top = float(sample.topk(holes + tail).values[-1])
        if 0 < _OUTLYING * (top - bottom) < high - low:  # stars or hot pixels
            return _unit_of(bottom, top, dtype)
    return _unit_of(low, high, dtype)


def in_units_of(image: Tensor, white: float, twin: Tensor, twin_white: float) -> Tensor:
    """`twin`, the same picture from another source, in the units of `image`.

    Usually each has its own white level, which is 1 for floats. But the two may also share their
    levels, and floats may hold 8- or 16-bit ones. Such a reading must match them clearly better.
    """
    own, other = ([1.0, 255.0, 65535.0] if level == 1 else [level] for level in (white, twin_white))
    usual = white / twin_white
    factors = [usual, 1.0, *(a / b for a in own for b in other)]
    a, b = (sample_of(x[None])[0].cpu().double() for x in (image, twin))
    misfits = {k: float((a - k * b).abs().nanmean()) * (1 if k == usual else 2) for k in factors}
    return twin * min(misfits, key=misfits.__getitem__)
