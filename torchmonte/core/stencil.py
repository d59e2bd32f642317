"""Finite differences on (B, C, H, W) and (B, C, D, H, W) tensors, with no-flux borders.

Axes are negative, so that they index a tensor and its `spacing` alike. A row of n pixels has n + 1
faces; the outer two lie between a border pixel and its replica.

A `mask` is True at valid pixels. The edge of a hole is a border like any other: what lies beyond it
is replaced by the pixel itself. A hole, likewise, sees only itself.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

Spacing = tuple[float, ...]
Mask = Tensor | None
Pair = tuple[Tensor, Tensor]


def axes(u: Tensor) -> tuple[int, ...]:
    """The spatial axes in the papers' order: width, height, depth."""
    return tuple(range(-1, 1 - u.ndim, -1))


def broadcasts(small: Tensor, u: Tensor) -> bool:
    """Whether `small` has the axes of `u`, each of its size or of size 1."""
    sizes = zip(small.shape, u.shape, strict=False)
    return small.ndim == u.ndim and all(size == 1 or size == full for size, full in sizes)


def as_rows(values: Tensor, u: Tensor) -> Tensor:
    """A row for each of the B·C channels of `u`, with one value or one for each pixel."""
    pixels = u.shape[2:] if math.prod(values.shape[2:]) > 1 else values.shape[2:]
    return values.expand(*u.shape[:2], *pixels).reshape(u.shape[0] * u.shape[1], -1)


def extend(u: Tensor, axis: int) -> Tensor:
    """`u` with both border pixels repeated."""
    return torch.cat([u.narrow(axis, 0, 1), u, u.narrow(axis, -1, 1)], axis)


def sides(u: Tensor, axis: int, gap: int = 1) -> Pair:
    """Two views of `u`, the second `gap` entries ahead of the first."""
    length = u.shape[axis] - gap
    return u.narrow(axis, 0, length), u.narrow(axis, gap, length)


def open_faces(mask: Tensor, axis: int) -> Tensor:
    """Which faces across `axis` lie between two valid pixels."""
    west, east = sides(extend(mask, axis), axis)
    return west & east


def outside_holes(u: Tensor, around: Pair, axis: int, mask: Mask) -> Pair:
    """The neighbours `around` each pixel, or the pixel itself across the edge of a hole."""
    if mask is None:
        return around
    west, east = sides(open_faces(mask, axis), axis)
    return torch.where(west, around[0], u), torch.where(east, around[1], u)


def neighbours(u: Tensor, axis: int, mask: Mask = None) -> Pair:
    """Each pixel's neighbours before and after it: west and east, along the width."""
    return outside_holes(u, sides(extend(u, axis), axis, gap=2), axis, mask)


def central_difference(u: Tensor, axis: int, spacing: Spacing, mask: Mask = None) -> Tensor:
    west, east = neighbours(u, axis, mask)
    return (east - west) / (2 * spacing[axis])


def gradient_squared(u: Tensor, spacing: Spacing, mask: Mask = None) -> Tensor:
    """`|∇u|²` at the pixels."""
    return total([central_difference(u, axis, spacing, mask).square() for axis in axes(u)])


def face_gradient_squared(u: Tensor, axis: int, spacing: Spacing, mask: Mask = None) -> Tensor:
    """`D² = normal² + tangent²` on the faces across `axis`."""
    west, east = sides(extend(u, axis), axis)
    normal, others = (east - west) / spacing[axis], [other for other in axes(u) if other != axis]
    if mask is None:
        on_face = (west + east) / 2
        tangents = [central_difference(on_face, other, spacing) for other in others]
    else:  # a face of a hole has the tangent of its one valid pixel
        both = open_faces(mask, axis)
        at_pixels = (central_difference(u, other, spacing, mask) for other in others)
        sums = (total([*sides(extend(tangent, axis), axis)]) for tangent in at_pixels)
        normal, tangents = normal * both, [torch.where(both, s / 2, s) for s in sums]
    return total([difference.square() for difference in (normal, *tangents)])


def box_mean(u: Tensor, mask: Mask = None) -> Tensor:
    """The mean over 3×3 pixels, or 3×3×3 voxels."""
    for axis in axes(u):
        west, east = neighbours(u, axis, mask)
        u = (west + u + east) / 3
    return u


def mean(u: Tensor, mask: Mask = None) -> Tensor:
    """The mean over the valid pixels of each channel of each image."""
    if mask is None:
        return u.mean(axes(u), keepdim=True)
    return ratio(mean(u * mask), mean(mask.to(u.dtype)))


def rms(u: Tensor, mask: Mask = None) -> Tensor:
    return root(mean(u.square(), mask))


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

    def apply(self, u: Tensor, mask: Mask = None) -> Tensor:
        west, east = neighbours(u, self.axis, mask)
        return self.west * (u - west) + self.east * (u - east)

    def scaled(self, factor: Tensor | float) -> "Weights":
        return Weights(self.axis, self.west * factor, self.east * factor)

    def diagonals(self, mask: Mask = None) -> tuple[Tensor, Tensor, Tensor]:
        """S as a tridiagonal matrix. A border pixel's weight for its own replica cancels."""
        zero = torch.zeros_like(self.west.narrow(self.axis, 0, 1))
        west = torch.cat([zero, sides(self.west, self.axis)[1]], self.axis)
        east = torch.cat([sides(self.east, self.axis)[0], zero], self.axis)
        if mask is not None:
            to_west, to_east = sides(open_faces(mask, self.axis), self.axis)
            west, east = west * to_west, east * to_east
        return -west, west + east, -east
