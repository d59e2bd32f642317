"""From the outlines and energies of blocks to what the estimator's network sees of them.

`noise.blocks.features_of` has the definition. No block's arithmetic depends on its batch.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from . import pool
from .arrays import to_arrays
from .blocks import OUTLINE
from .jit import Pointer, at, inline, keep_alive, kernel
from .memory import load, load_some, store, store_some
from .vector import LANES, LN2, Vector, log2, maximum, sign, splat, sqrt

_RANGE, _BETWEEN, _HEIGHT, _THIRD, _SLOPE, _TWIST = range(1, OUTLINE)
_ENERGIES, _FEATURES = 24, 29


@inline
def _cell(table: Pointer, row: int, column: int) -> Vector:
    return load(table, (4 * row + column) * LANES)


@inline
def _sum_of(table: Pointer, rows: range, columns: range) -> Vector:
    total = splat(table, 0)
    for row in rows:
        for column in columns:
            total += _cell(table, row, column)
    return total


@kernel
def _features(
    start: int, stop: int, out: NDArray, blocks: tuple, on_grid: NDArray, least: float
) -> None:
    (fine, coarse), n = blocks, out.shape[2]
    scratch = np.empty((OUTLINE + 16 + _FEATURES) * LANES, out.dtype)
    own, table = at(scratch, 0), at(scratch, OUTLINE * LANES)
    result, vectors = at(table, 16 * LANES), -(-n // LANES)
    for unit in range(start, stop):
        image, first = unit // vectors, unit % vectors * LANES
        count, block = n - first, at(fine, image * fine.shape[1] * n + first)
        around = at(coarse, image * coarse.shape[1] * n + first)
        for k in range(OUTLINE):
            store(own, k * LANES, load_some(block, k * n, count))
        for k in range(1, 16):
            store(table, k * LANES, load_some(block, (OUTLINE + k - 1) * n, count) + least)
        high, corner = _sum_of(table, range(2, 4), range(4)), _sum_of(table, range(2), range(2, 4))
        detail = (high + corner) / 16 + _cell(table, 1, 1) / 4
        k = 3 * LANES
        for i in range(3):
            store(result, i * LANES, _cell(table, i + 1, i + 1))
            for j in range(i + 1, 4):
                store(result, k, -maximum(-_cell(table, i, j), -_cell(table, j, i)))
                store(result, k + LANES, maximum(_cell(table, i, j), _cell(table, j, i)))
                k += 2 * LANES
        span = load(own, _RANGE * LANES)
        zoom = -maximum(-1e3, -load_some(around, _RANGE * n, count) / (span + (1 - sign(span))))
        for j in range(6):
            store(
                result, k + j * LANES, 4 * zoom * zoom * load_some(around, (OUTLINE + j) * n, count)
            )
        slope, twist = load(own, _SLOPE * LANES), load(own, _TWIST * LANES)
        for j, energy in enumerate((slope * slope, twist * twist / 2, splat(own, 1 / 25))):
            store(result, k + (6 + j) * LANES, energy)
        for k in range(0, _ENERGIES * LANES, LANES):
            store(result, k, log2((load(result, k) + least) / detail) * (LN2 / 2))

        variance = detail + (_cell(table, 0, 1) + _cell(table, 1, 0)) / 32
        skew, between = (
            load(own, _THIRD * LANES) / (variance * sqrt(variance)),
            load(own, _BETWEEN * LANES),
        )
        shape = (
            load_some(at(on_grid, 0), first, count),
            4 * between - 3,
            sign(between - 0.96),
            8 * load(own, _HEIGHT * LANES) - 4,
            sign(skew) * log2(abs(skew) + sqrt(skew * skew + 1)) * LN2,
        )
        for j, value in enumerate(shape):
            store(result, (_ENERGIES + j) * LANES, value)
        for k in range(_FEATURES):
            store_some(at(out, (image * _FEATURES + k) * n), first, load(result, k * LANES), count)
    keep_alive(scratch)


def run(fine: Tensor, coarse: Tensor, on_grid: Tensor, least: float) -> Tensor:
    count, _, n = fine.shape
    blocks, (grid,) = to_arrays(fine, coarse), to_arrays(on_grid.to(fine))
    out = np.empty((count, _FEATURES, n), grid.dtype)
    pool.run(_features, count * -(-n // LANES), out.size, out, blocks, grid, least)
    return torch.from_numpy(out)


KERNEL = Kernel(run)
