"""From values to colours, and the numbers that label them."""

import math
from typing import NamedTuple

import numpy as np

Palette = tuple[tuple[int, int, int], ...]
GREY: Palette = ((0, 0, 0), (255, 255, 255))
SIGNED: Palette = ((20, 60, 140), (110, 165, 215), (247, 247, 247), (235, 140, 105), (150, 15, 35))
HEAT: Palette = ((68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37))
HOLE_COLOURS = ((255, 0, 255), (90, 0, 90))

_TAIL = 0.2  # per cent, at either end
# The bright end lies this many times farther from the upper quartile than the dark, as among stars.
_SKEWED = 6


class ColourScale(NamedTuple):
    """Linear, or with `soft` an asinh curve, which is linear for that far above `low`."""

    low: float
    high: float
    palette: Palette = GREY
    soft: float | None = None

    def position(self, values: np.ndarray) -> np.ndarray:
        """From 0 at `low` to 1 at `high`."""
        above, span = values - self.low, self.high - self.low
        if self.soft is None:
            return above / span
        return np.asarray(np.arcsinh(above / self.soft) / math.asinh(span / self.soft))

    def ticks(self) -> list[tuple[float, str]]:
        """Five positions, at values that are rounded to what tells them apart."""
        even, span = np.linspace(0, 1, 5), self.high - self.low
        above = (
            self.soft * np.sinh(even * math.asinh(span / self.soft)) if self.soft else even * span
        )
        ticks = []
        for value, gap in zip(self.low + above, np.gradient(above), strict=True):
            rounded = round(float(value), 1 - math.floor(math.log10(gap))) + 0.0
            ticks.append((float(self.position(np.array(rounded)).clip(0, 1)), f"{rounded:.12g}"))
        return ticks

    def colours(self, planes: np.ndarray) -> np.ndarray:
        """(H, W, 3) bytes for one plane or for three."""
        shares = np.nan_to_num(self.position(planes)).clip(0, 1)
        stops = np.linspace(0, 1, len(self.palette))
        pairs = zip(
            np.broadcast_to(shares, (3, *shares.shape[1:])), np.transpose(self.palette), strict=True
        )
        return (
            np.dstack([np.interp(share, stops, curve) for share, curve in pairs])
            .round()
            .astype("u1")
        )


def for_brightness(values: np.ndarray, may_bend: bool = True) -> ColourScale:
    values = values[np.isfinite(values)]
    if not values.size:
        return ColourScale(0, 1)
    low, quartile, high = np.percentile(values, [_TAIL, 75, 100 - _TAIL])
    low, high = (low, high) if low < high else (values.min(), values.max())
    if high - low <= 1e-12 * abs(low):
        return ColourScale(low - (abs(low) or 1), low + (abs(low) or 1))
    is_skewed = may_bend and high - quartile > _SKEWED * (quartile - low) > 0
    return ColourScale(
        low, high, soft=max(1.5 * (quartile - low), (high - low) / 1e3) if is_skewed else None
    )


def for_differences(values: np.ndarray) -> ColourScale:
    """Symmetric about 0. Three planes are shown in their own colours, about grey."""
    reach = reach_of(values)
    return ColourScale(-reach, reach, GREY if len(values) == 3 else SIGNED)


def reach_of(values: np.ndarray) -> float:
    """A round number that hardly any magnitude exceeds."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    reach = np.percentile(sizes, 100 - _TAIL) if sizes.size else 1.0
    power = 10.0 ** math.floor(math.log10(reach))
    return next(n * power for n in (1, 1.2, 1.6, 2, 2.4, 3, 4, 6, 8, 10, 12) if n * power >= reach)


def rms(values: np.ndarray) -> float:
    """Of the finite values, without overflow."""
    values = values[np.isfinite(values)]
    unit = np.abs(values).max(initial=0)
    return float(unit and unit * np.sqrt(np.mean((values / unit) ** 2)))
