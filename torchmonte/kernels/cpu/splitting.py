"""One AOS or θ-ADI step of `∂u/∂t + F·S u = R·(u0 − u)`, for the CCAD and ABO operators.

1. `_measure` sweeps the rows for the weights, `S u`, and the sums that F, R and Δt depend on.
2. `_assemble` turns these, in place, into each pixel's `a`, `b` and right side.
3. `thomas` solves `(b + a·S_ℓ) v = rhs` along each axis.
4. `_finish` forms the new iterate.

Sums are kept by slab, so they do not depend on how the work is split. Under a mask, `a`
differs from axis to axis, so that the solver needs to know nothing of holes. In a hole `u`, `u0`
and `S u` are 0, and so is the solution.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import pool, thomas
from .jit import Pointer, at, inline, keep_alive, kernel
from .masks import Mask, with_holes
from .memory import first_lanes, store, store_some
from .operators import Ccad
from .rows import (
    Grid,
    aligned_zeros,
    begin_row,
    diffusion,
    pad_slab,
    replicate_borders,
    ring_row,
    ring_size,
    ring_slab,
    value_or_map,
)
from .vector import (
    Vector,
    exp2,
    lane_magnitude,
    lane_sum,
    larger_magnitude,
    log2,
    maximum,
    or_else,
    sqrt,
    unless_nan,
)
from .wide import LANES, load, load_some, splat

# The workspace. The first three start as S u, |∇u|² and smooth(|u0 − u|). Under a mask, the
# weights are followed by each axis's factor on `a`, and later by its `a`.
RHS, A, B, WEIGHTS = range(4)
#: The last step's R and room for this one's, both flat. Only an adaptive scheme touches them.
Memory = tuple[NDArray, NDArray]


class Scheme(NamedTuple):
    """One step's numbers. Each default leaves its term out."""

    additive: bool  #: AOS rather than ADI
    adaptive: bool  #: R is the last step's, plus `growth·G/max G`
    with_gradient: bool  #: whether `power` or `lam` is in use, even if it is 0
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
    #: Factors on `eta1`, on `chi` and on nonflat ADI's η, as rows. Those not in use are empty.
    maps: tuple[NDArray, NDArray, NDArray]
    channels: NDArray  #: those of the B·C to advance


@inline
def factor_at(values: NDArray, place: tuple) -> Vector:
    return value_or_map(values, place) if len(values) else splat(values, 1)


@inline
def factors_at(maps: tuple, place: tuple) -> tuple[Vector, Vector, Vector]:
    return factor_at(maps[0], place), factor_at(maps[1], place), factor_at(maps[2], place)


@inline
def abo_factor(gradient2: Vector, scheme: Scheme) -> Vector:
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
def _sum_of_three(before: Vector, own: Vector, after: Vector) -> Vector:
    """`own` stands in for a hole beside it."""
    return or_else(before, own) + own + or_else(after, own)


@inline
def _slab_sum(p: Pointer, pitch: int, volume: bool) -> Vector:
    own = _sum_of_three(load(p, -1), load(p, 0), load(p, 1))
    if not volume:
        return own
    before = _sum_of_three(load(p, -pitch - 1), load(p, -pitch), load(p, 1 - pitch))
    after = _sum_of_three(load(p, pitch - 1), load(p, pitch), load(p, pitch + 1))
    return _sum_of_three(before, own, after)


@inline
def box_mean(p: Pointer, axes: tuple, volume: bool, mask: Mask | None) -> Vector:
    (back, ahead, _), pitch, share = axes[1], axes[2][1], 1 / 27 if volume else 1 / 9
    if mask is not None:  # beside a hole, the order of the axes matters
        before, after = (
            _slab_sum(at(p, back), pitch, volume),
            _slab_sum(at(p, ahead), pitch, volume),
        )
        return or_else(_sum_of_three(before, _slab_sum(p, pitch, volume), after) * share, 0)
    total = splat(p, 0)
    for across in (back, 0, ahead):
        for down in range(-volume, volume + 1):
            row = at(p, across + down * pitch)
            total += load(row, -1) + load(row, 0) + load(row, 1)
    return total * share


@inline
def _close_faces(p: Pointer, axis: tuple, weight: Vector) -> tuple[Vector, Vector]:
    """An `s_W` and a factor on it and on `2 − s_W`, which leave no weight on a closed face."""
    to_west, to_east = load(p, 0) - load(p, axis[0]), load(p, 0) - load(p, axis[1])
    factor = (unless_nan(weight, to_west) + unless_nan(2 - weight, to_east)) * 0.5
    return or_else((to_west + to_east) * 0 + weight, unless_nan(2, to_west)), factor


@kernel
def _measure(
    start: int, stop: int, sums: NDArray, job: Arrays, scheme: Scheme, grid: Grid, mask: Mask | None
) -> None:
    """Each slab's sums are `Σ|S u|`, `Σ(S u)²`, `ΣE²`, `max smooth(E)` and its count of holes."""
    work, u, u0, _, channels = job
    area, field, operator = grid.rows * grid.width, work.shape[1], Ccad(scheme.q, scheme.eps)
    scratch, directions = aligned_zeros(2 * ring_size(grid), u), 2 + grid.volume
    ring, misfits, zero = at(scratch, 0), at(scratch, ring_size(grid)), splat(u, 0)
    members = 1 if grid.coupled is None else grid.members
    for unit in range(start, stop):
        group, index = divmod(unit, grid.slabs)
        first, leader = unit == start or index == 0, channels[group * members]
        for slab in range(max(index - 1, 0) if first else index + 1, min(index + 2, grid.slabs)):
            for member in range(members):
                source = ((leader + member) * grid.slabs + slab) * area
                padded = ring_slab(ring, member, slab, grid)
                pad_slab(padded, at(u, source), leader + member, slab, grid)
                if scheme.adaptive:
                    _pad_misfit(
                        ring_slab(misfits, member, slab, grid), padded, at(u0, source), grid
                    )
        magnitude = energy = misfit2 = peak = holes = zero
        for y in range(grid.rows):
            keys, axes = begin_row(ring, (index, y), first, operator, grid)
            for member in range(members):
                own = (group * members + member) * grid.slabs + index
                row = ring_row(ring, member, index, y, grid), keys, axes
                out, E = (
                    at(work, own * area + y * grid.width),
                    ring_row(misfits, member, index, y, grid),
                )
                for x in range(0, grid.width, LANES):
                    count = grid.width - x
                    now, Su, gradient2, weights = diffusion(row, x, operator, grid)
                    if mask is not None:
                        Su, gradient2 = unless_nan(Su, now), unless_nan(gradient2, now)
                        holes += first_lanes(1 - unless_nan(1, now), count)
                    if scheme.power != 0:
                        Su *= abo_factor(gradient2, scheme)
                    if scheme.with_gradient:
                        store_some(out, A * field + x, gradient2, count)
                    store_some(out, RHS * field + x, Su, count)
                    for axis in range(directions):
                        weight, k = weights[axis], (WEIGHTS + axis) * field + x
                        if mask is not None:
                            weight, factor = _close_faces(at(row[0], x), axes[axis], weight)
                            store_some(out, k + directions * field, factor, count)
                        store_some(out, k, weight, count)
                    Su = first_lanes(Su, count)
                    magnitude, energy = magnitude + abs(Su), energy + Su * Su
                    if scheme.adaptive:
                        smooth, misfit = box_mean(at(E, x), axes, grid.volume, mask), load(E, x)
                        if mask is not None:
                            misfit = unless_nan(misfit, now)
                        store_some(out, B * field + x, smooth, count)
                        misfit2 += first_lanes(misfit * misfit, count)
                        peak = larger_magnitude(peak, first_lanes(smooth, count))
                if members > 1 or y == grid.rows - 1:
                    so_far, apart = at(sums, own), sums.shape[1] * sums.shape[2]
                    so_far[0] += lane_sum(magnitude)
                    so_far[apart] += lane_sum(energy)
                    so_far[2 * apart] += lane_sum(misfit2)
                    so_far[3 * apart] = lane_magnitude(larger_magnitude(peak, so_far[3 * apart]))
                    so_far[4 * apart] += lane_sum(holes)
                    magnitude = energy = misfit2 = peak = holes = zero
    keep_alive(scratch)


@kernel
def _sum_time_factors(
    start: int, stop: int, sums: NDArray, Su: NDArray, eta: NDArray, job: Arrays, mask: Mask | None
) -> None:
    area = Su[0].size // sums.shape[1]
    for unit in range(start, stop):
        position, index = divmod(unit, sums.shape[1])
        total, slab, rate = splat(Su, 0), at(Su, unit * area), eta[position]
        for x in range(0, area, LANES):
            m = area - x
            place = job.channels[position], index * area + x, m
            f = 1 / (1 + abs(load_some(slab, x, m)) * factor_at(job.maps[2], place) * rate)
            total += first_lanes(with_holes(f, 0, mask, place), m)
        sums[position, index] = lane_sum(total)


@inline
def equalizer_divisor(Su: Vector, equalize: float, chi_map: Vector, scheme: Scheme) -> Vector:
    """`1 − χ + χ·|S u|/rms(S u)`. In this order, a χ near 1 loses no digits of `1 − χ`."""
    return abs(Su) * chi_map * equalize + ((1 - chi_map) * scheme.chi + (1 - scheme.chi))


@inline
def pixel_terms(pixel: tuple, scales: tuple, scheme: Scheme) -> tuple[Vector, Vector, Vector]:
    """F, R unless it is adaptive, and Δt, from `u`, `u0`, `S u`, `|∇u|²` and the maps."""
    now, noisy, Su, gradient2, (gain, chi_map, odds) = pixel
    equalize, _, _, time_eta, time_step = scales
    F, R, dt = splat(Su, 1), splat(Su, scheme.constant), splat(Su, time_step)
    if scheme.chi != 0:
        F = 1 / equalizer_divisor(Su, equalize, chi_map, scheme)
    if scheme.speckle_floor != 0:
        floored = maximum(scheme.speckle_floor, now)
        F *= 2 * floored * floored / (maximum(scheme.speckle_floor, noisy) + floored)
    if scheme.eta1 != 0:
        R += gain * scheme.eta1 * abs((noisy - now) * Su)
    if scheme.lam != 0:
        R += sqrt(gradient2) * scheme.lam
    if scheme.time_chi != 0:
        dt = dt / (1 + abs(Su) * odds * time_eta)
    return F, R, dt


@kernel
def _assemble(
    start: int, stop: int, scales: NDArray, more: tuple, job: Arrays, scheme: Scheme, grid: Grid
) -> None:
    (work, u, u0, maps, channels), (system, (last_R, new_R), is_masked) = job, more
    area, field, directions = grid.rows * grid.width, work.shape[1], 2 + grid.volume
    implicitness = directions if scheme.additive else scheme.theta
    for unit in range(start, stop):
        position, index = divmod(unit, grid.slabs)
        channel, p, s = channels[position], at(work, unit * area), at(scales, 5 * position)
        out, k = at(system, unit * area), (channel * grid.slabs + index) * area
        own, threshold, growth = (s[0], s[1], s[2], s[3], s[4]), s[1], s[2]
        for x in range(0, area, LANES):
            m = area - x
            now, noisy = load_some(at(u, k), x, m), load_some(at(u0, k), x, m)
            Su, misfit = load_some(p, RHS * field + x, m), noisy - now
            gradient2 = load_some(p, A * field + x, m) if scheme.with_gradient else Su
            factors = factors_at(maps, (channel, index * area + x, m))
            F, R, dt = pixel_terms((now, noisy, Su, gradient2, factors), own, scheme)
            if scheme.adaptive:
                edges = maximum(0, load_some(p, B * field + x, m) - threshold)
                R = maximum(0, load_some(at(last_R, k), x, m) + edges * growth)
                store_some(at(new_R, k), x, R, m)
            rhs = now + dt * R * noisy if scheme.additive else dt * (R * misfit - F * Su)
            if scheme.power != 0:
                F *= abo_factor(gradient2, scheme)
            store_some(out, RHS * field + x, rhs, m)
            a = dt * implicitness * F
            store_some(out, A * field + x, a, m)
            for own_a in range(WEIGHTS + directions, WEIGHTS + directions * (1 + is_masked)):
                store_some(p, own_a * field + x, load_some(p, own_a * field + x, m) * a, m)
            store_some(out, B * field + x, 1 + dt * (implicitness / directions) * R, m)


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
                    delta += (load_some(p, (WEIGHTS + axis) * field + x, m) - now) * (
                        1 / directions
                    )
            else:
                delta = load_some(p, RHS * field + x, m)
            store_some(at(out, k), x, now + delta, m)
            largest = larger_magnitude(largest, delta)
        changes[channels[position], index] = lane_magnitude(largest)


class Moments(NamedTuple):
    """For each channel, what F, R and Δt depend on. A divisor of 0 is replaced by infinity."""

    rms: NDArray  #: of `S u`
    magnitude: NDArray  #: the mean of `|S u|`
    level: NDArray  #: rms(E)
    peak: NDArray  #: max G
    mean_factor: NDArray  #: the mean of nonflat ADI's f
    highest: NDArray  #: smooth(E) at its highest in each slab

    def scales(self, scheme: Scheme) -> NDArray:
        """χ/rms(S u), rms(E), growth/max G, and nonflat ADI's η and Δt/mean(f), as columns."""
        eta = scheme.time_chi / (1 - scheme.time_chi) / self.magnitude
        columns = scheme.chi / self.rms, self.level, scheme.growth / self.peak
        return np.array([*columns, eta, scheme.dt / self.mean_factor]).T.copy()


def _moments(sums: NDArray, Su: NDArray, job: Arrays, scheme: Scheme, mask: Mask | None) -> Moments:
    totals = sums.sum(2)
    pixels = np.maximum(Su[0].size - totals[4], 1)
    magnitude, energy, misfit2 = totals[:3] / pixels
    level = np.sqrt(misfit2).astype(Su.dtype)
    peak = sums[3].max(1) - level
    peak = np.where(peak > scheme.rounding * level, peak, np.inf)
    rms, magnitude = (np.where(size > 0, size, np.inf) for size in (np.sqrt(energy), magnitude))
    mean_factor = np.ones(len(Su))
    if scheme.time_chi != 0:
        factors, eta = np.empty(sums.shape[1:]), scheme.time_chi / (1 - scheme.time_chi) / magnitude
        pool.run(_sum_time_factors, factors.size, Su.size, factors, Su, eta, job, mask)
        mean_factor = factors.sum(1) / pixels
        mean_factor[mean_factor == 0] = 1  # a channel with nothing but holes
    return Moments(rms, magnitude, level, peak, mean_factor, sums[3])


def make_workspace(u: NDArray, grid: Grid, spare: int = 0) -> NDArray:
    """Scratch for a step, with some `spare` fields at its end."""
    by_axis = (2 + grid.volume) * (1 if grid.mask is None else 2)
    # The odd length keeps the fields of one pixel out of the same cache set.
    return np.empty((WEIGHTS + by_axis + spare, u.size + 17 * LANES), u.dtype)


def fields_of(job: Arrays, grid: Grid) -> NDArray:
    """A view of the workspace, whose fields have the shape of the job's channels."""
    shape = len(job.channels), grid.slabs, grid.rows, grid.width
    return job.work[:, : math.prod(shape)].reshape(len(job.work), *shape)


def solve_order(grid: Grid) -> tuple[tuple[int, int], ...]:
    """Each axis of the grid, with its dimension in a field."""
    return ((0, 3), (2, 2), (1, 1)) if grid.volume else ((0, 3), (1, 1))


def share(work: Callable[..., None], job: Arrays, grid: Grid, *args: Any) -> None:
    """Run a kernel over the slabs of the job's channels. It is compiled once for all forms."""
    units, plain = len(job.channels) * grid.slabs, grid._replace(coupled=None, mask=None)
    pool.run(work, units, units * grid.rows * grid.width, *args, plain)


def measure(job: Arrays, scheme: Scheme, grid: Grid) -> Moments:
    sums, Su = np.zeros((5, len(job.channels), grid.slabs)), fields_of(job, grid)[RHS]
    units = len(job.channels) // grid.members * grid.slabs
    pool.run(_measure, units, Su.size, sums, job, scheme, grid, grid.mask)
    with np.errstate(all="ignore"):
        return _moments(sums, Su, job, scheme, grid.mask)


def assemble(
    system: NDArray, R: Memory, scales: NDArray, job: Arrays, scheme: Scheme, grid: Grid
) -> None:
    """Write the first three fields of `system`, which may be the workspace."""
    share(_assemble, job, grid, scales, (system, R, grid.mask is not None), job, scheme)


def advance(out: NDArray, R: Memory, job: Arrays, scheme: Scheme, grid: Grid) -> NDArray:
    """Take a step, and return every channel's largest change. `out` may be `u`."""
    assemble(job.work, R, measure(job, scheme, grid).scales(scheme), job, scheme, grid)
    fields = fields_of(job, grid)
    for axis, dim in solve_order(grid):
        weights = fields[WEIGHTS + axis]
        a = fields[A if grid.mask is None else WEIGHTS + 2 + grid.volume + axis]
        system = weights, a, fields[B], fields[RHS]
        encoding = thomas.Encoding(from_weights=True, metric=grid.metric[axis])
        thomas.solve_into(weights if scheme.additive else fields[RHS], system, dim, encoding)
    changes = np.zeros((out.shape[0] * out.shape[1], grid.slabs), out.dtype)
    share(_finish, job, grid, changes, out.reshape(-1), job, scheme.additive)
    return changes.max(1)
