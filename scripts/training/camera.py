"""The grain of a camera's noise."""

import math

import numpy as np
import torch
from torch import Tensor

from torchmonte.learned.colour import from_opponent

from .scenes import log_uniform, normal


def _grain(rng: np.random.Generator, shape: tuple[int, ...], fine: float, coarse: float) -> Tensor:
    """Noise of unit variance: a mixture of white noise blurred by two widths."""
    rows, columns = torch.fft.fftfreq(shape[1]), torch.fft.rfftfreq(shape[2])
    frequency2 = (2 * math.pi) ** 2 * (rows[:, None] ** 2 + columns**2)
    small, large = (torch.exp(-frequency2 * width**2) for width in (fine, coarse))
    share = rng.uniform(0, 0.6)
    power = (1 - share) * small / small.mean() + share * large / large.mean()
    white = torch.from_numpy(normal(rng, shape))
    noise = torch.fft.irfft2(torch.fft.rfft2(white) * power.sqrt(), shape[1:])
    return noise / noise.square().mean().sqrt()


def camera_noise(rng: np.random.Generator, clean: Tensor) -> Tensor:
    """Unit noise as demosaicing and a camera's own filters leave it: blurred, chroma the most."""
    shape = clean.shape[1:]
    noise = _grain(rng, (1, *shape), log_uniform(rng, 0.35, 1.3), log_uniform(rng, 1, 4))
    if len(clean) == 3:
        chroma = _grain(rng, (2, *shape), log_uniform(rng, 0.6, 3), log_uniform(rng, 2, 6))
        noise = from_opponent(torch.cat([noise, log_uniform(rng, 0.2, 1.2) * chroma])[None])[0]
    noise = noise * (clean.mean(0).clamp_min(0) + 0.1) ** rng.uniform(-0.5, 0.5)
    return noise / noise.square().mean().sqrt()
