"""The forgiving door: arrays and tensors of any dtype, range and layout."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .denoiser import Denoiser
from .methods import Method, resolve
from .noise import estimate_sigma
from .state import broadcast_sigma, warn_if_levels

Image = TypeVar("Image", NDArray, Tensor)


class Denoised(NamedTuple):
    image: Any  #: like the input
    sigma: list[float]  #: each image's noise level, in the data's units
    steps: list[int]


def _integer_range(dtype: Any) -> tuple[int, int] | None:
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
    wide = bits > (32 if _integer_range(images.dtype) is None else 16)
    if isinstance(images, Tensor):
        return images.as_subclass(Tensor).to(torch.float64 if wide else torch.float32)
    return torch.from_numpy(np.array(images, np.float64 if wide else np.float32, order="C"))


def _from_float(values: Tensor, like: NDArray | Tensor) -> Any:
    """`values`, which this may overwrite, as the kind and dtype of `like`."""
    if (limits := _integer_range(like.dtype)) is not None:
        low, high = limits
        # The float nearest to a 64-bit maximum lies beyond it.
        values = values.round_().clamp_(low, high if high < 2**53 else math.nextafter(high, 0))
    if isinstance(like, Tensor):
        return values.to(like.device, like.dtype)
    return values.cpu().numpy().astype(like.dtype, copy=False)


def full_scale(dtype: Any) -> float:
    """The span of an integer type, and 1 for floats."""
    limits = _integer_range(dtype)
    return 1.0 if limits is None else float(limits[1] - limits[0])


def unit_of(low: float, high: float, dtype: Any) -> float:
    """The value that a layer should see as 1, for an image whose values run from `low` to `high`.

    That is the full scale of the dtype, if the image fills a fair part of it, and otherwise the
    image's own span: 12-bit data in 16-bit words, CT numbers, physical units.
    """
    limits, full, span = _integer_range(dtype), full_scale(dtype), high - low
    if span == 0 or (full / 16 <= span <= 4 * full and (limits is None or limits[0] == 0)):
        return full
    return 255.0 if low >= 0 and high <= 255 and span >= 255 / 16 else span


def denoise_batch(
    images: NDArray | Tensor,
    sigma: Any,
    layer: Denoiser,
    *,
    spacing: Sequence[float] | None = None,
    device: torch.device | str | None = None,
) -> Denoised:
    """Denoise (B, C, H, W) or (B, C, D, H, W) data in its own units, each image on its own."""
    x = to_float(images)
    tracked = x.requires_grad and torch.is_grad_enabled()
    if x.numel() == 0:
        return Denoised(_from_float(x.clone(), images), [0.0] * len(x), [0] * len(x))
    flat = x.detach().flatten(1)
    ranges = list(zip(flat.amin(1).tolist(), flat.amax(1).tolist(), strict=True))
    if not all(math.isfinite(high - low) for low, high in ranges):
        raise ValueError(
            f"the image holds {int((~flat.isfinite()).sum())} NaN or infinite values; replace them "
            "first, for instance with numpy.nan_to_num"
        )
    x = x.to(device)
    units = [unit_of(*extremes, images.dtype) for extremes in ranges]
    unit, whole = broadcast_sigma(units, x), _integer_range(images.dtype) is not None
    if sigma is not None:
        sigma = broadcast_sigma(sigma, x)
        if not whole:
            warn_if_levels(sigma, x)
    with torch.set_grad_enabled(tracked):
        # Integers were copied on the way in, and rounding will undo any error of the scaling.
        rounded, nominal = whole and images.dtype.itemsize <= 4, set(units) == {1}
        scaled = x if nominal else x.div_(unit) if rounded else x / unit
        level = (
            sigma / unit
            if sigma is not None
            else broadcast_sigma(estimate_sigma(scaled, backend=layer.backend), x)
        )
        asked = None if sigma is None and not layer.step.needs_sigma else level
        run = layer._evolve(scaled, asked, spacing or layer.spacing, statistics=False)
        result = run.image
        if rounded:
            result.mul_(unit)
        elif not nominal:  # through the change alone, so that what the layer left stays exact
            result = (result - scaled).mul_(unit).add_(x)
    used = (level * unit if sigma is None else sigma).detach().flatten(1).mean(1).expand(len(x))
    return Denoised(_from_float(result, images), used.tolist(), run.steps.tolist())


def _channel_axis(image: NDArray | Tensor, channel_axis: int | None) -> int | None:
    """The axis that holds the channels, once the shape is known to be unambiguous."""
    shape = tuple(image.shape)
    if channel_axis is not None:
        if not -len(shape) <= channel_axis < len(shape) or len(shape) not in (3, 4):
            raise ValueError(
                f"channel_axis={channel_axis} does not fit shape {shape}: it names one axis of an "
                "image or a volume that has channels; leave it out for a grey image"
            )
        return channel_axis
    if len(shape) == 3 and shape[2] in (1, 3):
        return 2
    if len(shape) == 3 and shape[0] in (1, 3) and isinstance(image, Tensor):
        return 0
    if len(shape) == 2 or (len(shape) == 3 and shape[2] > 4 and shape[0] not in (2, 3, 4)):
        return None
    raise ValueError(
        f"cannot tell the layout of shape {shape}; pass channel_axis to name the channels (for a "
        "grey volume, add an axis: image[None], channel_axis=0). Batches go to a layer"
    )


def denoise(
    image: Image, sigma: Any = None, method: Method = "fast", channel_axis: int | None = None
) -> Image:
    """Denoise an image or a volume. The result has the kind, dtype, shape and units of the input.

    Args:
        image: a NumPy array or a tensor, of any real dtype and range. Integers are rounded and
            saturated; floats are never clipped.
        sigma: the noise's standard deviation in the data's units: 25 for uint8, 25/255 for [0, 1].
            A number, a map of the spatial shape, or None to estimate it.
        method: a layer, a file from `save`, or one of "fast", "best", "monte", "end", "aos",
            "nonflat-adi", "perona-malik", "tv" and "hyperbolic".
        channel_axis: the axis of the channels. Without it, (H, W) is a grey image, (H, W, 3) and a
            (3, H, W) tensor are colour, a (B, C, H, W) tensor is a batch, and (D, H, W) is a
            volume; a shape that could be either is refused.

    >>> import numpy as np
    >>> denoise(np.full((8, 8, 3), 7, np.uint8), sigma=25).max().item()
    7
    """
    layer = resolve(method)
    data: Any = image if isinstance(image, Tensor) else np.asarray(image)
    if isinstance(data, Tensor) and data.ndim in (4, 5) and channel_axis is None:
        return denoise_batch(data, sigma, layer).image
    axis = _channel_axis(data, channel_axis)
    move: Any = torch.movedim if isinstance(data, Tensor) else np.moveaxis
    if axis is None:
        return denoise_batch(data[None, None], sigma, layer).image[0, 0]
    result: Any = move(denoise_batch(move(data, axis, 0)[None], sigma, layer).image[0], 0, axis)
    result = result if isinstance(result, Tensor) else np.ascontiguousarray(result)
    return result
