"""Notes on what a user is unlikely to have meant, or would not want to lose unawares."""

from numbers import Real
from typing import Any

from torch import Tensor

from ..core import checks
from .units import integer_range, sample_of

# A picture with this many levels has no use for a σ below half of one.
_MANY_LEVELS = 64
# Rounding is worth a warning once its error is this share of the signal above the darkest value.
_ROUNDING_SHARE = 0.2


def on_sigma(sigma: Any, low: float, high: float, dtype: Any) -> str | None:
    """For an image whose values run from `low` to `high`."""
    if (limits := integer_range(dtype)) is None:
        return checks.levels_advice(sigma, max(-low, high))
    if isinstance(sigma, Real) and 0 < float(sigma) < 0.5 and high - low >= _MANY_LEVELS:
        white = limits[1] if limits[0] == 0 and limits[1] < 2**16 else high - low
        return (
            f"sigma={sigma:g} is under one level of this integer image, so hardly anything "
            f"changes; sigma is in the data's own levels: did you mean {float(sigma) * white:.4g}?"
        )
    return None


def on_rounding(result: Tensor, mask: Tensor | None, low: float) -> str | None:
    """For one image's result that is about to become integers."""
    values = sample_of(result, mask).cpu().double()
    error, signal = (values.round() - values).square().sum(), (values - low).square().sum()
    if error <= _ROUNDING_SHARE**2 * signal:
        return None
    return (
        "the signal is only about one level high, so rounding the result to integers loses much "
        "of it; ask for floats with dtype='float32' (--dtype float32)"
    )


ALL_HOLES = "no pixel is valid, so nothing was denoised; a mask is True where the data is valid"
