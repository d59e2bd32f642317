"""Checking what users pass to a layer, and warning of what they are unlikely to mean."""

import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from numbers import Real
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..kernels.tracing import is_readable
from .stencil import Spacing, broadcasts
from .transfer import to_host

Sigma = float | Sequence[float] | Tensor
SPACING_HINT = "; a comma separates the axes, as in 2.5,1,1, and decimals take a point"
_NEGATIVE_SIGMA = "sigma is a standard deviation: give 0 or more, not a negative value"


def require_kind(slot: str, part: object, kind: type) -> None:
    if not isinstance(part, kind):
        got = f"the class {part.__name__}" if isinstance(part, type) else type(part).__name__
        raise TypeError(f"{slot} must be an instance of {kind.__name__}, not {got}")


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_images(x: Tensor) -> None:
    if not isinstance(x, Tensor) or not x.is_floating_point():
        got = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(
            f"expected a floating-point tensor, not {got}; torchmonte.denoise takes any dtype "
            "and NumPy arrays"
        )
    if x.ndim not in (4, 5) or 0 in x.shape[1:]:
        raise ValueError(
            f"expected a (B, C, H, W) or (B, C, D, H, W) tensor with pixels in it, not shape "
            f"{tuple(x.shape)}; torchmonte.denoise takes single images in any layout"
        )


@contextmanager
def full_precision(x: Tensor) -> Iterator[Tensor]:
    """`x` in float32 or wider, with autocast off: half precision cannot resolve faint noise."""
    device = x.device.type
    autocast = device != "meta" and torch.is_autocast_enabled(device)
    with torch.autocast(device, enabled=False) if autocast else nullcontext():
        yield x.to(torch.promote_types(x.dtype, torch.float32))


def check_spacing(spacing: Sequence[float] | None, dimensions: int) -> Spacing:
    if spacing is None:
        return (1.0,) * dimensions
    if len(spacing) != dimensions or not all(0 < h < math.inf for h in spacing):
        raise ValueError(
            f"spacing needs one positive number for each of the {dimensions} spatial axes, "
            f"not {tuple(spacing)}{SPACING_HINT * (len(spacing) != dimensions)}"
        )
    return tuple(float(h) for h in spacing)


def proportions(spacing: Sequence[float]) -> Spacing:
    """The spacing in units of its finest axis."""
    return tuple(h / min(spacing) for h in spacing)


def broadcast_sigma(sigma: Sigma, x: Tensor) -> Tensor:
    """`sigma` as a tensor with as many axes as `x`. A vector holds one value for each image."""
    if isinstance(sigma, (Real, torch.SymFloat)):  # torch 2.9 cannot trace a union
        if torch.compiler.is_compiling():  # as a factor, its value is not built into the graph
            return x.new_ones((1,) * x.ndim) * cast(float, sigma)
        if not 0 <= float(sigma) < math.inf:
            raise ValueError(f"sigma is a standard deviation: give 0 or more, not {sigma}")
        return x.new_full((1,) * x.ndim, float(sigma))
    tensor = broadcast_values("sigma", sigma, x)
    if is_readable(tensor) and (tensor < 0).any():
        raise ValueError(_NEGATIVE_SIGMA)
    return tensor


def broadcast_values(name: str, values: Sigma, x: Tensor) -> Tensor:
    """One value for each image, or a map, with the axes, the dtype and the device of `x`."""
    if isinstance(values, Tensor):
        tensor = values.to(x.device, x.dtype)
    else:
        values = values.copy() if isinstance(values, np.ndarray) else values  # for negative strides
        tensor = torch.tensor(values, dtype=x.dtype, device=x.device)
    shape = tuple(tensor.shape)
    if tensor.ndim <= 1:
        tensor = tensor.reshape(tensor.numel(), *(1,) * (x.ndim - 1))
    elif shape == x.shape[2:]:
        tensor = tensor[None, None]
    if not broadcasts(tensor, x):
        raise ValueError(
            f"{name} of shape {shape} does not fit images of shape {tuple(x.shape)}; give a "
            "number, one value for each image, or a map that broadcasts against them and has all "
            f"their axes, such as {(1, x.shape[1], *(1,) * (x.ndim - 2))} for the channels"
        )
    return tensor


def usable_sigma(sigma: Tensor, mask: Tensor | None) -> Tensor:
    """A user's σ tensor, with 0 for NaN in the holes. Checking it waits for a GPU once."""
    is_finite = sigma.isfinite() if mask is None else sigma.isfinite() | ~mask
    all_finite, any_negative = to_host((is_finite.all(), (sigma < 0).any()), sigma.device)
    if not all_finite:
        raise ValueError("sigma holds NaN or infinity at valid pixels; mask them, or mend it")
    if any_negative:
        raise ValueError(_NEGATIVE_SIGMA)
    return sigma if mask is None else sigma.nan_to_num(0, 0, 0)


class ResultWarning(UserWarning):
    """This result may be wrong, or less was done to avoid that. The message says what to try."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, past torchmonte's frames and torch's."""
    frame, depth = sys._getframe(0), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torch"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def has_channels_last(shape: Sequence[int]) -> bool:
    """Whether a batch's shape suggests (B, H, W, C): many channels of a very narrow image."""
    return shape[-1] <= 4 < min(shape[1:-1])


def warn_if_channels_last(shape: Sequence[int]) -> None:
    if not torch.compiler.is_compiling() and has_channels_last(shape):
        warn(
            f"shape {tuple(shape)} is read as (B, C, H, W), with {shape[1]} channels; if the "
            "layout is channels-last, (B, H, W, C), pass x.movedim(-1, 1)"
        )


def levels_advice(sigma: Sigma | None, largest: Tensor | float) -> str | None:
    """Question `sigma=25` beside a float image whose `largest` magnitude is about 1."""
    if isinstance(sigma, Tensor) and is_readable(sigma) and sigma.numel():
        sigma = float(sigma.detach().max())
    if not (isinstance(sigma, Real) and float(sigma) >= 2 and largest <= 3):
        return None
    return (
        f"sigma={sigma:g} is far beyond the range of this image, which looks like [0, 1]; "
        f"sigma is in the data's own units: did you mean {sigma:g}/255?"
    )


def warn_if_levels(sigma: Sigma | None, x: Tensor) -> None:
    advice = levels_advice(sigma, 1) if is_readable(x) and x.numel() else None
    if advice and levels_advice(sigma, x.detach().abs().max()):
        warn(advice)
