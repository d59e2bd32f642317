"""The gradient of MONTE's steps, from the iterates alone: everything else is recomputed.

Work goes by blocks of slabs. A block is copied with its replicated border and treated as one flat
array, in which a neighbour along any axis is a fixed offset away. Gradients start at 0, so the
border and the gaps between arrays add nothing. A block also adds to the slab on either side of it;
even and odd blocks therefore take turns.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import pool
from .jit import Pointer, at, inline, keep_alive, kernel
from .memory import first_lanes, load, load_some, store, store_some
from .operators import Ccad, west_weight
from .rows import (
    Grid,
    aligned_zeros,
    face_key,
    face_squared,
    pad_slab,
    tangent,
    value_or_map,
)
from .vector import LANES, LN2, lane_sum, log2, sign, splat

# A block's arrays: the iterate, its gradient, the gradient of S u, and a face's three terms.
_U, _GRAD, _GRAD_SU, _NORMAL, _TANGENT, _OTHER_TANGENT = range(6)
# Then, for each axis: the face keys, s_W, and the gradient of (q/2)·log(d_E²/d_W²).
_KEY, _WEIGHT, _GRAD_LOGIT = range(6, 9)


class Pullback(NamedTuple):
    """One step's arrays, each with a row for every channel."""

    grad: NDArray
    u: NDArray
    u0: NDArray
    gain: NDArray
    grad_u: NDArray
    grad_u0: NDArray
    grad_gain: NDArray


@inline
def _axes(axis: int, grid: Grid) -> tuple:
    """`(offset back, offset ahead, 1/h²)` for `axis` first, then for the other two."""
    along, across = (-1, 1, grid.metric[0]), (-grid.size, grid.size, grid.metric[1])
    down = -grid.pitch, grid.pitch, grid.metric[2]
    if axis == 0:
        return along, across, down
    return (across, along, down) if axis == 1 else (down, along, across)


@inline
def _pixels(block: tuple, where: tuple, job: Pullback, numbers: tuple, grid: Grid) -> tuple:
    """Pull the gradient back as far as `S u` and the weights; return those of the numbers."""
    (base, span, _), (channel, top, count) = block, where
    grad, _, u0, gain, _, grad_u0, grad_gain = job
    q, _, eta1, constant, omega = numbers
    centre = 2 * (grid.metric[0] + grid.metric[1] + grid.metric[2])
    zero = splat(base, 0)
    to_q, to_eta1, to_constant, to_omega, to_gain = zero, zero, zero, zero, zero
    for line in range(count * grid.rows):
        slab, y = divmod(line, grid.rows)
        offset = (top * grid.rows + line) * grid.width
        k = channel * grid.slabs * grid.rows * grid.width + offset
        for x in range(0, grid.width, LANES):
            p, m = (
                at(base, (slab + 1) * grid.size + grid.origin + y * grid.pitch + x),
                grid.width - x,
            )
            u, Su = load(p, 0), zero
            for axis in range(2 + grid.volume):
                _, step, metric = _axes(axis, grid)[0]
                own = at(p, 3 * axis * span)
                weight = west_weight(load(own, _KEY * span - step), load(own, _KEY * span), q)
                store(own, _WEIGHT * span, weight)
                Su += (weight * (load(p, step) - load(p, -step)) + 2 * (u - load(p, step))) * metric
            g, misfit = load_some(at(grad, k), x, m), load_some(at(u0, k), x, m) - u
            Su, misfit = first_lanes(Su, m), first_lanes(misfit, m)
            noise, product = value_or_map(gain, (channel, offset + x, m)), abs(misfit * Su)
            R = noise * eta1 * product + constant
            scale = 1 / (R + centre)
            direction, to_rate = (R * misfit - Su) * scale, g * omega * scale
            to_R = to_rate * (misfit - direction)
            to_product = to_R * noise * eta1
            to_misfit = to_rate * R + to_product * sign(misfit) * abs(Su)
            to_Su = to_product * sign(Su) * abs(misfit) - to_rate
            store(p, _GRAD * span, g - to_misfit)
            store(p, _GRAD_SU * span, to_Su)
            store_some(at(grad_u0, k), x, load_some(at(grad_u0, k), x, m) + to_misfit, m)
            to_omega += g * direction
            to_constant += to_R
            to_eta1 += to_R * noise * product
            if gain.shape[1] == 1:
                to_gain += to_R * eta1 * product
            else:
                so_far = load_some(at(grad_gain, k), x, m)
                store_some(at(grad_gain, k), x, so_far + to_R * eta1 * product, m)
            for axis in range(2 + grid.volume):
                _, step, metric = _axes(axis, grid)[0]
                own = at(p, 3 * axis * span)
                weight = load(own, _WEIGHT * span)
                to_weight = to_Su * metric * (load(p, step) - load(p, -step))
                to_logit = to_weight * weight * (1 - weight * 0.5)
                store(own, _GRAD_LOGIT * span, to_logit)
                west, east = load(own, _KEY * span - step), load(own, _KEY * span)
                to_q += to_logit * (log2(east / west) if q == 1 else (east - west) * 0.5)
    sums = lane_sum(to_eta1), lane_sum(to_constant), lane_sum(to_omega), lane_sum(to_gain)
    return lane_sum(to_q * LN2), *sums


@inline
def _faces(block: tuple, axis: int, numbers: tuple, grid: Grid) -> float:
    """Pull the gradient through the faces across one axis to the pixels; return that of ε."""
    (base, span, length), axes, q, eps = block, _axes(axis, grid), numbers[0], numbers[1]
    _, step, metric = axes[0]
    to_eps = splat(base, 0)
    for i in range(0, length, LANES):
        p, own = at(base, i), at(base, i + 3 * axis * span)
        to_log = load(own, _GRAD_LOGIT * span) - load(own, _GRAD_LOGIT * span + step)
        squared = face_squared(p, step, axes, grid.volume) + eps * eps
        twice = to_log * q / squared  # 2 × the gradient of D² + ε²
        from_west = load(p, _GRAD_SU * span) * (2 - load(own, _WEIGHT * span))
        from_east = load(p, _GRAD_SU * span + step) * load(own, _WEIGHT * span + step)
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
def _blocks(
    start: int, stop: int, turn: tuple, sums: NDArray, job: Pullback, numbers: tuple, grid: Grid
) -> None:
    parity, thickness = turn
    u, grad_u = job.u, job.grad_u
    area, per_channel = grid.rows * grid.width, (sums.shape[1] + 1 - parity) // 2
    gap = grid.size + grid.pitch + LANES
    span = (thickness + 2) * grid.size + gap
    scratch = aligned_zeros(gap + (12 + 3 * grid.volume) * span, u)
    base = at(scratch, gap)
    for unit in range(start, stop):
        channel, number = unit // per_channel, unit % per_channel * 2 + parity
        top = number * thickness
        count = min(thickness, grid.slabs - top)
        block = base, span, (count + 2) * grid.size + LANES
        scratch[:] = 0
        for slab in range(count + 2):
            source = channel * grid.slabs + min(max(top + slab - 1, 0), grid.slabs - 1)
            pad_slab(at(base, slab * grid.size), at(u, source * area), grid)
        for axis in range(2 + grid.volume):
            axes = _axes(axis, grid)
            for i in range(0, block[2], LANES):
                key = face_key(
                    at(base, i), axes[0][1], axes, Ccad(numbers[0], numbers[1]), grid.volume
                )
                store(base, (_KEY + 3 * axis) * span + i, key)
        out = sums[channel, number]
        out[0], out[2], out[3], out[4], out[5] = _pixels(
            block, (channel, top, count), job, numbers, grid
        )
        for axis in range(2 + grid.volume):
            out[1] += _faces(block, axis, numbers, grid)
        for slab in range(count + 2):
            target = channel * grid.slabs + min(max(top + slab - 1, 0), grid.slabs - 1)
            _fold(at(grad_u, target * area), at(base, _GRAD * span + slab * grid.size), grid)
    keep_alive(scratch)


def backward(
    inputs: tuple[NDArray, ...], iterates: tuple[NDArray, ...], grad: NDArray, grid: Grid
) -> tuple[NDArray, ...]:
    """The gradients of `(u, u0, gain, table)`, given the iterates between `u` and the result."""
    u, u0, gain, table = inputs
    grad_u0, grad_gain, grad_table = np.zeros_like(u0), np.zeros_like(gain), np.empty_like(table)
    thickness = 4 if grid.volume else 12
    blocks = -(-grid.slabs // thickness)
    for step, iterate in reversed(list(enumerate((u, *iterates)))):
        grad_u, sums = np.zeros_like(u), np.zeros((len(gain), blocks, 6))
        arrays = grad, iterate, u0, gain, grad_u, grad_u0, grad_gain
        job = Pullback(*(array.reshape(len(gain), -1) for array in arrays))
        for parity in (0, 1):
            units = len(gain) * ((blocks + 1 - parity) // 2)
            pool.run(
                _blocks, units, 2 * u.size, (parity, thickness), sums, job, tuple(table[step]), grid
            )
        grad_table[step] = sums[..., :5].sum((0, 1))
        if gain.shape[1] == 1:
            grad_gain[:, 0] += sums[..., 5].sum(1)
        grad = grad_u
    return grad, grad_u0, grad_gain, grad_table
