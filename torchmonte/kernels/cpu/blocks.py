"""What the noise estimator needs of each 8×8 block of an image, one block to a vector lane.

For each block: seven numbers that outline its values, and `bands · (basis · pixels)²`, where the
pixels are centred and divided by their range. `noise.blocks.describe` is the definition.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from . import pool
from .arrays import to_arrays
from .jit import Pointer, at, inline, keep_alive, kernel
from .matrix import add_product, clear
from .memory import gather_tile, load, store, store_some
from .vector import LANES, maximum, sign, splat

SIDE, AREA, OUTLINE = 8, 64, 7


@inline
def _outline(out: Pointer, pixels: Pointer) -> None:
    """Store the outline, and leave the pixels centred and divided by their range."""
    lowest = highest = load(pixels, 0)
    for k in range(0, AREA * LANES, LANES):
        lowest, highest = -maximum(-lowest, -load(pixels, k)), maximum(highest, load(pixels, k))
    span = highest - lowest
    divisor = span + (1 - sign(span))
    between = height = third = slope = twist = splat(out, 0)
    for k in range(0, AREA * LANES, LANES):
        value = load(pixels, k)
        between += sign(value - lowest) * sign(highest - value)
        store(pixels, k, (value - lowest) / divisor)
        height += load(pixels, k)
    height = height / AREA
    for k in range(0, AREA * LANES, LANES):
        value = load(pixels, k) - height
        third += value * value * value
        store(pixels, k, value)
    for y in range(SIDE):
        for x in range(SIDE - 1):
            p, q = at(pixels, (y * SIDE + x) * LANES), at(pixels, (x * SIDE + y) * LANES)
            across = load(p, LANES) - load(p, 0)
            slope += abs(across) + abs(load(q, SIDE * LANES) - load(q, 0))
            if y < SIDE - 1:
                twist += abs(load(p, (SIDE + 1) * LANES) - load(p, SIDE * LANES) - across)
    means = between / AREA, height, third / AREA, slope / (2 * (AREA - SIDE)), twist / 49
    store(out, 0, lowest + height * span)
    store(out, LANES, span)
    for k, value in enumerate(means):
        store(out, (2 + k) * LANES, value)


@kernel
def _describe(
    start: int, stop: int, out: NDArray, x: NDArray, stride: int, basis: NDArray, bands: NDArray
) -> None:
    _, slices, height, width = x.shape
    _, fields, _, down, across = out.shape
    scratch = np.empty((2 * AREA + LANES + OUTLINE + len(bands)) * LANES, x.dtype)
    pixels, power = at(scratch, 0), at(scratch, (AREA + LANES) * LANES)
    result = at(power, AREA * LANES)
    for unit in range(start, stop):
        plane, row = divmod(unit, down)
        image, index = divmod(plane, slices)
        for first in range(0, across, LANES):
            for y in range(SIDE):
                source = at(x, (plane * height + row * stride + y) * width + first * stride)
                gather_tile(at(pixels, y * SIDE * LANES), source, stride, across - first, SIDE)
            clear(power, AREA + OUTLINE + len(bands))
            _outline(result, pixels)
            add_product(power, at(basis, 0), pixels, (AREA, AREA, AREA, LANES))
            for k in range(0, AREA * LANES, LANES):
                store(power, k, load(power, k) * load(power, k))
            sizes = AREA, len(bands), AREA, LANES
            add_product(at(result, OUTLINE * LANES), at(bands, 0), power, sizes)
            for k in range(fields):
                target = (((image * fields + k) * slices + index) * down + row) * across + first
                store_some(at(out, 0), target, load(result, k * LANES), across - first)
    keep_alive(scratch)


def describe(planes: Tensor, stride: int, basis: Tensor, bands: Tensor) -> Tensor:
    """(N, 7 + bands, blocks), for (N, D, H, W) planes."""
    x, transform, weights = to_arrays(planes, basis, bands)
    down, across = ((size - SIDE) // stride + 1 for size in x.shape[2:])
    out = np.empty((len(x), OUTLINE + len(weights), x.shape[1], down, across), x.dtype)
    weights = np.concatenate([weights, np.zeros((-len(weights) % 8, AREA), x.dtype)])
    rows = len(x) * x.shape[1] * down
    pool.run(_describe, rows, rows * across * AREA, out, x, stride, transform, weights)
    return torch.from_numpy(out).flatten(2)


KERNEL = Kernel(describe)
