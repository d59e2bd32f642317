"""Whether a deblurred picture bears out the kernel and the noise level that made it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import stencil
from ..doubts import Doubt
from ..residual import MEDIAN_TWIST

# Set between the values of right and wrong kernels, on photographs and scientific pictures.
_MISFIT, _CLUTTER, _RIVALRY, _DIPS = 1.15, 1.0, 1.003, 0.78
_TOO_LOW, _TOO_HIGH = 1.5, 0.5
_SAMPLES = 2**16
# A spectrum's trend is its correlations over this many pixels, and is believed from that squared
# frequency on. Dips count to this depth, and a regression may be that many standard errors off.
_NEAR_LAGS, _LOWEST, _DEEPEST, _BY_CHANCE, _TINY = 2.0, 0.01, 0.02, 6.0, 1e-20

_MISFITS = Doubt(
    "blurred again, the result misses the data by more than the noise, so the psf is not quite "
    "this picture's blur and fine detail may be false; check its width and pixel size, and mask "
    "saturated pixels, or raise strength (--strength) for a softer result"
)
_UNRELATED = Doubt(
    "the picture still has the frequencies that this psf would have wiped out, so it seems not to "
    "be its blur, and the result may ring; check the psf, its pixel size and the order of its axes"
)
_RINGS = Doubt(
    "the psf made the picture ring more than it sharpened edges, so it may be the wrong one, or "
    "turned by 180 degrees; check it, or raise strength (--strength) for a softer result"
)
_NOISE_TOO_LOW = Doubt(
    "the picture has more grain than the noise level allows, and deblurring amplifies the rest; "
    "leave sigma and noise out, or raise strength (--strength), and check that it is blurred"
)
_NOISE_TOO_HIGH = Doubt(
    "the picture has much less grain than the noise level says, so it stays softer than it need "
    "be; leave sigma and noise out, unless the noise is coarse or the psf is only rough"
)


class BlurEvidence(NamedTuple):
    """One number for each image."""

    misfit: Tensor  #: local means of the data less the result blurred again; white noise gives 1
    clutter: Tensor  #: how much more evenly the result's slopes are spread than the blurred ones
    rivalry: Tensor  #: the slopes that the kernel's phase leaves, over those of the best rival
    grain: Tensor  #: the data's finest detail, which a blur leaves to the noise, over σ
    dips: Tensor  #: see `dips_shown`

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        data: Tensor,
        valid: Tensor,
        sigma: Tensor,
        sharp: Tensor,
        again: Tensor,
        rivals: list[Tensor],
        dips: Tensor,
    ) -> "BlurEvidence":
        """`rivals` are linear restorations: by the kernel, by its mirror image, and by no phase."""
        left = stencil.box_mean((data - again) * valid / sigma)
        cell = 3 ** sum(size > 1 for size in data.shape[2:])
        misfit = cell**0.5 * stencil.rms(left, valid).flatten(1).amax(1)
        own, *others = (_slopes(x).mean(1) for x in rivals)
        rivalry = stencil.ratio(own, torch.minimum(*others))
        twists, rows = data.where(valid, torch.nan).diff(), data.shape[-2] > 1
        twists = twists.diff(dim=-2) if rows else twists * 2**0.5
        twists = (twists.abs() / sigma[..., rows:, 1:]).flatten(1)
        some = twists[:, :: (twists.shape[1] // _SAMPLES) | 1]
        grain = some.nanmedian(1).values / MEDIAN_TWIST if some.numel() else misfit * torch.nan
        return cls(misfit, stencil.ratio(_evenness(sharp), _evenness(again)), rivalry, grain, dips)

    def doubt(self, k: int, is_told: bool, strength: float) -> Doubt | None:
        """The gravest about image `k`. Who raises the strength has asked for softness."""
        if self.grain[k] > _TOO_LOW:
            return _NOISE_TOO_LOW
        if self.misfit[k] > _MISFIT:
            return _MISFITS
        if self.dips[k] < _DIPS:
            return _UNRELATED
        if self.clutter[k] > _CLUTTER or self.rivalry[k] > _RIVALRY:
            return _RINGS
        return _NOISE_TOO_HIGH if is_told and 0 < self.grain[k] * strength < _TOO_HIGH else None


def dips_shown(data: Tensor, sigma: Tensor, power: Tensor, sizes: list[int]) -> Tensor:
    """The most of the dips in a kernel's `power` spectrum that each image may have: 1 is all.

    A scene's own spectrum is smooth, so the data's ripples are regressed on the kernel's. A kernel
    without ripples, such as a Gaussian, gives a high value.
    """
    axes = stencil.axes(data)
    taper, lags, bends = data.new_ones(()), data.new_zeros(()), data.new_zeros(())
    for axis in axes:
        side, size, shape = data.shape[axis], sizes[axis], (-1, *(1,) * (-1 - axis))
        places = torch.arange(size, dtype=data.dtype, device=data.device).view(shape)
        taper = taper * (math.pi * (places[:side] + 0.5) / side).sin()
        lags = lags + places.minimum(size - places).square()
        bends = bends + (math.pi / size * places[: power.shape[axis]]).sin().square()

    def smoothed(spectrum: Tensor) -> Tensor:
        near = torch.fft.irfftn(spectrum, sizes) * (-lags / (2 * _NEAR_LAGS**2)).exp()
        return torch.fft.rfftn(near, sizes).real.clamp_min(_TINY)

    seen = torch.fft.rfftn((data - stencil.mean(data)) * taper, sizes).abs().square() * bends
    noise, trend = sigma.square() * taper.square().sum() * bends, smoothed(seen)
    expected = (trend - noise).relu() * power / smoothed(power) + noise.minimum(trend)
    weight = (bends > _LOWEST).expand_as(seen)  # the lowest frequencies are never smooth
    ripples = [(s / trend + _DEEPEST).log() for s in (seen, expected)]
    found, wanted = (((r - stencil.mean(r, weight)) * weight).flatten(1) for r in ripples)
    energy = wanted.square().sum(1) + _TINY
    return ((found * wanted).sum(1) + _BY_CHANCE * energy.sqrt()) / energy


def _slopes(x: Tensor) -> Tensor:
    return stencil.gradient_squared(x, (1.0,) * (x.ndim - 2)).flatten(1).sqrt()


def _evenness(x: Tensor) -> Tensor:
    """The mean slope over the root mean square one, which sharp edges lower and ringing raises.

    Krishnan et al., "Blind Deconvolution Using a Normalized Sparsity Measure".
    """
    slopes = _slopes(x)
    return stencil.ratio(slopes.mean(1), slopes.square().mean(1).sqrt())
