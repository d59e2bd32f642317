"""The forgiving door: arrays and tensors of any dtype, range and layout."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from .denoiser import Denoiser
from .methods import Method, resolve
from .noise import estimate_sigma
from .pixels import from_float, integer_range, to_float, units_of
from .state import broadcast_sigma, warn_if_levels

Image = TypeVar("Image", NDArray, Tensor)


class Denoised(NamedTuple):
    image: Any  #: like the input
    sigma: list[float]  #: each image's noise level, in the data's units
    steps: list[int]


def _apply(
    layer: nn.Module, x: Tensor, sigma: Tensor | None, spacing: Sequence[float] | None
) -> tuple[Tensor, Tensor, list[int]]:
    """The result, the sigma that was given or estimated, and the steps taken if they are known."""
    level = sigma
    if level is None:
        level = broadcast_sigma(estimate_sigma(x, backend=getattr(layer, "backend", "auto")), x)
    if not isinstance(layer, Denoiser) or type(layer).forward is not Denoiser.forward:
        return layer(x, level), level, [0] * len(x)
    if sigma is not None and not x.requires_grad and not sigma.any():
        return x.clone(), level, [0] * len(x)
    # An estimate of 0 must not stop a scheme that ignores sigma.
    asked = None if sigma is None and not layer.step.needs_sigma else level
    run = layer._evolve(x, asked, spacing or layer.spacing, statistics=False)
    return run.image, level, run.steps.tolist()


def denoise_batch(
    images: NDArray | Tensor,
    sigma: Any,
    layer: nn.Module,
    *,
    spacing: Sequence[float] | None = None,
    device: torch.device | str | None = None,
) -> Denoised:
    """Denoise (B, C, H, W) or (B, C, D, H, W) data in its own units, each image on its own."""
    x, whole = to_float(images), integer_range(images.dtype) is not None
    if x.numel() == 0:
        return Denoised(from_float(x.clone(), images), [0.0] * len(x), [0] * len(x))
    units, x = units_of(x, images.dtype), x.to(device)
    unit = broadcast_sigma(units, x)
    if sigma is not None:
        if not whole:
            warn_if_levels(sigma, x)
        sigma = broadcast_sigma(sigma, x)
    with torch.set_grad_enabled(x.requires_grad and torch.is_grad_enabled()):
        # Integers were copied on the way in, and rounding will undo any error of the scaling.
        rounded, nominal = whole and images.dtype.itemsize <= 4, set(units) == {1}
        scaled = x if nominal else x.div_(unit) if rounded else x / unit
        result, level, steps = _apply(
            layer, scaled, None if sigma is None else sigma / unit, spacing
        )
        if rounded:
            result.mul_(unit)
        elif not nominal:  # through the change alone, so that what the layer left stays exact
            result = (result - scaled).mul_(unit).add_(x)
    used = (level * unit if sigma is None else sigma).detach().flatten(1).mean(1).expand(len(x))
    return Denoised(from_float(result, images), used.tolist(), steps)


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
            saturated; floats are never clipped. Gradients are kept if it requires them.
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
