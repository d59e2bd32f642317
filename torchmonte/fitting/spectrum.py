"""The noise's power spectrum and skew, from one noisy image.

All that varies in a flat block may be noise, so that is the most there is. What the default model
removes from it is the least. A fit trains on a spectrum between the two, and must gain under both.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..data.methods import resolve

_BLOCKS, _SAMPLES = {2: (32, 32), 3: (8, 16, 16)}, {2: (768, 768), 3: (24, 192, 192)}
_SHORTEST_SIDE = 12
# A frequency is a lattice's if its power is this many times the geometric mean of those around it.
_PEAK, _AROUND = 12, 17
# Noise is white if its power in these two bands, in cycles a pixel, is within this factor.
_MIDDLE, _FINE, _WHITE = 0.2, 0.35, 1.3
# How far the variance may be below and above its measure. Bright parts tend to have more.
_WHITE_MARGINS, _CORRELATED_MARGINS = (0.96, 1.1), (0.9, 1.5)
_STEP, _CELL, _LOCAL_RANGE = 0.05, 16, (1, 9)
_LEAST_SKEW, _MOST_SKEW = 0.15, 2.0


class NoiseShape(NamedTuple):
    """Filters that turn white noise into an image's own, in units of its estimated σ.

    Each is (groups, channels, channels, *taps). Three channels form one group, and others one each.
    """

    likely: Tensor
    least: Tensor
    most: Tensor
    skew: float = 0.0

    @property
    def is_white(self) -> bool:
        return self.likely.shape[3:].numel() == 1


def filtered(taps: Tensor, white: Tensor) -> Tensor:
    """(C, ...) white noise through a filter. It wraps around, which leaves no seam in noise."""
    axes, shape = tuple(range(1 - white.ndim, 0)), white.shape[1:]
    white = white.unflatten(0, taps.shape[:2])[:, None]
    if taps.shape[3:].numel() == 1:
        return (taps * white).sum(2).flatten(0, 1)
    product = torch.fft.rfftn(taps, shape, axes) * torch.fft.rfftn(white, dim=axes)
    return torch.fft.irfftn(product.sum(2), shape, axes).flatten(0, 1)


def variance_of(taps: Tensor) -> Tensor:
    return taps.square().sum(tuple(range(2, taps.ndim)), keepdim=True)


@torch.no_grad()
def local_factor(noisy: Tensor, sigma: Tensor, draw: Tensor) -> Tensor:
    """By how much the noise in each part of a patch exceeds a draw of the flat parts' noise.

    A camera or JPEG smooths the flat parts and leaves the edges. What the default model removes
    from the patch is compared with what it would remove of the draw.
    """
    both = torch.stack([noisy, noisy + _STEP * draw])
    result, probed = resolve("auto", noisy.device)(both, sigma.expand_as(both))
    energies = torch.stack([(noisy - result) ** 2, draw * (draw - (probed - result) / _STEP)])
    height, width = noisy.shape[-2:]
    cells = -(-height // _CELL), -(-width // _CELL)
    energies = F.adaptive_avg_pool2d(energies.mean(1).reshape(2, -1, height, width), cells)
    found, expected = F.avg_pool2d(energies, 3, 1, 1)
    ratio = (found / expected.clamp_min(1e-30)).clamp(*_LOCAL_RANGE)
    factor = F.interpolate(ratio[None], (height, width), mode="bilinear").sqrt()
    return factor.reshape(1, *noisy.shape[1:])


def blocks_of(x: Tensor, sides: tuple[int, ...]) -> Tensor:
    """(C, ...) as (n, C, *sides), overlapping by half."""
    for axis, side in enumerate(sides, 1):
        x = x.unfold(axis, side, max(1, side // 2))
    return x.flatten(1, len(sides)).transpose(0, 1)


def transformed(blocks: Tensor) -> Tensor:
    """The blocks' windowed spectra, in which white noise of variance 1 has a power of 1."""
    axes = tuple(range(2, blocks.ndim))
    blocks = blocks - blocks.mean(axes, keepdim=True)
    for axis in axes:
        side = blocks.shape[axis]
        window = ((torch.arange(side, device="cpu") + 0.5) * math.pi / side).sin()
        window = window / window.square().sum().sqrt()
        blocks = blocks * window.reshape(-1, *(1,) * (blocks.ndim - 1 - axis))
    spectra: Tensor = torch.fft.fftn(blocks, dim=axes)
    return spectra


def _without_lattices(x: Tensor, sides: tuple[int, ...]) -> Tensor:
    """A picture that repeats has no flat part, until the peaks of its spectrum are cut off."""
    spectrum = torch.fft.fft2(x)
    power, reach = spectrum.abs().square().clamp_min(1e-30), min(_AROUND, *x.shape[-2:]) // 2
    around = F.pad(power.log().reshape(-1, 1, *x.shape[-2:]), 4 * [reach], "circular")
    for window in (2 * reach + 1, 1), (1, 2 * reach + 1):
        around = F.avg_pool2d(around, window, 1)
    excess = power / around.reshape(x.shape).exp()
    plain = torch.fft.ifft2(spectrum * excess.rsqrt().where(excess > _PEAK, 1)).real
    # Where the peaks came from a straight edge, cutting them spreads it over the flat parts.
    before, after = (
        blocks_of(y, sides).flatten(2).var(2).mean(1).quantile(0.25) for y in (x, plain)
    )
    return plain if after < 0.9 * before else x


def smoothed(power: Tensor, dimensions: int) -> Tensor:
    for axis in range(-dimensions, 0):
        power = (power.roll(1, axis) + 2 * power + power.roll(-1, axis)) / 4
    return power


def _taps(covariance: Tensor) -> Tensor:
    """The filter whose output has this (groups, channels, channels, *frequencies) spectrum."""
    values, vectors = torch.linalg.eigh(covariance.movedim((1, 2), (-2, -1)))
    root = (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mH
    axes = tuple(range(3, covariance.ndim))
    taps: Tensor = torch.fft.ifftn(root.movedim((-2, -1), (1, 2)), dim=axes).real
    return taps.roll([side // 2 for side in taps.shape[3:]], axes)


def measure_noise(image: Tensor, sigma: Tensor) -> NoiseShape:
    """For a (C, ...) image, in units of its estimated σ."""
    dimensions, channels = image.ndim - 1, 3 if len(image) == 3 else 1
    limits = zip(image.shape[1:], _SAMPLES[dimensions], strict=True)
    middle = (slice(None), *(slice(max(0, n - most) // 2, (n + most) // 2) for n, most in limits))
    image, sigma = (t.expand_as(image)[middle].float().cpu() for t in (image, sigma))
    sides = tuple(map(min, image.shape[1:], _BLOCKS[dimensions]))
    if min(sides[-2:]) < _SHORTEST_SIDE or not sigma.any():
        one = torch.eye(channels, device="cpu").repeat(len(image) // channels, 1, 1)
        one = one.reshape(*one.shape, *(1,) * dimensions)
        return NoiseShape(one, *(one * margin**0.5 for margin in _CORRELATED_MARGINS))

    plain = _without_lattices(image, sides)
    denoised = resolve("auto")(plain[None], sigma[None])[0]
    axes = tuple(range(2, image.ndim + 1))
    level = blocks_of(sigma, sides).square().mean(axes, keepdim=True).sqrt()
    level = level.where(level > 0, math.inf)
    noisy, signal = (transformed(blocks_of(x, sides) / level) for x in (plain, denoised))
    # Blank and clipped blocks are the flattest of all, but their noise is gone.
    values = blocks_of(image, sides).flatten(2)
    at_ends = (values == values.amin(2, True)) | (values == values.amax(2, True))
    usable = (at_ends.float().mean((1, 2)) < 0.15) + 1e-6 * ~at_ends.all(2).all(1) + 1e-12
    weights = usable / (signal.abs().square().flatten(1).mean(1) + 0.1).square()
    weights = (weights / weights.sum()).to(noisy.dtype)
    noisy, signal = (x.unflatten(1, (-1, channels)) for x in (noisy, signal))
    covariance = torch.einsum("n,ngi...,ngj...->gij...", weights, noisy, noisy.conj())
    # The best estimate's error is uncorrelated with its input, so this is the noise's own power.
    removed = torch.einsum("n,ngi...,ngi...->g...", weights, noisy - signal, noisy.conj()).real
    total = torch.einsum("gii...->g...", covariance).real.clamp_min(1e-12)

    grids = np.meshgrid(*map(np.fft.fftfreq, sides), indexing="ij")
    radius = torch.from_numpy(np.linalg.norm(grids, axis=0))
    fine = radius > _FINE
    bands = (radius > _MIDDLE) & ~fine, fine
    middle_power, fine_power = (removed[:, band].mean().clamp_min(1e-12) for band in bands)
    if is_white := bool((middle_power / fine_power).log().abs() < math.log(_WHITE)):
        covariance, removed, total = (
            x[..., fine].mean(-1)[(..., *(None,) * dimensions)]
            for x in (covariance, removed, total)
        )
    share = (smoothed(removed, dimensions) / smoothed(total, dimensions)).clamp(0, 1)
    covariance, share = smoothed(covariance, dimensions), share[:, None, None]
    low, high = _WHITE_MARGINS if is_white else _CORRELATED_MARGINS
    shares = (high * share).clamp_max(1), low * share, high
    likely, least, largest = (_taps(covariance * part) for part in shares)
    noise = ((plain - denoised) / sigma)[sigma > 0].clamp(-6, 6)
    skew = float((noise.pow(3).mean() / noise.square().mean() ** 1.5).nan_to_num())
    skew *= is_white and abs(skew) > max(_LEAST_SKEW, 8 / len(noise) ** 0.5)
    return NoiseShape(likely, least, largest, min(max(skew, -_MOST_SKEW), _MOST_SKEW))
