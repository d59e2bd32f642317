"""One AOS or θ-ADI step of `∂u/∂t + F·S u = R·(u0 − u)`, for the CCAD and ABO operators.

1. `_measure` sweeps the rows for the weights, `S u`, and the sums that F, R and Δt depend on.
2. `_assemble` turns these, in place, into each pixel's `a`, `b` and right side.
3. `thomas` solves `(b + a·S_ℓ) v = rhs` along each axis.
4. `_finish` forms the new iterate.

Sums are kept by slab, so they do not depend on how the work is split.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import pool, thomas
from .jit import Pointer, at, inline, keep_alive, kernel
from .memory import first_lanes, load, load_some, store, store_some
from .operators import Ccad
from .rows import (
    Grid,
    aligned_zeros,
    begin_row,
    diffusion,
    pad_slab,
    replicate_borders,
    ring_axes,
    ring_size,
    ring_slab,
    value_or_map,
)
from .vector import (
    LANES,
    Vector,
    exp2,
    lane_magnitude,
    lane_sum,
    larger_magnitude,
    log2,
    maximum,
    splat,
    sqrt,
)

# The workspace. The first three start as S u, |∇u|² and smooth(|u0 − u|).
_RHS, _A, _B, _WEIGHTS = range(4)


class Scheme(NamedTuple):
    """One step's numbers. Each default leaves its term out."""

    additive: bool  #: AOS rather than ADI
    adaptive: bool  #: R is the last step's, plus `growth·G/max G`
    q: float
    eps: float
    dt: float
    theta: float = 0.0
    time_chi: float = 0.0  #: nonflat ADI's χ
    power: float = 0.0  #: ABO's exponent on |∇u|² + ε²
    chi: float = 0.0  #: END's χ
    speckle_floor: float = 0.0
    constant: float = 0.0  #: R gains this,
    eta1: float = 0.0  #: and eta1·gain·|u0 − u|·|S u|,
    lam: float = 0.0  #: and λ·|∇u|,
    growth: float = 0.0
    rounding: float = 0.0  #: a max G below this share of rms(E) counts as 0


class Arrays(NamedTuple):
    work: NDArray
    u: NDArray  #: flat
    u0: NDArray  #: flat
    gain: NDArray  #: read only where `eta1` is not 0
    channels: NDArray  #: those of the B·C to advance


@inline
def _abo_factor(gradient2: Vector, scheme: Scheme) -> Vector:
    return exp2(log2(gradient2 + scheme.eps * scheme.eps) * scheme.power)


@inline
def _pad_misfit(slab: Pointer, padded_u: Pointer, u0: Pointer, grid: Grid) -> None:
    for y in range(grid.rows):
        for x in range(0, grid.width, LANES):
            k, noisy = (
                grid.origin + y * grid.pitch + x,
                load_some(u0, y * grid.width + x, grid.width - x),
            )
            store(slab, k, abs(noisy - load(padded_u, k)))
    replicate_borders(slab, grid)


@inline
def _box_mean(p: Pointer, axes: tuple, volume: bool) -> Vector:
    total = splat(p, 0)
    for across in (axes[1][0], 0, axes[1][1]):
        for down in range(-volume, volume + 1):
            row = at(p, across + down * axes[2][1])
            total += load(row, -1) + load(row, 0) + load(row, 1)
    return total * (1 / 27 if volume else 1 / 9)


@kernel
def _measure(start: int, stop: int, sums: NDArray, job: Arrays, scheme: Scheme, grid: Grid) -> None:
    """Each slab's sums are `Σ|S u|`, `Σ(S u)²`, `ΣE²` and `max smooth(E)`."""
    work, u, u0, _, channels = job
    area, field, operator = grid.rows * grid.width, work.shape[1], Ccad(scheme.q, scheme.eps)
    scratch = aligned_zeros(2 * ring_size(grid), u)
    ring, misfits = at(scratch, 0), at(scratch, ring_size(grid))
    for unit in range(start, stop):
        position, index = divmod(unit, grid.slabs)
        first = unit == start or index == 0
        for slab in range(max(index - 1, 0) if first else index + 1, min(index + 2, grid.slabs)):
            source, padded = (
                (channels[position] * grid.slabs + slab) * area,
                ring_slab(ring, slab, grid),
            )
            pad_slab(padded, at(u, source), grid)
            if scheme.adaptive:
                _pad_misfit(ring_slab(misfits, slab, grid), padded, at(u0, source), grid)
        magnitude, energy, misfit2, peak = splat(u, 0), splat(u, 0), splat(u, 0), splat(u, 0)
        for y in range(grid.rows):
            row = begin_row(ring, (index, y), first, operator, grid)
            out = at(work, unit * area + y * grid.width)
            for x in range(0, grid.width, LANES):
                count = grid.width - x
                _, Su, gradient2, weights = diffusion(row, x, operator, grid.volume)
                if scheme.power != 0:
                    Su *= _abo_factor(gradient2, scheme)
                if scheme.power != 0 or scheme.lam != 0:
                    store_some(out, _A * field + x, gradient2, count)
                store_some(out, _RHS * field + x, Su, count)
                for axis in range(2 + grid.volume):
                    store_some(out, (_WEIGHTS + axis) * field + x, weights[axis], count)
                Su = first_lanes(Su, count)
                magnitude, energy = magnitude + abs(Su), energy + Su * Su
                if scheme.adaptive:
                    p = at(ring_slab(misfits, index, grid), grid.origin + y * grid.pitch + x)
                    smooth = _box_mean(p, ring_axes(index, grid), grid.volume)
                    store_some(out, _B * field + x, smooth, count)
                    misfit2 += first_lanes(load(p, 0) * load(p, 0), count)
                    peak = larger_magnitude(peak, first_lanes(smooth, count))
        sums[position, index, 0], sums[position, index, 1] = lane_sum(magnitude), lane_sum(energy)
        sums[position, index, 2], sums[position, index, 3] = lane_sum(misfit2), lane_magnitude(peak)
    keep_alive(scratch)


@kernel
def _sum_time_factors(start: int, stop: int, sums: NDArray, Su: NDArray, eta: NDArray) -> None:
    area = Su[0].size // sums.shape[1]
    for unit in range(start, stop):
        position, index = divmod(unit, sums.shape[1])
        total, slab, rate = splat(Su, 0), at(Su, unit * area), eta[position]
        for x in range(0, area, LANES):
            total += first_lanes(1 / (1 + abs(load_some(slab, x, area - x)) * rate), area - x)
        sums[position, index] = lane_sum(total)


@kernel
def _assemble(
    start: int, stop: int, scales: NDArray, memory: NDArray, job: Arrays, scheme: Scheme, grid: Grid
) -> None:
    work, u, u0, gain, channels = job
    area, field, directions = grid.rows * grid.width, work.shape[1], 2 + grid.volume
    implicitness = directions if scheme.additive else scheme.theta
    for unit in range(start, stop):
        position, index = divmod(unit, grid.slabs)
        channel, p, s = channels[position], at(work, unit * area), at(scales, 5 * position)
        k = (channel * grid.slabs + index) * area
        equalize, threshold, growth, time_eta, time_step = s[0], s[1], s[2], s[3], s[4]
        for x in range(0, area, LANES):
            m = area - x
            now, noisy = load_some(at(u, k), x, m), load_some(at(u0, k), x, m)
            Su, misfit = load_some(p, _RHS * field + x, m), noisy - now
            F, R, dt = splat(p, 1), splat(p, scheme.constant), splat(p, time_step)
            if scheme.chi != 0:
                F = 1 / (abs(Su) * equalize + (1 - scheme.chi))
            if scheme.speckle_floor != 0:
                floored = maximum(scheme.speckle_floor, now)
                F *= 2 * floored * floored / (maximum(scheme.speckle_floor, noisy) + floored)
            if scheme.eta1 != 0:
                R += (
                    value_or_map(gain, (channel, index * area + x, m))
                    * scheme.eta1
                    * abs(misfit * Su)
                )
            if scheme.lam != 0:
                R += sqrt(load_some(p, _A * field + x, m)) * scheme.lam
            if scheme.adaptive:
                edges = maximum(0, load_some(p, _B * field + x, m) - threshold)
                R = maximum(0, load_some(at(memory, k), x, m) + edges * growth)
                store_some(at(memory, k), x, R, m)
            if scheme.time_chi != 0:
                dt = dt / (1 + abs(Su) * time_eta)
            rhs = now + dt * R * noisy if scheme.additive else dt * (R * misfit - F * Su)
            if scheme.power != 0:
                F *= _abo_factor(load_some(p, _A * field + x, m), scheme)
            store_some(p, _RHS * field + x, rhs, m)
            store_some(p, _A * field + x, dt * implicitness * F, m)
            store_some(p, _B * field + x, 1 + dt * (implicitness / directions) * R, m)


@kernel
def _finish(
    start: int, stop: int, changes: NDArray, out: NDArray, job: Arrays, additive: bool, grid: Grid
) -> None:
    work, u, _, _, channels = job
    area, field, directions = grid.rows * grid.width, work.shape[1], 2 + grid.volume
    for unit in range(start, stop):
        position, index = divmod(unit, grid.slabs)
        p, k = at(work, unit * area), (channels[position] * grid.slabs + index) * area
        largest = splat(u, 0)
        for x in range(0, area, LANES):
            m = area - x
            now = load_some(at(u, k), x, m)
            if additive:
                delta = splat(u, 0)
                for axis in range(directions):
                    delta += (load_some(p, (_WEIGHTS + axis) * field + x, m) - now) * (
                        1 / directions
                    )
            else:
                delta = load_some(p, _RHS * field + x, m)
            store_some(at(out, k), x, now + delta, m)
            largest = larger_magnitude(largest, delta)
        changes[channels[position], index] = lane_magnitude(largest)


def _scales(sums: NDArray, Su: NDArray, scheme: Scheme) -> NDArray:
    """For each channel: χ/rms(S u), rms(E), growth/max G, and nonflat ADI's η and Δt/mean(f)."""

    def over(numerator: float, scale: NDArray) -> NDArray:
        return numerator / np.where(scale > 0, scale, 1)

    pixels = Su[0].size
    magnitude, energy, misfit2 = (sums[..., k].sum(1) / pixels for k in range(3))
    threshold = np.sqrt(misfit2).astype(Su.dtype)
    peak = sums[..., 3].max(1) - threshold
    growth = over(scheme.growth, peak) * (peak > scheme.rounding * threshold)
    eta, mean_factor = over(scheme.time_chi / (1 - scheme.time_chi), magnitude), np.ones(len(Su))
    if scheme.time_chi != 0:
        factors = np.empty(sums.shape[:2])
        pool.run(_sum_time_factors, factors.size, Su.size, factors, Su, eta)
        mean_factor = factors.sum(1) / pixels
    columns = over(scheme.chi, np.sqrt(energy)), threshold, growth, eta, scheme.dt / mean_factor
    return np.stack(columns, 1)


def make_workspace(u: NDArray, grid: Grid, R0: float | None) -> NDArray:
    """Scratch for a whole run. The last field is the edge-adaptive constraint, starting at R0."""
    # The odd length keeps the fields of one pixel out of the same cache set.
    work = np.empty((_WEIGHTS + 3 + grid.volume, u.size + 17 * LANES), u.dtype)
    if R0 is not None:
        work[-1] = R0
    return work


def advance(out: NDArray, job: Arrays, scheme: Scheme, grid: Grid) -> NDArray:
    """Take a step, and return every channel's largest change. `out` may be `u`."""
    work, u, _, _, channels = job
    shape, additive = (len(channels), grid.slabs, grid.rows, grid.width), scheme.additive
    fields = [field[: math.prod(shape)].reshape(shape) for field in work]
    size = len(channels) * grid.slabs, fields[0].size
    sums = np.empty((len(channels), grid.slabs, 4))
    pool.run(_measure, *size, sums, job, scheme, grid)
    with np.errstate(all="ignore"):
        scales = _scales(sums, fields[_RHS], scheme)
    pool.run(_assemble, *size, scales, work[-1], job, scheme, grid)
    for axis, dim in ((0, 3), (2, 2), (1, 1)) if grid.volume else ((0, 3), (1, 1)):
        weights = fields[_WEIGHTS + axis]
        system = weights, fields[_A], fields[_B], fields[_RHS]
        form = thomas.Form(from_weights=True, metric=grid.metric[axis])
        thomas.solve_into(weights if additive else fields[_RHS], system, dim, form)
    changes = np.zeros((out.shape[0] * out.shape[1], grid.slabs), u.dtype)
    pool.run(_finish, *size, changes, out.reshape(-1), job, additive, grid)
    return changes.max(1)
