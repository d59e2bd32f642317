"""Walls: differences far beyond those of a photograph, which nothing may cross.

The network has seen contrasts of some tens of σ. A star of a million σ would scramble its features,
and the least weight on it would swamp a neighbour. So it is told that such a difference is 0, as at
the image's border, and a neighbour beyond a wall counts as the pixel itself. A hole is walled in by
giving it a value far from any other.
"""

import torch
from torch import Tensor

from ..core import stencil
from ..kernels import registry

#: The height of a wall, in σ.
WALL = 40.0
#: A slope that keeps up this many σ a pixel is steeper than the network can follow.
STEEP = 12.0
#: Beside a wall and on a steep slope, only values this close, in σ, may mix.
CLOSE = 4.0
HOLE = 1e30


def walled_in(u: Tensor, mask: Tensor | None) -> Tensor:
    return u if mask is None else torch.where(mask, u, HOLE)


def _trial(kernel: registry.Kernel, x: Tensor) -> tuple[Tensor, Tensor]:
    sigma = 0.01 + x.flip(0) / 50
    fused = kernel.run(x, sigma.flatten(1), (WALL, STEEP, CLOSE))
    return torch.cat(fused, 1), torch.cat(slopes_and_limits(x, sigma, "torch"), 1)


def slopes_and_limits(u0: Tensor, sigma: Tensor, backend: str) -> tuple[Tensor, ...]:
    """The differences that the network sees, and how far a neighbour may be from each pixel."""
    if kernel := registry.find("walls", backend, u0, sigma, trial=_trial):
        slopes, limits = kernel.run(u0, stencil.as_rows(sigma, u0[:, :1]), (WALL, STEEP, CLOSE))
        return slopes, limits
    differences = torch.cat([stencil.neighbours(u0, axis)[1] - u0 for axis in (-1, -2)], 1)
    level, rises = sigma.detach(), differences.detach()
    careful = torch.zeros_like(u0, dtype=torch.bool)
    for axis, rise in zip((-1, -2), rises.chunk(2, 1), strict=True):
        first = torch.zeros_like(rise.narrow(axis, 0, 1))
        before = torch.cat([first, stencil.sides(rise, axis)[0]], axis)
        steep = torch.maximum(torch.minimum(rise, before), -torch.maximum(rise, before))
        beside_wall = torch.maximum(rise.abs(), before.abs()) > WALL * level
        careful = careful | beside_wall | (steep > STEEP * level)
    limits = torch.where(careful, CLOSE * level, WALL * level)
    return torch.where(rises.abs() > WALL * level, 0, differences) / sigma, limits
