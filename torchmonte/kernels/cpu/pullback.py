"""Pulling a gradient back through the CCAD operator to the iterate, for every scheme.

Work goes by blocks of slabs. A block is copied with its replicated border and treated as one flat
array, in which a neighbour along any axis is a fixed offset away. Gradients start at 0, so the
border and the gaps between arrays add nothing. A block also adds to the slab on either side of it;
even and odd blocks therefore take turns.

A scheme is a named tuple with a method `pull_pixels(block, where, sums, grid)`. At each vector it
calls `operator_at`, or `put_weight` if it has the weights, and then `pull_operator`. It puts the
gradients of its numbers into `sums`, whose first two entries are for q and ε.
"""

import numpy as np
from numpy.typing import NDArray

from . import pool
from .jit import Pointer, at, inline, keep_alive, kernel, method
from .memory import store, store_some
from .operators import Ccad, west_share
from .rows import Grid, aligned_zeros, face_key, face_squared, pad_slab, tangent
from .vector import LN2, Vector, lane_sum, log2
from .wide import LANES, load, load_some, splat

# A block's arrays: the iterate, its gradient, the gradient of S u, and a face's three terms.
_U, _GRAD, _GRAD_SU, _NORMAL, _TANGENT, _OTHER_TANGENT = range(6)
# Then, for each axis: the face keys, s_W, and the gradient of (q/2)·log(d_E²/d_W²). The gradient of
# `u_E − u_W` takes the place of s_W.
_KEY, _WEIGHT, _GRAD_LOGIT = range(6, 9)
_GRAD_SPAN = _WEIGHT

_pull_pixels = method("pull_pixels")


@inline
def _axes(axis: int, grid: Grid) -> tuple:
    """`(offset back, offset ahead, 1/h²)` for `axis` first, then for the other two."""
    along, across = (-1, 1, grid.metric[0]), (-grid.size, grid.size, grid.metric[1])
    down = -grid.pitch, grid.pitch, grid.metric[2]
    if axis == 0:
        return along, across, down
    return (across, along, down) if axis == 1 else (down, along, across)


@inline
def block_row(block: tuple, line: int, grid: Grid) -> Pointer:
    """Where one of a block's own rows starts."""
    slab, y = divmod(line, grid.rows)
    return at(block[0], (slab + 1) * grid.size + grid.origin + y * grid.pitch)


@inline
def operator_at(p: Pointer, block: tuple, grid: Grid) -> tuple[Vector, Vector]:
    """`u` and `S u`."""
    _, span, _, operator = block
    u, Su = load(p, 0), splat(p, 0)
    for axis in range(2 + grid.volume):
        _, step, metric = _axes(axis, grid)[0]
        own = at(p, 3 * axis * span)
        a, b = west_share(load(own, _KEY * span - step), load(own, _KEY * span), operator.q)
        weight = 2 * a / b
        store(own, _WEIGHT * span, weight)
        Su += (weight * (load(p, step) - load(p, -step)) + 2 * (u - load(p, step))) * metric
    return u, Su


@inline
def put_weight(p: Pointer, block: tuple, axis: int, weight: Vector) -> None:
    store(p, (_WEIGHT + 3 * axis) * block[1], weight)


@inline
def pull_operator(p: Pointer, block: tuple, grads: tuple, grid: Grid) -> Vector:
    """Take the gradients of `u`, `S u`, `|∇u|²` and the three `s_W`; return that of q.

    They must be 0 in the lanes beyond the row.
    """
    (_, span, _, operator), (to_u, to_Su, to_gradient2, to_weights) = block, grads
    store(p, _GRAD * span, to_u)
    store(p, _GRAD_SU * span, to_Su)
    to_q = splat(p, 0)
    for axis in range(2 + grid.volume):
        _, step, metric = _axes(axis, grid)[0]
        own = at(p, 3 * axis * span)
        weight, difference = load(own, _WEIGHT * span), load(p, step) - load(p, -step)
        to_logit = (to_Su * metric * difference + to_weights[axis]) * weight * (1 - weight * 0.5)
        store(own, _GRAD_LOGIT * span, to_logit)
        store(own, _GRAD_SPAN * span, to_Su * weight + to_gradient2 * 0.5 * difference)
        west, east = load(own, _KEY * span - step), load(own, _KEY * span)
        to_q += to_logit * (log2(east / west) if operator.q == 1 else (east - west) * 0.5)
    return to_q * LN2


@inline
def _faces(block: tuple, axis: int, grid: Grid) -> float:
    """Pull the gradient through the faces across one axis to the pixels; return that of ε."""
    (base, span, length, (q, eps)), axes = block, _axes(axis, grid)
    _, step, metric = axes[0]
    to_eps = splat(base, 0)
    for i in range(0, length, LANES):
        p, own = at(base, i), at(base, i + 3 * axis * span)
        to_log = load(own, _GRAD_LOGIT * span) - load(own, _GRAD_LOGIT * span + step)
        squared = face_squared(p, step, axes, eps * eps, grid.volume, None)
        twice = to_log * q / squared  # 2 × the gradient of D² + ε²
        from_west = 2 * load(p, _GRAD_SU * span) - load(own, _GRAD_SPAN * span)
        from_east = load(own, _GRAD_SPAN * span + step)
        normal = load(p, step) - load(p, 0)
        store(p, _NORMAL * span, (from_east - from_west + twice * normal) * metric)
        for other in range(1, 2 + grid.volume):
            along = tangent(p, step, axes[other]) * (axes[other][2] / 16)
            store(p, (_NORMAL + other) * span, twice * along)
        to_eps += twice
    for i in range(0, length, LANES):
        p = at(base, i)
        total = load(p, _GRAD * span) + load(p, _NORMAL * span - step) - load(p, _NORMAL * span)
        for other in range(1, 2 + grid.volume):
            total -= tangent(at(p, (_NORMAL + other) * span), -step, axes[other])
        store(p, _GRAD * span, total)
    return lane_sum(to_eps) * eps


@inline
def _fold(target: Pointer, slab: Pointer, grid: Grid) -> None:
    """Add a padded slab to an unpadded one, each replica to the pixel that it repeats."""
    for y in range(-grid.volume, grid.rows + grid.volume):
        row = at(slab, grid.origin + y * grid.pitch - 1)
        out = at(target, min(max(y, 0), grid.rows - 1) * grid.width)
        for x in range(0, grid.width, LANES):
            store_some(out, x, load_some(out, x, grid.width - x) + load(row, x + 1), grid.width - x)
        out[0] += row[0]
        out[grid.width - 1] += row[grid.width + 1]


@kernel
def _blocks(start: int, stop: int, turn: tuple, sums: NDArray, job: tuple, grid: Grid) -> None:
    (parity, thickness), (u, grad_u, operator, scheme) = turn, job
    area, per_channel = grid.rows * grid.width, (sums.shape[1] + 1 - parity) // 2
    gap = grid.size + grid.pitch + LANES
    span = (thickness + 2) * grid.size + gap
    scratch = aligned_zeros(gap + (12 + 3 * grid.volume) * span, u)
    base, last_count = at(scratch, gap), thickness
    for unit in range(start, stop):
        channel, number = unit // per_channel, unit % per_channel * 2 + parity
        top = number * thickness
        count = min(thickness, grid.slabs - top)
        block = base, span, (count + 2) * grid.size + LANES, operator
        # In all but `_GRAD`, a block overwrites whatever one of its own size left behind.
        if count != last_count:
            scratch[:] = 0
        scratch[gap + _GRAD * span : gap + (_GRAD + 1) * span], last_count = 0, count
        for slab in range(count + 2):
            source = channel * grid.slabs + min(max(top + slab - 1, 0), grid.slabs - 1)
            pad_slab(at(base, slab * grid.size), at(u, source * area), channel, 0, grid)
        for axis in range(2 + grid.volume):
            axes = _axes(axis, grid)
            for i in range(0, block[2], LANES):
                key = face_key(at(base, i), axes[0][1], axes, operator, grid, None)
                store(base, (_KEY + 3 * axis) * span + i, key)
        out = sums[channel, number]
        _pull_pixels(scheme, block, (channel, top, count), out, grid)
        for axis in range(2 + grid.volume):
            out[1] += _faces(block, axis, grid)
        for slab in range(count + 2):
            target = channel * grid.slabs + min(max(top + slab - 1, 0), grid.slabs - 1)
            _fold(at(grad_u, target * area), at(base, _GRAD * span + slab * grid.size), grid)
    keep_alive(scratch)


def through_operator(
    u: NDArray, channels: int, operator: Ccad, scheme: tuple, count: int, grid: Grid
) -> tuple[NDArray, NDArray]:
    """The gradient of `u`, and for each channel those of the scheme's `count` numbers."""
    thickness = 4 if grid.volume else 12
    blocks = -(-grid.slabs // thickness)
    grad_u, sums = np.zeros_like(u), np.zeros((channels, blocks, count))
    job = u.reshape(-1), grad_u.reshape(-1), operator, scheme
    for parity in (0, 1):
        units = channels * ((blocks + 1 - parity) // 2)
        pool.run(_blocks, units, 2 * u.size, (parity, thickness), sums, job, grid)
    return grad_u, sums.sum(1)
