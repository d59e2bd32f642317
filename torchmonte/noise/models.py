"""Noise of a known kind. A model adds its noise when called, and tells a denoiser its σ."""

import math
from numbers import Real

import torch
from torch import Generator, Tensor, nn

from ..core import holes, ranges, stencil
from ..core.local import locally
from ..kernels.tracing import is_readable
from . import maps, rician
from .estimator import NoiseFit, fit_noise
from .maps import NoiseLaw

# Where no photon was counted nearby, this many are assumed: the noise there is small, but not 0.
_FEWEST_PHOTONS = 0.02
# A block's signal-to-noise ratio counts for at most this many times the typical one.
_FARTHEST_SNR = 1e3


class NoiseModel(nn.Module):
    """A kind of noise, with parameters in the data's own units.

    `model(clean, generator=None)` gives a noisy copy of a float tensor. As `noise=` of `denoise`,
    a model estimates the parameters that were left out, for each channel of each image.
    """

    #: In a user's words.
    kind = "noise of the given model"

    def forward(self, clean: Tensor, generator: Generator | None = None) -> Tensor:
        raise NotImplementedError

    def sigma_at(self, signal: Tensor) -> Tensor:
        """The σ of the noise that this model adds to `signal`.

        Args:
            signal: the values without noise.
        """
        raise NotImplementedError

    def sigma_for(self, x: Tensor, mask: Tensor | None = None, backend: str = "auto") -> Tensor:
        """σ for a noisy (B, C, ...) batch, shaped to broadcast against it.

        Args:
            x: a (B, C, H, W) or (B, C, D, H, W) batch.
            mask: True at the valid pixels.
            backend: "auto" uses kernels where there are any, and "torch" never does.
        """
        wide = x
        if is_readable(x) and x.numel() and x.dtype in (torch.float32, torch.float64):
            low, high = holes.extremes(x.detach(), mask, tuple(range(x.ndim)))
            wide = x.double() if ranges.needs_double(float(max(-low, high)), x.dtype) else x
        return self._law_for(wide, mask, backend).sigma(wide, mask, backend).to(x.dtype)

    def _law_for(self, x: Tensor, mask: Tensor | None, backend: str) -> NoiseLaw:
        """The model's law, with what it leaves out estimated from a bounded sample."""
        raise NotImplementedError

    def mean_at(self, signal: Tensor) -> Tensor:
        """The mean of the noisy values of `signal`. Most noise has no bias.

        Args:
            signal: the values without noise.
        """
        return signal

    def as_added(self) -> "NoiseModel":
        """The model with the values that adding its noise assumes for those left out."""
        return self

    def extra_repr(self) -> str:
        numbers = {name: value for name, value in vars(self).items() if isinstance(value, float)}
        return ", ".join(f"{name}={value:g}" for name, value in numbers.items())

    def _needs(self, name: str) -> float:
        value: float | None = getattr(self, name)
        if value is None:
            kind = type(self).__name__
            raise ValueError(f"to add its noise, {kind} needs {name}; write {kind}({name}=...)")
        return value


def _checked(name: str, value: float | None, least: float, exclusive: bool = False) -> float | None:
    if value is None:
        return None
    value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, or None to estimate it, not {value!r}")
    if not math.isfinite(value) or value < least or (exclusive and value == least):
        bound = f"above {least:g}" if exclusive else f"{least:g} or more"
        raise ValueError(f"{name} must be {bound if least > -math.inf else 'finite'}, not {value}")
    return float(value)


def _normal(like: Tensor, generator: Generator | None) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def _floats(clean: Tensor) -> Tensor:
    clean = clean if isinstance(clean, Tensor) else torch.as_tensor(clean, device="cpu")
    return clean if clean.is_floating_point() else clean.float()


def _constant(x: Tensor, value: float) -> Tensor:
    return torch.full((1,) * x.ndim, value, dtype=x.dtype, device=x.device)


def _average(values: Tensor, weights: Tensor) -> Tensor:
    return stencil.ratio((values * weights).sum(1, keepdim=True), weights.sum(1, keepdim=True))


def _photon_profile(x: Tensor, line: Tensor, *_: object) -> Tensor:
    terms = line.reshape(*line.shape, *(1,) * (x.ndim - 2)).unbind(2)
    return locally(_photon_sigma, x, terms, maps.REACH)


def _photon_sigma(_: object, x: Tensor, *terms: Tensor) -> Tensor:
    gain, origin, base, least = terms
    return stencil.root((gain * (maps.brightness(x) - origin) + base).clamp_min(least))


class Gaussian(NoiseModel):
    """`x = signal + σ·n`, with one σ everywhere.

    Args:
        sigma: the standard deviation.
    """

    kind = "even noise"

    def __init__(self, sigma: float | None = None) -> None:
        super().__init__()
        self.sigma = _checked("sigma", sigma, 0)

    def forward(self, clean: Tensor, generator: Generator | None = None) -> Tensor:
        clean = _floats(clean)
        return clean + self._needs("sigma") * _normal(clean, generator)

    def sigma_at(self, signal: Tensor) -> Tensor:
        return torch.full_like(signal, self._needs("sigma"))

    def _law_for(self, x: Tensor, mask: Tensor | None, backend: str) -> NoiseLaw:
        if self.sigma is not None:
            return NoiseLaw(_constant(x, self.sigma))
        return NoiseLaw(fit_noise(x, mask, backend).level())


class PoissonGaussian(NoiseModel):
    """Photon counts and read noise: the variance is `gain·(signal − offset) + σ²`.

    The signal includes the offset, so the noise has no bias. When noise is added, a missing
    `sigma` or `offset` counts as 0.

    Args:
        gain: what one photon adds.
        sigma: the read noise.
        offset: the value without light.
    """

    kind = "photon noise"

    def __init__(
        self, gain: float | None = None, sigma: float | None = None, offset: float | None = None
    ) -> None:
        super().__init__()
        self.gain = _checked("gain", gain, 0, exclusive=True)
        self.sigma = _checked("sigma", sigma, 0)
        self.offset = _checked("offset", offset, -math.inf)

    def as_added(self) -> "PoissonGaussian":
        return PoissonGaussian(self._needs("gain"), self.sigma or 0, self.offset or 0)

    def _photons(self, signal: Tensor) -> Tensor:
        return (signal - (self.offset or 0)).clamp_min(0) / self._needs("gain")

    def forward(self, clean: Tensor, generator: Generator | None = None) -> Tensor:
        clean = _floats(clean)
        photons = self._photons(clean).detach()
        shot = self._needs("gain") * (torch.poisson(photons, generator) - photons)
        return clean + shot + (self.sigma or 0) * _normal(clean, generator)

    def sigma_at(self, signal: Tensor) -> Tensor:
        return stencil.root(
            self._needs("gain") ** 2 * self._photons(signal) + (self.sigma or 0) ** 2
        )

    def _law_for(self, x: Tensor, mask: Tensor | None, backend: str) -> NoiseLaw:
        if self.gain is None or self.sigma is None or self.offset is None:
            found = fit_noise(x, mask, backend)
            gain, origin, base, least = map(found.by_channel, self._fit_line(found))
        else:
            gain, origin = _constant(x, self.gain), _constant(x, self.offset)
            base = least = _constant(x, self.sigma**2)
        line = gain, origin, base, least + _FEWEST_PHOTONS * gain.square()
        return NoiseLaw(_constant(x, 1), _photon_profile, torch.cat(line, 2).flatten(2))

    def _fit_line(self, found: NoiseFit) -> tuple[Tensor, ...]:
        """The variance's slope, a point that it passes through, and its least value."""
        mean, variance = found.blocks.mean, found.readings.square()
        weights = stencil.ratio(found.trust, variance.square())  # errors are relative
        if self.sigma is not None and self.offset is not None:
            origin, base = (torch.full_like(mean[:, :1], v) for v in (self.offset, self.sigma**2))
        else:
            origin, base = _average(mean, weights), _average(variance, weights)
        if self.gain is None:
            covariance = _average((mean - origin) * (variance - base), weights)
            gain = stencil.ratio(covariance, _average((mean - origin).square(), weights)).relu()
        else:
            gain = torch.full_like(origin, self.gain)
        if self.sigma is not None:
            least = torch.full_like(origin, self.sigma**2)
        else:
            least = torch.where(found.blocks.usable > 0, variance, base).amin(1, keepdim=True) / 2
        present = found.present if self.gain is None else 1
        return gain * present, origin, base * present, least * present


class Speckle(NoiseModel):
    """Radar or laser intensity: `x = signal·g`, where g has mean 1 and variance `1/looks`.

    Args:
        looks: how many independent looks were averaged.
    """

    kind = "speckle"

    def __init__(self, looks: float | None = None) -> None:
        super().__init__()
        self.looks = _checked("looks", looks, 0, exclusive=True)

    def forward(self, clean: Tensor, generator: Generator | None = None) -> Tensor:
        clean, looks = _floats(clean), self._needs("looks")
        # torch.distributions.Gamma draws with this, but takes no generator.
        return clean * torch._standard_gamma(torch.full_like(clean, looks), generator) / looks

    def sigma_at(self, signal: Tensor) -> Tensor:
        return signal.abs() / self._needs("looks") ** 0.5

    def _law_for(self, x: Tensor, mask: Tensor | None, backend: str) -> NoiseLaw:
        if self.looks is not None:
            return NoiseLaw(_constant(x, 1), self._profile)
        found = fit_noise(x, mask, backend)
        snr = stencil.ratio(found.blocks.mean.abs(), found.readings)
        # No block is trusted so little that one huge pixel in it could not swamp the mean.
        most = _FARTHEST_SNR * _average(snr.log1p(), found.trust).exp()
        looks_root = _average(torch.minimum(snr, most), found.trust)
        share = stencil.ratio(found.present * looks_root.sign(), looks_root)
        return NoiseLaw(found.by_channel(share), self._profile)

    def _profile(self, x: Tensor, *_: object) -> Tensor:
        return locally(self._of_brightness, x, reach=maps.REACH)

    def _of_brightness(self, _: object, x: Tensor) -> Tensor:
        brightness = maps.brightness(x)
        return brightness.abs() if self.looks is None else self.sigma_at(brightness)


class Rician(NoiseModel):
    """Magnitude MRI: `x = |signal + σ·(n₁ + i·n₂)|`, which is too bright where the signal is weak.

    `denoise` removes that bias.

    Args:
        sigma: the standard deviation of the real and of the imaginary part.
    """

    kind = "the Rician noise of magnitude MRI, whose bias was removed"

    def __init__(self, sigma: float | None = None) -> None:
        super().__init__()
        self.sigma = _checked("sigma", sigma, 0)

    def forward(self, clean: Tensor, generator: Generator | None = None) -> Tensor:
        clean, sigma = _floats(clean), self._needs("sigma")
        real, imaginary = (sigma * _normal(clean, generator) for _ in range(2))
        return torch.hypot(clean + real, imaginary)

    def sigma_at(self, signal: Tensor) -> Tensor:
        return torch.full_like(signal, self._needs("sigma"))

    def _law_for(self, x: Tensor, mask: Tensor | None, backend: str) -> NoiseLaw:
        if self.sigma is not None:
            return NoiseLaw(_constant(x, self.sigma))
        found = fit_noise(x, mask, backend)
        lowest, _ = holes.extremes(x, mask, stencil.axes(x))
        from_air = rician.sigma_from_air(found, lowest)[:, None]
        # Failing that, from the tissue: the spread is σ only well above the noise.
        tissue = found.trust * (1e-6 + (found.blocks.mean > 3 * found.readings))
        from_tissue = _average(found.readings, tissue) * found.present
        return NoiseLaw(found.by_channel(torch.where(from_air > 0, from_air, from_tissue)))

    def mean_at(self, signal: Tensor) -> Tensor:
        return rician.with_bias(signal, self.sigma_at(signal))
