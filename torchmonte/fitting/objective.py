"""Random patches, and the loss on them in each of the three modes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..data.methods import takes_maps
from ..noise import NoiseModel
from .examples import Example

SigmaRange = tuple[float, float]

# SURE's finite difference, as a share of σ. Shorter is less biased, but has noisier gradients.
PROBE = 0.25


class Patch(NamedTuple):
    """A noisy patch, or a batch of them. For SURE, `other` is a ±1 probe; otherwise the target."""

    noisy: Tensor
    other: Tensor
    sigma: Tensor  #: one number, or a tensor that broadcasts against `noisy`
    margins: tuple[int, ...]  #: how far the cut disturbs the result, along each spatial axis


def cut_patch(
    example: Example,
    mode: str,
    noise: SigmaRange | NoiseModel | None,
    size: int | None,
    rng: np.random.Generator,
) -> Patch:
    shape = example.image.shape[1:]
    if size is not None and len(shape) == 3:
        size = max(16, round(size ** (2 / 3)))  # about as many voxels as a square has pixels
    lengths = [min(length, size or length) for length in shape]
    starts = [rng.integers(whole - part + 1) for whole, part in zip(shape, lengths, strict=True)]
    window = (slice(None), *(slice(a, a + n) for a, n in zip(starts, lengths, strict=True)))
    margins = tuple(part // 16 * (part < whole) for whole, part in zip(shape, lengths, strict=True))
    image = example.image[window]
    if example.sigma is not None:
        sigma = example.sigma[window] if example.sigma.shape[1:] == shape else example.sigma
    elif isinstance(noise, NoiseModel):
        return Patch(*_with_noise(image, noise, example.unit, rng), margins)
    else:
        assert noise is not None
        sigma = image.new_tensor(rng.uniform(*example.scaled(noise)))
    if example.target is not None:
        return Patch(image, example.target[window].to(image), sigma, margins)
    draws = torch.from_numpy(rng.standard_normal(image.shape, np.float32)).to(image)
    if mode == "synthetic":
        return Patch(image + sigma * draws, image, sigma, margins)
    return Patch(image, draws.sign(), sigma, margins)


def _with_noise(
    clean: Tensor, model: NoiseModel, unit: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """The noisy patch, its mean, and the σ that `denoise` would work out from the model."""
    signal, generator = clean * unit, torch.Generator(clean.device)
    noisy = model(signal, generator.manual_seed(int(rng.integers(2**63))))
    return noisy / unit, model.mean_at(signal) / unit, model.sigma_for(noisy[None])[0] / unit


class Objective(nn.Module):
    """The mean squared error over some patches, or its estimate from noisy ones alone.

    That is Stein's unbiased risk estimate, which assumes noise that is independent from pixel to
    pixel; its variance may differ between them. The divergence term comes from one random probe.
    """

    def __init__(self, layer: nn.Module, sure: bool, device: torch.device) -> None:
        super().__init__()
        self.layer, self.sure, self.device = layer, sure, device

    def forward(self, patches: Sequence[Patch]) -> Tensor:
        """The sum of the patches' losses."""
        alike = defaultdict(list)
        for patch in patches:
            alike[patch.noisy.shape, patch.noisy.dtype, patch.sigma.shape, patch.margins].append(
                patch[:3]
            )
        losses = []
        for (*_, margins), group in alike.items():
            errors = self._errors(
                *(torch.stack(t).to(self.device) for t in zip(*group, strict=True))
            )
            inner = [slice(margin, -margin or None) for margin in margins]
            losses.append(errors[(..., *inner)].flatten(1).mean(1).sum())
        return torch.stack(losses).sum()

    def _errors(self, noisy: Tensor, other: Tensor, sigma: Tensor) -> Tensor:
        level = sigma.reshape(-1, *(1,) * (noisy.ndim - 1)) if sigma.ndim == 1 else sigma
        if level[0].numel() == 1 or not takes_maps(self.layer):
            sigma = (
                level.square().flatten(1).mean(1).sqrt()
                if level[0].numel() > 1
                else sigma.flatten()
            )
        result = self.layer(noisy, sigma)
        if not self.sure:
            return (result - other).square()
        response = other * (self.layer(noisy + PROBE * level * other, sigma) - result) / PROBE
        return (result - noisy).square() - level.square() + 2 * level * response
