"""Whether what was removed is noise, or holds stars and other small bright things.

Noise may be skewed, as photon counts are, or correlated, as a camera's is. It is seldom both: a
high noise value has ordinary neighbours, or else low values come in patches just as high ones do.
A star is a peak whose neighbours are raised too, and the co-skewness of neighbours measures that.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core import stencil
from .windows import SIDE, windows_of, without_holes

# A window counts if what was removed is at least this share of its own spread.
_MATTERS = 0.1
# Peaks show in this skew and co-skewness. Chance adds to the latter, over the root of the windows.
_SKEW, _COSKEW, _CHANCE = 1.0, 0.025, 0.3
# Speckle, and noise that is clipped at black, are skewed because they cannot go below 0. The skew
# of a gamma distribution is twice its contrast, and about three times once it is resampled.
_SKEW_FOR_CONTRAST = 4.0


class ResidualMoments(NamedTuple):
    """Means over the windows of a sample, (B, C) each; z is the residual over its window's rms."""

    coskew: Tensor  #: E[z² z'] of neighbours, along the axis where it is less
    skew: Tensor
    contrast: Tensor  #: the residual's rms over the brightness, where no value is negative
    windows: Tensor  #: how many are without holes

    def holds_peaks(self) -> Tensor:
        is_skewed = self.skew > (_SKEW_FOR_CONTRAST * self.contrast).clamp_min(_SKEW)
        return is_skewed & (self.coskew > _COSKEW + _CHANCE / self.windows.sqrt())


def measure(before: Tensor, result: Tensor, mask: Tensor | None) -> ResidualMoments:
    """`before` holds the `windows_of` the data, which a run may have overwritten since."""
    pixels, after = (-2, -1), windows_of(result)
    whole = without_holes(before, mask)[..., None, None]

    def spread_of(x: Tensor) -> Tensor:
        return torch.linalg.vector_norm(x, dim=pixels, keepdim=True) / SIDE

    mean, removed = before.mean(pixels, keepdim=True), before - after
    removed = removed - removed.mean(pixels, keepdim=True)
    rms = spread_of(removed)
    counts = whole & (rms > _MATTERS * spread_of(before - mean))
    z = (removed / rms).masked_fill_(~counts, 0)
    square = z.square()
    down = square[..., 1:-1, :] * (z[..., :-2, :] + z[..., 2:, :])
    across = square[..., 1:-1] * (z[..., :-2] + z[..., 2:])
    contrast = torch.where(counts & (before.amin(pixels, True) >= 0), rms / mean, 0)
    sums = torch.stack([m.mean(pixels).sum(2) for m in (down, across, square * z, contrast)])
    windows = whole.sum((2, 3, 4)).to(sums.dtype)
    means = stencil.ratio(sums, windows)
    # A scanning detector smears each photon along its line, but a star is round.
    return ResidualMoments(means[:2].amin(0) / 2, means[2], means[3], windows)
