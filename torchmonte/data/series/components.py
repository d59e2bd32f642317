"""The principal components of a series: a few pictures that hold what its members share.

Members and pixels are scaled until the noise is even, as in Landa, Zhang and Kluger, "Biwhitening
Reveals the Rank of a Count Matrix". Noise alone then has no eigenvalue above the Marchenko–Pastur
edge, and the components that do are kept.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import stencil
from ...core.transfer import to_device
from . import planes

# A second search, among bins of this side, finds components that are faint but smooth.
_BIN = 4
# The edge is raised by this factor for the error in σ.
_MARGIN = 1.02
# A picture with less variance than this, in σ², is mostly what was left of its noise.
_FAINTEST = 0.02
# A small thing takes this share of a picture, and shows in members with that multiple of its rms.
_SMALL, _SHOWN = 0.2, 1.8

#: (images, σ) → images
Denoise = Callable[[Tensor, Tensor], Tensor]


class Components(NamedTuple):
    """`members ≈ mean + scale · basis @ pictures`, for members of shape (M, c, ...)."""

    basis: Tensor  #: (M, K), orthonormal
    scale: Tensor  #: each member's typical σ
    weights: Tensor  #: of each pixel: the inverse of its relative variance

    def mean(self, members: Tensor) -> Tensor:
        space = stencil.axes(members)
        sums = (t.sum(space, keepdim=True) for t in (members * self.weights, self.weights))
        return planes.divided(*sums)

    def projected(self, members: Tensor) -> Tensor:
        """What the components hold of the members."""
        mean = self.mean(members)
        pictures = _combined(self.basis.T, (members - mean) / self.scale)
        return torch.addcmul(mean, self.scale, _combined(self.basis, pictures))

    def denoised(self, denoise: Denoise, members: Tensor, sigma: Tensor) -> Tensor:
        """Denoise the pictures, and fit the members to them again."""
        mean = self.mean(members)
        scaled = (members - mean) / self.scale
        variance = _combined(self.basis.T.square(), (sigma / self.scale).square())
        noisy = _combined(self.basis.T, scaled)
        if not len(noisy):
            return mean.expand_as(members)
        pictures = denoise(noisy, stencil.root(variance))
        # The pictures are now cleaner than the data that gave the basis, so they can correct it.
        weighted = (pictures * self.weights).flatten(1)
        rest = scaled - _combined(self.basis, noisy)
        gram = _product(weighted, pictures.flatten(1))
        gram.diagonal().add_(_FAINTEST * weighted.shape[1])
        change = torch.linalg.solve(gram, (weighted @ rest.flatten(1).T).cpu().double()).T
        basis = self.basis + to_device(change.to(members.dtype), members.device)
        fitted = _combined(basis, pictures)
        # Smoothing lowers a small thing, so the members that show it get its mean from the data.
        areas = _small_things(pictures.detach(), stencil.root(variance.detach())).flatten(1)
        weighted = areas * self.weights.flatten()
        gram = _product(weighted, areas)
        gram.diagonal().mul_(1.02).add_(1e-6)
        lost = torch.linalg.solve(gram, (weighted @ (scaled - fitted).flatten(1).T).cpu().double())
        lost = to_device(lost.T.to(members.dtype), members.device)
        lost = lost * (self.basis.abs() > _SHOWN / math.sqrt(len(members)))
        return torch.addcmul(mean, self.scale, fitted + (lost @ areas).view_as(fitted))


def _small_things(pictures: Tensor, sigma: Tensor) -> Tensor:
    """For each picture, about 1 where it stands out from the rest, if that is a small area."""
    inner, flat = tuple(range(1, pictures.ndim)), pictures.flatten(1)
    level = flat[:, :: max(1, flat.shape[1] // 1024) | 1].median(1).values
    height = planes.divided(pictures - level.reshape(-1, *(1,) * len(inner)), sigma)
    height = height * height.pow(3).sum(inner, keepdim=True).sign()
    peak = planes.divided(*(height.relu().pow(k).sum(inner, keepdim=True) for k in (4, 3)))
    areas = (4 * planes.divided(height, peak) - 1.5).clamp(0, 1)
    return areas * (areas.mean(inner, keepdim=True) < _SMALL)


def _product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b.T` on the CPU. It takes float64, as a faint eigenvalue lies beside a huge one."""
    left = (a.cpu() if a.is_mps else a).double()
    return (left @ (left if b is a else b.to(left.device).double()).T).cpu()


def _combined(weights: Tensor, members: Tensor) -> Tensor:
    return (weights @ members.flatten(1)).unflatten(1, members.shape[1:])


def edge(members: int, pixels: float) -> float:
    """The largest eigenvalue that white noise of σ = 1 gives a Gram matrix."""
    return (math.sqrt(members) + math.sqrt(pixels)) ** 2


def _of_grain(correlation: float, side: int) -> tuple[float, float]:
    """Along one axis: the variance of a bin's mean, and how many bins count as one."""
    lags = [(k, correlation ** (k * k)) for k in range(-8, 9)]
    variance = sum(max(0, side - abs(k)) * r for k, r in lags) / side**2
    return variance, max(1, sum(r * r for _, r in lags) / side)


def find_components(
    members: Tensor, sigma: Tensor, valid: Tensor | None, correlation: float
) -> Components:
    """`correlation` is that of the noise of neighbouring pixels. The result has no gradient."""
    members, variance = members.detach(), sigma.detach().expand_as(members).square()
    inner = tuple(range(1, members.ndim))
    variance = variance if valid is None else variance * valid
    scale = variance.mean(inner, keepdim=True)
    scale = scale.where(scale > 0, 1)
    spread = (variance / scale).mean(0, keepdim=True)
    weights = planes.divided(torch.ones_like(spread), spread)
    scale = (variance * weights).mean(inner, keepdim=True)
    scale, share = scale.where(scale > 0, 1).sqrt(), (spread > 0).to(spread).mean()
    components = Components(scale[:, :0], scale, weights)
    even = (members - components.mean(members)).div_(scale).mul_(weights.sqrt())

    rest = torch.eye(len(members), dtype=torch.float64, device="cpu")
    found, axes = [], sum(n > 1 for n in members.shape[-2:])
    for side in 1, _BIN:
        data = planes.binned(even, side).flatten(1)
        values, vectors = torch.linalg.eigh(rest.T @ _product(data, data) @ rest)
        level, alike = (value**axes for value in _of_grain(correlation, side))
        pixels = data.shape[1] * max(float(share), 1e-9) / alike
        limit = _MARGIN * level * data.shape[1] / pixels * edge(len(values), pixels)
        found.append(rest @ vectors[:, values > limit])
        rest = rest @ vectors[:, values <= limit]
    basis = torch.cat(found, 1)
    # An eigenvector's sign is arbitrary, and a learned layer tells bright from dark.
    basis = basis * basis.gather(0, basis.abs().argmax(0, keepdim=True)).sign()
    return components._replace(basis=to_device(basis.to(members.dtype), members.device))
