"""Gaussian elimination with partial pivoting for tridiagonal systems: real, complex or periodic.

In the order 0, n − 1, 1, n − 2, … a periodic matrix is a band of five diagonals, in which row
exchanges cannot make the entries grow with n. A plain matrix is one whose corners are 0.

A row is a tuple of its five coefficients from the current column on, and its right side.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from . import pool
from .arrays import to_arrays
from .jit import at, inline, keep_alive, kernel


@inline
def _size(z: Any) -> Any:
    return abs(z.real) + abs(z.imag)


@inline
def _flushed(z: Any, zero: Any) -> Any:
    """What the corners fill in decays along the band, and would stay subnormal, which is slow."""
    return zero if _size(z) < np.finfo(type(z.real)).tiny else z


@inline
def _unknown(place: int, n: int) -> int:
    return n - 1 - place // 2 if place % 2 else place // 2


@inline
def _row(system: tuple, place: int, n: int, periodic: bool, zero: Any) -> tuple:
    """The row at a place in the folded order, from column `place − 2` on, scaled to size 1."""
    if place >= n:
        return zero, zero, zero, zero, zero, zero
    i = _unknown(place, n)
    outward, diagonal, inward = system[0][i], system[1][i], system[2][i]
    if place % 2:
        outward, inward = inward, outward
    if not periodic and place < 2:
        outward = zero
        if n == 1:
            inward = zero
    scale = np.reciprocal(_size(outward) + _size(diagonal) + _size(inward))
    outward, diagonal, inward = outward * scale, diagonal * scale, inward * scale
    before = after = zero
    # At either fold, the neighbour is one place away and not two.
    if n == 1:
        outward, diagonal, inward = zero, outward + diagonal + inward, zero
    if place == 0:
        after, outward = outward, zero
    elif place == 1:
        before, outward = outward, zero
    if place == n - 2:
        after, inward = after + inward, zero
    elif place == n - 1:
        before, inward = before + inward, zero
    return outward, before, diagonal, after, inward, system[3][i] * scale


@inline
def _without(row: tuple, pivot: tuple, zero: Any) -> tuple:
    """The row from the next column on, once the pivot's row has cleared the current one."""
    k = _flushed(row[0], zero)
    a, b = row[1] - k * pivot[0], row[2] - k * pivot[1]
    return a, b, row[3] - k * pivot[2], row[4] - k * pivot[3], zero, row[5] - k * pivot[4]


@kernel
def _eliminate(start: int, stop: int, out: NDArray, arrays: tuple, periodic: bool) -> None:
    n, zero = out.shape[1], out.dtype.type(0)
    scratch = np.empty(4 * n, out.dtype)
    for base in range(start * n, stop * n, n):
        system = at(arrays[0], base), at(arrays[1], base), at(arrays[2], base), at(arrays[3], base)
        x = at(out, base)
        a, b = _row(system, 0, n, periodic, zero), _row(system, 1, n, periodic, zero)
        a, b = (a[2], a[3], a[4], zero, zero, a[5]), (b[1], b[2], b[3], b[4], zero, b[5])
        for place in range(n):
            c = _row(system, place + 2, n, periodic, zero)
            if _size(b[0]) > _size(a[0]):
                a, b = b, a
            if _size(c[0]) > _size(a[0]):
                a, c = c, a
            scale = np.reciprocal(a[0])  # Numba's complex division raises at 0
            pivot = (
                _flushed(a[1] * scale, zero),
                a[2] * scale,
                a[3] * scale,
                a[4] * scale,
                a[5] * scale,
            )
            u = at(scratch, 4 * place)
            u[0], u[1], u[2], u[3], x[_unknown(place, n)] = pivot
            a, b = _without(b, pivot, zero), _without(c, pivot, zero)
        x1 = x2 = x3 = x4 = zero
        for place in range(n - 1, -1, -1):
            u, i = at(scratch, 4 * place), _unknown(place, n)
            x[i] = x[i] - u[3] * x4 - u[2] * x3 - u[1] * x2 - u[0] * x1
            x1, x2, x3, x4 = x[i], x1, x2, x3
    keep_alive(scratch)


def solve(system: tuple[Tensor, ...], dim: int, periodic: bool) -> Tensor:
    """Solve `(lower, diagonal, upper, rhs)` along `dim`."""
    arrays = to_arrays(*(tensor.movedim(dim, -1) for tensor in system))
    out, n = np.empty(arrays[0].shape, arrays[0].dtype), arrays[0].shape[-1]
    flat = tuple(array.reshape(-1) for array in arrays)
    pool.run(_eliminate, out.size // n, out.size, out.reshape(-1, n), flat, periodic)
    return torch.from_numpy(np.moveaxis(out, -1, dim)).contiguous()


KERNEL = Kernel(solve)
