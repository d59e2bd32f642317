"""Thomas's algorithm for many tridiagonal systems, one to a vector lane.

Arrays are (outer, n, inner), solved along the middle axis. With `inner = 1` the systems lie along
memory, and are transposed a tile at a time. The result may overwrite any input.

A *multiplier* is a row's lower or upper entry over its pivot. While all are below 1, neither sweep
can amplify an error, so the largest one spares most solutions their check.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from . import pool
from .arrays import to_arrays
from .jit import at, inline, keep_alive, kernel
from .memory import (
    first_lanes,
    gather_tile,
    load,
    load_some,
    prefetch,
    scatter_tile,
    store,
    store_some,
)
from .vector import LANES, Vector, lane_magnitude, larger_magnitude, splat

TILE = LANES * LANES
# Systems swept side by side: runs long enough to prefetch, with factors that stay in cache.
CHUNK = 256
AHEAD = 4  # rows to prefetch: the processor does not follow the jump from one run to the next


class Encoding(NamedTuple):
    """How to read a system's four arrays: as `(lower, diagonal, upper, rhs)`, or `from_weights`.

    Then they are `(s_W, a, b, rhs)`, and stand for `b + metric·a·S`, where S has the CCAD weights
    `s_W` and `2 − s_W`.
    """

    from_weights: bool = False
    metric: float = 1.0


@inline
def _eliminate(
    row: tuple, previous: tuple, i: int, n: int, encoding: Encoding
) -> tuple[Vector, ...]:
    """Row i's upper entry, right side and eliminated lower entry, each over its pivot."""
    lower, diagonal, upper, rhs = row
    if encoding.from_weights:
        a = row[1] * -encoding.metric
        lower, upper = a * row[0], a * (2 - row[0])
    if i == 0:
        lower = splat(rhs, 0)
    if i == n - 1:
        upper = splat(rhs, 0)
    if encoding.from_weights:
        diagonal = row[2] - lower - upper
    scale = 1 / (diagonal - lower * previous[0])
    return upper * scale, (rhs - lower * previous[1]) * scale, lower * scale


@inline
def _with_multipliers(largest: Vector, lower: Vector, upper: Vector, lanes: int) -> Vector:
    return larger_magnitude(largest, first_lanes(larger_magnitude(abs(lower), upper), lanes))


@kernel
def _across(
    start: int, stop: int, out: NDArray, system: tuple, encoding: Encoding, found: NDArray | None
) -> None:
    _, n, inner = out.shape
    chunks = -(-inner // CHUNK)
    pitch = min(CHUNK, -(-inner // LANES) * LANES)
    scratch = np.empty(n * pitch, out.dtype)
    factors, x = at(scratch, 0), at(out, 0)
    a, b, c, d = at(system[0], 0), at(system[1], 0), at(system[2], 0), at(system[3], 0)
    largest = splat(x, 0)
    for unit in range(start, stop):
        outer, chunk = divmod(unit, chunks)
        base, lanes = outer * n * inner + chunk * CHUNK, min(CHUNK, inner - chunk * CHUNK)
        for i in range(n):
            for lane in range(0, lanes, LANES):
                k, m = base + i * inner + lane, lanes - lane
                for array in (a, b, c, d, x):
                    prefetch(array, k + AHEAD * inner)
                row = load_some(a, k, m), load_some(b, k, m), load_some(c, k, m), load_some(d, k, m)
                previous = splat(x, 0), splat(x, 0)
                if i > 0:
                    previous = load(factors, (i - 1) * pitch + lane), load_some(x, k - inner, m)
                factor, value, lower = _eliminate(row, previous, i, n, encoding)
                if found is not None:
                    largest = _with_multipliers(largest, lower, factor, m)
                store(factors, i * pitch + lane, factor)
                store_some(x, k, value, m)
        for i in range(n - 2, -1, -1):
            for lane in range(0, lanes, LANES):
                k, m = base + i * inner + lane, lanes - lane
                pull = load(factors, i * pitch + lane) * load_some(x, k + inner, m)
                store_some(x, k, load_some(x, k, m) - pull, m)
    if found is not None:
        found[start] = lane_magnitude(largest)
    keep_alive(scratch)


@kernel
def _along(
    start: int, stop: int, out: NDArray, system: tuple, encoding: Encoding, found: NDArray | None
) -> None:
    outer, n, _ = out.shape
    length = -(-n // LANES) * TILE
    scratch = np.empty(4 * TILE + 2 * length, out.dtype)
    tiles, factors, values = at(scratch, 0), at(scratch, 4 * TILE), at(scratch, 4 * TILE + length)
    largest = splat(tiles, 0)
    for first in range(start * LANES, stop * LANES, LANES):
        systems = min(LANES, outer - first)
        previous = splat(tiles, 0), splat(tiles, 0)
        for block in range(0, n, LANES):
            for k in range(4):
                gather_tile(
                    at(tiles, k * TILE), at(system[k], first * n + block), n, systems, n - block
                )
            for i in range(block, min(block + LANES, n)):
                # Tiles read too many rows at once for the processor to foresee, so ask in order.
                for k in range(4):
                    prefetch(at(system[k], (first + LANES) * n), i * LANES)
                prefetch(at(out, first * n), i * LANES)
                p = at(tiles, (i - block) * LANES)
                row = load(p, 0), load(p, TILE), load(p, 2 * TILE), load(p, 3 * TILE)
                factor, value, lower = _eliminate(row, previous, i, n, encoding)
                if found is not None:
                    largest = _with_multipliers(largest, lower, factor, systems)
                store(factors, i * LANES, factor)
                store(values, i * LANES, value)
                previous = factor, value
        x = splat(tiles, 0)
        for block in range((n - 1) // LANES * LANES, -1, -LANES):
            for i in range(min(block + LANES, n) - 1, block - 1, -1):
                x = load(values, i * LANES) - load(factors, i * LANES) * x
                store(tiles, (i - block) * LANES, x)
            scatter_tile(at(out, first * n + block), tiles, n, systems, n - block)
    if found is not None:
        found[start] = lane_magnitude(largest)
    keep_alive(scratch)


def solve_into(
    out: NDArray, system: tuple[NDArray, ...], dim: int, encoding: Encoding, watch: bool = False
) -> float:
    """Solve along `dim`. All arrays are contiguous and of one shape.

    It returns the largest multiplier if told to `watch` them, and otherwise infinity.
    """
    outer, inner = math.prod(out.shape[:dim]), math.prod(out.shape[dim + 1 :])
    shape = outer, out.shape[dim], inner
    system = tuple(array.reshape(shape) for array in system)
    work, units = (
        (_along, -(-outer // LANES)) if inner == 1 else (_across, outer * -(-inner // CHUNK))
    )
    # With None, Numba compiles the watching out, so the steps do not pay for it.
    found = np.zeros(units, out.dtype) if watch else None
    pool.run(work, units, out.size, out.reshape(shape), system, encoding, found)
    return math.inf if found is None else float(found.max())


def solve(system: tuple[Tensor, ...], dim: int, watch: bool) -> tuple[Tensor, float]:
    """The solution of `(lower, diagonal, upper, rhs)` along `dim`, and `solve_into`'s answer."""
    arrays = to_arrays(*system)
    out = np.empty(arrays[0].shape, arrays[0].dtype)
    multiplier = solve_into(out, arrays, dim, Encoding(), watch)
    return torch.from_numpy(out), multiplier


KERNEL = Kernel(solve)
