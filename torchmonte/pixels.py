"""Between users' data, in any dtype and units, and the float tensors that layers take."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def image_in(item: Any) -> Any:
    """The image of a dataset's item: itself, the first of a tuple, or a dict's "image"."""
    if isinstance(item, Mapping):
        if "image" not in item:
            raise ValueError(f"the item has the keys {list(item)}; call its image 'image'")
        return item["image"]
    return item[0] if isinstance(item, tuple | list) else item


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
