"""Finite differences on (B, C, H, W) and (B, C, D, H, W) tensors, with no-flux borders.

Axes are negative, so that they index a tensor and its `spacing` alike. A row of n pixels has n + 1
faces; the outer two lie between a border pixel and its replica.
"""

from typing import NamedTuple

import torch
from torch import Tensor

Spacing = tuple[float, ...]


def axes(u: Tensor) -> tuple[int, ...]:
    """The spatial axes in the papers' order: width, height, depth."""
    return tuple(range(-1, 1 - u.ndim, -1))


def extend(u: Tensor, axis: int) -> Tensor:
    """`u` with both border pixels repeated."""
    return torch.cat([u.narrow(axis, 0, 1), u, u.narrow(axis, -1, 1)], axis)


def sides(u: Tensor, axis: int, gap: int = 1) -> tuple[Tensor, Tensor]:
    """Two views of `u`, the second `gap` entries ahead of the first."""
    length = u.shape[axis] - gap
    return u.narrow(axis, 0, length), u.narrow(axis, gap, length)


def neighbours(u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Each pixel's neighbours before and after it: west and east, along the width."""
    return sides(extend(u, axis), axis, gap=2)


def central_difference(u: Tensor, axis: int, spacing: Spacing) -> Tensor:
    west, east = neighbours(u, axis)
    return (east - west) / (2 * spacing[axis])


def gradient_squared(u: Tensor, spacing: Spacing) -> Tensor:
    """`|∇u|²` at the pixels."""
    return total([central_difference(u, axis, spacing).square() for axis in axes(u)])


def face_gradient_squared(u: Tensor, axis: int, spacing: Spacing) -> Tensor:
    """`D² = normal² + tangent²` on the faces across `axis`."""
    west, east = sides(extend(u, axis), axis)
    normal = (east - west) / spacing[axis]
    on_face = (west + east) / 2
    tangents = [central_difference(on_face, other, spacing) for other in axes(u) if other != axis]
    return total([difference.square() for difference in (normal, *tangents)])


def box_mean(u: Tensor) -> Tensor:
    """The mean over 3×3 pixels, or 3×3×3 voxels."""
    for axis in axes(u):
        west, east = neighbours(u, axis)
        u = (west + u + east) / 3
    return u


def mean(u: Tensor) -> Tensor:
    """The mean of each channel of each image."""
    return u.mean(axes(u), keepdim=True)


def rms(u: Tensor) -> Tensor:
    return root(mean(u.square()))


def root(x: Tensor) -> Tensor:
    """A square root whose gradient at 0 is 0 rather than infinite."""
    return torch.where(x == 0, 0, torch.where(x == 0, 1, x).sqrt())


def ratio(x: Tensor, scale: Tensor) -> Tensor:
    """`x / scale`, for an `x` that is 0 wherever `scale` is; that gives 0."""
    return x / torch.where(scale == 0, 1, scale)


def total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


class Weights(NamedTuple):
    """`(S u)ᵢ = west·(uᵢ − uᵢ₋₁) + east·(uᵢ − uᵢ₊₁)` along one axis."""

    axis: int
    west: Tensor
    east: Tensor

    def apply(self, u: Tensor) -> Tensor:
        west, east = neighbours(u, self.axis)
        return self.west * (u - west) + self.east * (u - east)

    def scaled(self, factor: Tensor | float) -> "Weights":
        return Weights(self.axis, self.west * factor, self.east * factor)

    def diagonals(self) -> tuple[Tensor, Tensor, Tensor]:
        """S as a tridiagonal matrix. A border pixel's weight for its own replica cancels."""
        zero = torch.zeros_like(self.west.narrow(self.axis, 0, 1))
        west = torch.cat([zero, sides(self.west, self.axis)[1]], self.axis)
        east = torch.cat([sides(self.east, self.axis)[0], zero], self.axis)
        return -west, west + east, -east
