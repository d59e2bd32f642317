"""Values that floating point cannot carry through a scheme: too large, too small or too exact."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.tracing import is_readable
from .checks import warn

# A noise model squares the data's values, which stays safe within this factor of 1.
_SAFE_TO_SQUARE = {torch.float32: 1e12, torch.float64: 1e70}
_OVERFLOW = (
    "the scheme overflowed on this image's values; mask any that lie far beyond the others, or "
    "choose a learned method, which takes any contrast"
)


def needs_double(largest: float, dtype: torch.dtype) -> bool:
    """Whether a noise model needs float64 for data of this magnitude. It raises if that fails."""
    if not 0 < largest < math.inf or 1 / _SAFE_TO_SQUARE[dtype] < largest < _SAFE_TO_SQUARE[dtype]:
        return False
    if dtype == torch.float64:
        raise ValueError(
            f"a noise model cannot square values of {largest:.3g}; scale the data nearer to 1, or "
            "mask any that lie far beyond the others"
        )
    return True


def require_exact(largest: float, dtype: Any) -> None:
    """For integer data, which is computed in float64."""
    if largest >= 2**53:
        raise ValueError(
            f"{dtype} values of {largest:.3g} would lose their last digits; subtract their "
            "offset, mask them, or convert the data to float64 yourself"
        )


def require_finite(largest: float, dtype: Any) -> None:
    """For the largest magnitude in a result that is about to take this dtype."""
    if not math.isfinite(largest):
        raise ValueError(_OVERFLOW)
    is_torch = isinstance(dtype, torch.dtype)
    is_float = dtype.is_floating_point if is_torch else dtype.kind == "f"
    if is_float and largest > float((torch.finfo(dtype) if is_torch else np.finfo(dtype)).max):
        raise ValueError(f"{dtype} cannot hold the result's {largest:.3g}; choose a wider dtype")


def warn_if_overflowed(result: Tensor, x: Tensor) -> None:
    """For a layer, which must not stop a training loop, and cannot look without stalling a GPU."""
    is_suspect = is_readable(result) and not math.isfinite(result.detach().sum())
    # Times 0, all that is not finite is NaN. That is several times quicker than `isfinite`.
    if is_suspect and (result.detach() * 0).nan_to_num_(1).add_(x.detach(), alpha=0).nansum() > 0:
        warn(f"the result holds NaN or infinity: sigma does, or {_OVERFLOW}")


def as_signed(x: Tensor) -> Tensor:
    """The same bits in a type that CUDA can index and select, as it cannot the wider unsigned."""
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
    return x.view(signed[x.dtype]) if x.dtype in signed else x


def as_unsigned(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Undo `as_signed` of a tensor that had this type. A view would end a float's gradients."""
    return x if x.dtype == dtype else x.view(dtype)
