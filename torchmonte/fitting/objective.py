"""Random patches, and the loss on them in each of the three modes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .examples import Example

SigmaRange = tuple[float, float]

# SURE's finite difference, as a share of σ. Shorter is less biased, but has noisier gradients.
PROBE = 0.25


class Patch(NamedTuple):
    """A noisy patch, or a batch of them. For SURE, `other` is a ±1 probe; otherwise the target."""

    noisy: Tensor
    other: Tensor
    sigma: Tensor
    margins: tuple[int, ...]  #: how far the cut disturbs the result, along each spatial axis


def cut_patch(
    example: Example,
    mode: str,
    sigma: SigmaRange | None,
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
    level = example.estimated_sigma if sigma is None else rng.uniform(*example.scaled(sigma))
    if example.target is not None:
        return Patch(image, example.target[window].to(image), image.new_tensor(level), margins)
    noise = torch.from_numpy(rng.standard_normal(image.shape, np.float32)).to(image)
    if mode == "synthetic":
        return Patch(image + level * noise, image, image.new_tensor(level), margins)
    return Patch(image, noise.sign(), image.new_tensor(level), margins)


class Objective(nn.Module):
    """The mean squared error over some patches, or its estimate from noisy ones alone.

    That is Stein's unbiased risk estimate, which assumes white Gaussian noise. Its divergence term
    comes from one random probe.
    """

    def __init__(self, layer: nn.Module, sure: bool, device: torch.device) -> None:
        super().__init__()
        self.layer, self.sure, self.device = layer, sure, device

    def forward(self, patches: Sequence[Patch]) -> Tensor:
        """The sum of the patches' losses."""
        alike = defaultdict(list)
        for patch in patches:
            alike[patch.noisy.shape, patch.noisy.dtype, patch.margins].append(patch[:3])
        losses = []
        for (_, _, margins), group in alike.items():
            errors = self._errors(
                *(torch.stack(t).to(self.device) for t in zip(*group, strict=True))
            )
            inner = [slice(margin, -margin or None) for margin in margins]
            losses.append(errors[(..., *inner)].flatten(1).mean(1).sum())
        return torch.stack(losses).sum()

    def _errors(self, noisy: Tensor, other: Tensor, sigma: Tensor) -> Tensor:
        result = self.layer(noisy, sigma)
        if not self.sure:
            return (result - other).square()
        level = sigma.reshape(-1, *(1,) * (noisy.ndim - 1))
        response = other * (self.layer(noisy + PROBE * level * other, sigma) - result) / PROBE
        return (result - noisy).square() - level.square() + 2 * level * response
