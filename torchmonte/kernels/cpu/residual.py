"""The largest residual, right side and unknown of many solved tridiagonal systems, in one pass.

Arrays are (outer, n, inner), as in `thomas`. Each row is divided by the sum of its magnitudes.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from . import pool
from .arrays import to_arrays
from .jit import at, inline, kernel
from .memory import first_lanes, load_some, store_some
from .thomas import CHUNK
from .vector import LANES, lane_magnitude, larger_magnitude, splat


@inline
def _include(so_far: tuple, system: tuple, k: int, m: int, i: int, geometry: tuple) -> tuple:
    """The three magnitudes with those of `m` elements from `k` on, which lie in or after row i."""
    (n, inner, periodic), x = geometry, system[4]
    diagonal, rhs, own = load_some(system[1], k, m), load_some(system[3], k, m), load_some(x, k, m)
    residual, total = rhs - diagonal * own, abs(diagonal)
    if periodic or i > 0:
        lower = load_some(system[0], k, m)
        residual -= lower * load_some(x, k + inner * (-1 if i > 0 else n - 1), m)
        total += abs(lower)
    if periodic or i < n - 1:
        upper = load_some(system[2], k, m)
        residual -= upper * load_some(x, k + inner * (1 if i < n - 1 else 1 - n), m)
        total += abs(upper)
    scale = first_lanes(1 / total, m)
    return (
        larger_magnitude(so_far[0], residual * scale),
        larger_magnitude(so_far[1], rhs * scale),
        larger_magnitude(so_far[2], own),
    )


@kernel
def _measure(start: int, stop: int, out: NDArray, arrays: tuple, n: int, periodic: bool) -> None:
    _, outer, inner = out.shape
    a, b, c, d, x = arrays
    system, geometry = (at(a, 0), at(b, 0), at(c, 0), at(d, 0), at(x, 0)), (n, inner, periodic)
    zero, pitch = splat(out, 0), outer * inner
    for unit in range(start, stop):
        if inner == 1:  # the lanes run along the system, whose two end rows go alone
            found = _include((zero, zero, zero), system, unit * n, 1, 0, geometry)
            for i in range(1, n - 1, LANES):
                found = _include(found, system, unit * n + i, min(LANES, n - 1 - i), i, geometry)
            found = _include(found, system, unit * n + n - 1, 1, n - 1, geometry)
            for j in range(3):
                out[j, unit, 0] = lane_magnitude(found[j])
            continue
        block, chunk = divmod(unit, -(-inner // CHUNK))
        for i in range(n):
            for lane in range(chunk * CHUNK, min(inner, (chunk + 1) * CHUNK), LANES):
                p, m = at(out, block * inner + lane), min(LANES, inner - lane)
                found = load_some(p, 0, m), load_some(p, pitch, m), load_some(p, 2 * pitch, m)
                found = _include(found, system, (block * n + i) * inner + lane, m, i, geometry)
                for j in range(3):
                    store_some(p, j * pitch, found[j], m)


def magnitudes(system: tuple[Tensor, ...], x: Tensor, dim: int, periodic: bool) -> Tensor:
    """The three along a new first axis, for the solution `x` of `(lower, diagonal, upper, rhs)`."""
    arrays = tuple(array.reshape(-1) for array in to_arrays(*system, x))
    before, n, after = x.shape[:dim], x.shape[dim], x.shape[dim + 1 :]
    outer, inner = math.prod(before), math.prod(after)
    out = np.zeros((3, outer, inner), arrays[0].dtype)
    pool.run(_measure, outer * -(-inner // CHUNK), x.numel(), out, arrays, n, periodic)
    return torch.from_numpy(out.reshape(3, *before, *after))


KERNEL = Kernel(magnitudes)
