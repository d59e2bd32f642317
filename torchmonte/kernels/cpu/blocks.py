"""What the noise estimator needs of each block of an image, one block to a vector lane.

For each block: its least and greatest value, the share of its pixels strictly between them, and
`bands · (basis · pixels)²`. Both matrices have a number of rows that 8 divides.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from . import pool
from .arrays import to_arrays
from .jit import at, keep_alive, kernel
from .matrix import add_product, clear
from .memory import gather_tile, load, scatter_tile, store
from .vector import LANES, maximum, sign, splat


@kernel
def _describe(
    start: int, stop: int, out: NDArray, x: NDArray, block: tuple, matrices: tuple
) -> None:
    (rows, columns, stride), (basis, bands) = block, matrices
    _, height, width = x.shape
    _, down, across, fields = out.shape
    area = rows * columns
    scratch = np.empty((area + len(basis) + 2 * LANES) * LANES, x.dtype)
    pixels, power = at(scratch, 0), at(scratch, (area + LANES) * LANES)
    result = at(power, len(basis) * LANES)
    for unit in range(start, stop):
        plane, row = divmod(unit, down)
        for first in range(0, across, LANES):
            for y in range(rows):
                source = at(x, (plane * height + row * stride + y) * width + first * stride)
                gather_tile(
                    at(pixels, y * columns * LANES), source, stride, across - first, columns
                )
            origin = lowest = highest = load(pixels, 0)
            for k in range(area):
                value = load(pixels, k * LANES)
                lowest, highest = -maximum(-lowest, -value), maximum(highest, value)
            between = splat(x, 0)
            for k in range(area):
                value = load(pixels, k * LANES)
                between += sign(value - lowest) * sign(highest - value)
                store(pixels, k * LANES, value - origin)
            clear(power, len(basis) + LANES)
            add_product(power, at(basis, 0), pixels, len(basis), area)
            for k in range(0, area * LANES, LANES):
                store(power, k, load(power, k) * load(power, k))
            add_product(at(result, 3 * LANES), at(bands, 0), power, len(bands), area)
            for k, value in enumerate((lowest, highest, between / area)):
                store(result, k * LANES, value)
            target = at(out, (unit * across + first) * fields)
            scatter_tile(target, result, fields, across - first, fields)
    keep_alive(scratch)


def describe(images: Tensor, block: tuple[int, int, int], *weights: Tensor) -> Tensor:
    """(B, C, blocks, 3 + bands), for (B, C, D, H, W) data and `block = (rows, columns, stride)`."""
    x, basis, bands = to_arrays(images, *weights)
    counts = [(size - side) // block[2] + 1 for size, side in zip(x.shape[3:], block, strict=False)]
    planes = x.reshape(-1, *x.shape[3:])
    out = np.empty((len(planes), *counts, 3 + len(bands)), x.dtype)
    matrices = tuple(
        np.concatenate([m, np.zeros((-len(m) % 8, m.shape[1]), m.dtype)]) for m in (basis, bands)
    )
    pool.run(
        _describe, len(planes) * counts[0], out.size * len(basis) // 8, out, planes, block, matrices
    )
    return torch.from_numpy(out.reshape(*x.shape[:2], -1, out.shape[-1]))


KERNEL = Kernel(describe)
