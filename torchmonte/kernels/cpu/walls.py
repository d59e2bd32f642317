"""The learned step's differences over σ, cut at walls, and each pixel's limit.

`learned.walls` has the definition.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..rules import Tensors
from . import pool
from .arrays import to_arrays, to_tensors
from .jit import at, inline, keep_alive, kernel
from .memory import first_lanes, store, store_some
from .rows import value_or_map
from .vector import Vector, maximum, sign, within
from .wide import LANES, load, load_some


class Heights(NamedTuple):
    """In σ."""

    wall: float
    steep: float
    close: float


@inline
def _excess(rise: Vector, before: Vector, sigma: Vector, heights: Heights) -> Vector:
    """Above 0 beside a wall or on a steep slope."""
    steep = maximum(-maximum(-rise, -before), -maximum(rise, before))
    wall = maximum(abs(rise), abs(before))
    return maximum(wall - sigma * heights.wall, steep - sigma * heights.steep)


@kernel
def _slopes(
    start: int, stop: int, out: tuple, u: NDArray, levels: NDArray, heights: Heights
) -> None:
    (slopes, limits), (_, channels, height, width) = out, u.shape
    scratch = np.zeros(width + 2 * LANES, u.dtype)
    line, area = at(scratch, 0), height * width
    for unit in range(start, stop):
        plane, y = divmod(unit, height)
        image, row = plane // channels, at(u, unit * width)
        above, below = at(row, -width * (y > 0)), at(row, width * (y < height - 1))
        across = at(slopes, unit * width + image * channels * area)
        for x in range(0, width, LANES):
            east = load_some(row, x + 1, width - 1 - x) - load_some(row, x, width - x)
            store(line, x + 1, first_lanes(east, width - 1 - x))
        for x in range(0, width, LANES):
            count, east = width - x, load(line, x + 1)
            now, sigma = (
                load_some(row, x, count),
                value_or_map(levels, (image, y * width + x, count)),
            )
            south, north = load_some(below, x, count) - now, now - load_some(above, x, count)
            along = _excess(east, load(line, x), sigma, heights)
            careful = sign(maximum(0, maximum(along, _excess(south, north, sigma, heights))))
            limit = sigma * (heights.wall - careful * (heights.wall - heights.close))
            store_some(at(limits, unit * width), x, limit, count)
            store_some(across, x, within(east, sigma * heights.wall) / sigma, count)
            down = within(south, sigma * heights.wall) / sigma
            store_some(across, channels * area + x, down, count)
    keep_alive(scratch)


def run(u0: Tensor, sigma: Tensor, heights: tuple[float, float, float]) -> Tensors:
    """For (N, C, H, W) images, and a σ with one row for each: a value, or one for each pixel."""
    u, levels = to_arrays(u0, sigma)
    count, channels, height, width = u.shape
    out = np.empty((count, 2 * channels, height, width), u.dtype), np.empty_like(u)
    pool.run(_slopes, count * channels * height, u.size, out, u, levels, Heights(*heights))
    return to_tensors(*out)


KERNEL = Kernel(run)
