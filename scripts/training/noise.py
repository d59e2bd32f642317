"""Training pairs: white noise of any level, sigma maps, and simulated camera noise."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchmonte.learned.colour import from_opponent
from torchmonte.noise import NoiseModel

MAP_SHARE, UNRELATED_SHARE, MODEL_SHARE = 0.08, 0.12, 0.3
CAMERA_SHARE = {1: 0.1, 3: 0.25}


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _normal(rng: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape, np.float32))


def _patch(rng: np.random.Generator, image: Tensor, size: int, zoom: float = 1.0) -> Tensor:
    side = math.ceil(size / zoom)
    y, x = (rng.integers(length - side + 1) for length in image.shape[1:])
    patch = image[:, y : y + side, x : x + side].rot90(int(rng.integers(4)), (1, 2)) / 255
    if side != size:
        patch = F.interpolate(patch[None], size, mode="bicubic")[0]
    return patch.flip(2) if rng.random() < 0.5 else patch


def _clean(rng: np.random.Generator, image: Tensor, size: int, zoom: float = 1.0) -> Tensor:
    patch = _patch(rng, image, size, zoom)
    if len(image) == 3 and rng.random() < UNRELATED_SHARE:
        # JPEG photographs have blurred chroma; graphics and microscopy have sharp edges in it.
        unrelated = torch.cat([_patch(rng, channel[None], size, zoom) for channel in image])
        patch = torch.lerp(patch, unrelated, rng.uniform(0.3, 1))
    return patch


def _grain(rng: np.random.Generator, shape: tuple[int, ...], fine: float, coarse: float) -> Tensor:
    """Noise of unit variance: a mixture of white noise blurred by two widths."""
    rows, columns = torch.fft.fftfreq(shape[1]), torch.fft.rfftfreq(shape[2])
    frequency2 = (2 * math.pi) ** 2 * (rows[:, None] ** 2 + columns**2)
    small, large = (torch.exp(-frequency2 * width**2) for width in (fine, coarse))
    share = rng.uniform(0, 0.6)
    power = (1 - share) * small / small.mean() + share * large / large.mean()
    noise = torch.fft.irfft2(torch.fft.rfft2(_normal(rng, *shape)) * power.sqrt(), shape[1:])
    return noise / noise.square().mean().sqrt()


def camera_noise(rng: np.random.Generator, clean: Tensor) -> Tensor:
    """Unit noise as demosaicing and a camera's own filters leave it: blurred, chroma the most."""
    shape = clean.shape[1:]
    noise = _grain(rng, (1, *shape), _log_uniform(rng, 0.35, 1.3), _log_uniform(rng, 1, 4))
    if len(clean) == 3:
        chroma = _grain(rng, (2, *shape), _log_uniform(rng, 0.6, 3), _log_uniform(rng, 2, 6))
        noise = from_opponent(torch.cat([noise, _log_uniform(rng, 0.2, 1.2) * chroma])[None])[0]
    noise = noise * (clean.mean(0).clamp_min(0) + 0.1) ** rng.uniform(-0.5, 0.5)
    return noise / noise.square().mean().sqrt()


def make_pair(
    rng: np.random.Generator, image: Tensor, size: int, models: Sequence[NoiseModel] = ()
) -> tuple[Tensor, Tensor, Tensor]:
    """A clean patch of a uint8 image, its noisy form, and the sigma map that the model is told."""
    if models and rng.random() < MODEL_SHARE:
        model, clean = models[rng.integers(len(models))], 255 * _clean(rng, image, size)
        noisy = model(clean, torch.Generator().manual_seed(int(rng.integers(2**63))))
        sigma = model.sigma_for(noisy[None])[0].expand_as(noisy).square().mean(0, True).sqrt()
        return model.mean_at(clean) / 255, noisy / 255, sigma.clamp_min(1.5) / 255
    kind, flat = rng.random(), torch.ones(1, size, size)
    if kind < CAMERA_SHARE[len(image)]:
        # Cameras resolve more pixels to a detail than the training photographs have.
        clean = _clean(rng, image, size, zoom=rng.uniform(1, 3))
        sigma = _log_uniform(rng, 2, 16) / 255
        told = sigma * math.exp(0.25 * rng.standard_normal())  # it will be an estimate
        return clean, clean + sigma * camera_noise(rng, clean), told * flat
    clean, level = _clean(rng, image, size), (1.5 + 76.5 * rng.random() ** 1.5) / 255
    if kind > 1 - MAP_SHARE:
        flat = F.interpolate(0.5 * _normal(rng, 1, 1, 3, 3), size, mode="bicubic")[0].exp()
    sigma = (level * flat).clamp(1.5 / 255, 80 / 255)
    return clean, clean + sigma * _normal(rng, *clean.shape), sigma
