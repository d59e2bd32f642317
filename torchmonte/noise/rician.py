"""Magnitude MRI: telling it from the noise of its air, and taking its bias out."""

import math

import torch
from torch import Tensor

from ..core import stencil
from ..core.local import locally
from ..kernels.tracing import is_readable
from .estimator import NoiseFit

# Without signal, a magnitude has Rayleigh's distribution: this mean, spread and skew, in σ.
AIR_MEAN, AIR_SPREAD, AIR_SKEW = math.sqrt(math.pi / 2), math.sqrt(2 - math.pi / 2), 0.631
# Above this squared signal-to-noise ratio, the mean's square exceeds the signal's by σ² for good.
_HIGH_SNR2 = 400.0
# Above this ratio the bias is below any rounding, and squares might overflow.
_NO_BIAS = 1e9
# Resampling takes a magnitude image a little below 0, but not by this many σ.
_MOST_UNDERSHOOT = 5.0
_FEWEST_BLOCKS, _LEAST_SHARE = 20, 0.04
# Tissue is this many σ bright, and its noise is about σ. Photon noise would be 1.3 σ or more there.
_TISSUE, _TISSUE_SPREAD = 5.0, (0.75, 1.2)


def _excess(snr2: Tensor) -> Tensor:
    """How far the square of a magnitude's mean lies above the signal's, in σ²."""
    snr2 = snr2.clamp_max(_HIGH_SNR2)
    bessels = (1 + snr2 / 2) * torch.special.i0e(snr2 / 4) + snr2 / 2 * torch.special.i1e(snr2 / 4)
    return (AIR_MEAN * bessels).square() - snr2


def with_bias(signal: Tensor, sigma: Tensor) -> Tensor:
    """The mean magnitude of a signal."""
    snr2 = stencil.ratio(signal, sigma).square()
    return stencil.root(signal.square() + sigma.square() * _excess(snr2))


def without_bias(mean: Tensor, sigma: Tensor) -> Tensor:
    """The signal whose magnitude has this mean. Where σ is 0, that is the mean itself."""
    is_batch = mean.ndim in (4, 5) and stencil.broadcasts(sigma, mean)
    return locally(_unbiased, mean, [sigma]) if is_batch else _unbiased(None, mean, sigma)


def _unbiased(_: object, mean: Tensor, sigma: Tensor) -> Tensor:
    snr = stencil.ratio(mean, sigma)
    observed = snr.clamp(0, _NO_BIAS).square()
    snr2 = (observed - AIR_MEAN**2).relu()
    for _ in range(3):  # each pass leaves under a quarter of the error
        snr2 = (observed - _excess(snr2)).relu()
    return torch.where((sigma > 0) & (snr < _NO_BIAS), sigma * stencil.root(snr2), mean)


def require_magnitudes(lowest: float, sigma: float) -> None:
    if sigma > 0 and lowest < -_MOST_UNDERSHOOT * sigma:
        raise ValueError(
            f"Rician noise is that of magnitudes, which are never negative, and this data reaches "
            f"{lowest:g}; leave the noise model out, or mask those values"
        )


def sigma_from_air(found: NoiseFit, lowest: Tensor) -> Tensor:
    """(N,): σ for each channel that looks like a magnitude image with air in it, and otherwise 0.

    `lowest` is each channel's least value. Air is told by the ratio of its mean to its spread and
    by its skew. Photon counts can match those by chance, but their noise goes on rising with the
    signal, where that of MRI levels off.
    """
    seen = found.blocks

    def average(values: Tensor, weights: Tensor) -> Tensor:
        return stencil.ratio((values * weights).sum(1), weights.sum(1))

    floor = torch.where(seen.usable > 0, seen.mean, math.inf)
    rank = max(1, round(_LEAST_SHARE / 2 * floor.shape[1]))
    floor = floor.topk(rank, 1, largest=False, sorted=False).values.amax(1, keepdim=True)
    air = seen.usable * (seen.mean < 1.4 * floor)
    sigma = average(seen.mean, air) / AIR_MEAN
    rayleigh = (average(found.readings, air) - AIR_SPREAD * sigma).abs() < 0.07 * sigma
    if is_readable(rayleigh) and not rayleigh.any():
        return torch.zeros_like(sigma)
    enough = air.sum(1) >= max(_FEWEST_BLOCKS, _LEAST_SHARE * air.shape[1])
    skew, tissue = average(seen.skew(), air), found.trust * (seen.mean > _TISSUE * sigma[:, None])
    skewed = (skew > 0.5 * AIR_SKEW) & (skew < 1.3 * AIR_SKEW)
    spread = average(found.readings, tissue)
    levels_off = (spread > _TISSUE_SPREAD[0] * sigma) & (spread < _TISSUE_SPREAD[1] * sigma)
    reaches_zero = (lowest.flatten() >= 0) & (lowest.flatten() < 0.2 * sigma)
    return sigma * (rayleigh & enough & skewed & levels_off & reaches_zero)
