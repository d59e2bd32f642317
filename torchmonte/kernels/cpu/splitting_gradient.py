"""The gradient of one AOS or ADI step, from its inputs alone: the step is recomputed.

1. For `M x = rhs`, the transposed solve `Mᵀ y = x̄` gives `y` to the right side, and `−y xᵀ` to M.
2. `_pull_terms` goes back through each pixel's F, R and Δt, and sums what the moments get.
3. `_SplittingPullback` hands that out to the pixels again, and goes back through the operator.

A name `to_x` is the gradient of x.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import splitting, thomas
from .jit import at, inline, keep_alive, kernel
from .memory import store_some
from .operators import Ccad
from .pullback import block_row, pull_operator, put_weight, through_operator
from .rows import Grid, aligned_zeros, pad_slab, ring_axes, ring_row, ring_size, ring_slab
from .splitting import (
    RHS,
    WEIGHTS,
    A,
    Arrays,
    B,
    Moments,
    Scheme,
    abo_factor,
    box_mean,
    equalizer_divisor,
    factor_at,
    factors_at,
    pixel_terms,
)
from .vector import LN2, lane_sum, log2, maximum, sign, sqrt
from .wide import LANES, load_some, splat

# The workspace of the backward pass: what `measure` found, R, the system, and then gradients.
_SU, _GRADIENT2, _SMOOTH = RHS, A, B
_R, _SYSTEM = WEIGHTS + 3, WEIGHTS + 4
_TO_RHS, _TO_A, _TO_B, _TO_U, _TO_U0, _TO_R = range(_SYSTEM + 3, _SYSTEM + 9)
_TO_GAIN, _TO_CHI, _TO_ODDS, _TO_WEIGHTS = range(_TO_R + 1, _TO_R + 5)
# `_pull_terms` leaves these in the place of the three that it uses up.
_TO_SU, _TO_LOG_FACTOR, _TO_GRADIENT2 = _TO_RHS, _TO_A, _TO_B
_TO_SMOOTH = _TO_GAIN  # no constraint has both


class _Totals(NamedTuple):
    """What `_pull_terms` sums for each channel. All but the last are gradients."""

    theta: NDArray
    chi: NDArray
    constant: NDArray
    eta1: NDArray
    lam: NDArray
    equalize: NDArray
    level: NDArray
    growth: NDArray
    time_eta: NDArray
    time_step: NDArray
    factor_slope: NDArray  #: `Σ f²·|S u|`, with the map of η as a further factor


@inline
def _place_along(axis: int, line: int, grid: Grid) -> tuple[int, int, int]:
    """For an axis other than the width: a row's index, the last index, and the step to the next."""
    if axis == 1:
        return line // grid.rows % grid.slabs, grid.slabs - 1, grid.rows * grid.width
    return line % grid.rows, grid.rows - 1, grid.width


@kernel
def _diagonals(start: int, stop: int, out: tuple, system: tuple, axis: int, grid: Grid) -> None:
    """The three diagonals of `b + metric·a·S`."""
    width, metric = grid.width, grid.metric[axis]
    for line in range(start * grid.rows, stop * grid.rows):
        k, (place, last, _) = line * width, _place_along(axis, line, grid)
        lower, diagonal, upper = at(out[0], k), at(out[1], k), at(out[2], k)
        weights, a, b = at(system[0], k), at(system[1], k), at(system[2], k)
        west, east = -metric * (axis == 0 or place > 0), -metric * (axis == 0 or place < last)
        for x in range(0, width, LANES):
            weight, own = load_some(weights, x, width - x), load_some(a, x, width - x)
            below, above = own * west * weight, own * east * (2 - weight)
            store_some(lower, x, below, width - x)
            store_some(upper, x, above, width - x)
            store_some(diagonal, x, load_some(b, x, width - x) - below - above, width - x)
        if axis == 0:
            lower[0] = upper[width - 1] = 0
            for x in (0, width - 1):
                diagonal[x] = b[x] - lower[x] - upper[x]


def _transposed_solve(
    y: NDArray, system: tuple[NDArray, ...], along: tuple[int, int], job: Arrays, grid: Grid
) -> None:
    """Solve `(b + metric·a·S)ᵀ y = rhs`, for a system of `(weights, a, b, rhs)`."""
    axis, dim = along
    # With a margin, the transposed diagonals are the same memory, shifted by a step along `dim`.
    stride = math.prod(y.shape[dim + 1 :])
    lower, upper = padded = np.empty((2, y.size + 2 * stride), y.dtype)
    padded[:, :stride] = padded[:, -stride:] = 0
    diagonals = lower[stride:], y.reshape(-1), upper[stride:]
    splitting.share(_diagonals, job, grid, diagonals, system[:3], axis)
    thomas.solve_into(
        y, (upper[: y.size], y, lower[2 * stride :], system[3]), dim, thomas.Encoding()
    )


@kernel
def _pull_matrix(start: int, stop: int, back: NDArray, solve: tuple, axis: int, grid: Grid) -> None:
    """Add `−y xᵀ` to the gradients of `a` and `b`, and set that of the weights along `axis`.

    The axis across slabs comes first, and starts the sums.
    """
    (weights, a, x, y), field, width = solve, back.shape[1], grid.width
    metric, padded = grid.metric[axis], np.zeros(width + 2, x.dtype)
    for line in range(start * grid.rows, stop * grid.rows):
        k, own = line * width, at(x, line * width)
        if axis == 0:
            for i in range(0, width, LANES):
                store_some(at(padded, 1), i, load_some(own, i, width - i), width - i)
            padded[0], padded[width + 1] = own[0], own[width - 1]
            before, after = at(padded, 0), at(padded, 2)
        else:
            place, last, step = _place_along(axis, line, grid)
            before, after = at(own, -step * (place > 0)), at(own, step * (place < last))
        for i in range(0, width, LANES):
            p, m = at(back, k + i), width - i
            centre, east = load_some(own, i, m), load_some(after, i, m)
            span, pull = east - load_some(before, i, m), -load_some(at(y, k), i, m)
            Sx = (load_some(at(weights, k), i, m) * span + 2 * (centre - east)) * metric
            to_a, to_b = pull * Sx, pull * centre
            if axis != 1:
                to_a += load_some(p, _TO_A * field, m)
                to_b += load_some(p, _TO_B * field, m)
            store_some(p, _TO_A * field, to_a, m)
            store_some(p, _TO_B * field, to_b, m)
            to_weight = pull * metric * span * load_some(at(a, k), i, m)
            store_some(p, (_TO_WEIGHTS + axis) * field, to_weight, m)


def _pull_solves(back: NDArray, grad: NDArray, job: Arrays, additive: bool, grid: Grid) -> None:
    fields, order = splitting.fields_of(job, grid), splitting.solve_order(grid)
    a, b, rhs = (fields[_SYSTEM + field] for field in (A, B, RHS))
    solutions = []
    for axis, dim in order:
        solutions.append(np.empty_like(a))
        system = fields[WEIGHTS + axis], a, b, rhs
        thomas.solve_into(solutions[-1], system, dim, thomas.Encoding(True, grid.metric[axis]))
        rhs = rhs if additive else solutions[-1]
    to_x = grad.reshape(a.shape) / len(order) if additive else grad.reshape(a.shape)
    to_rhs = fields[_TO_RHS]
    for (axis, dim), x in reversed(list(zip(order, solutions, strict=True))):
        # ADI's last solution is the right side's gradient, and AOS's first starts it.
        y = to_rhs if axis == (1 if additive else 0) else np.empty_like(a)
        _transposed_solve(y, (fields[WEIGHTS + axis], a, b, to_x), (axis, dim), job, grid)
        splitting.share(_pull_matrix, job, grid, back, (fields[WEIGHTS + axis], a, x, y), axis)
        if additive and y is not to_rhs:
            to_rhs += y
        to_x = to_x if additive else y


@kernel
def _pull_terms(
    start: int, stop: int, sums: NDArray, arrays: tuple, job: Arrays, scheme: Scheme, grid: Grid
) -> None:
    (grad, scales), (back, u, u0, maps, _) = arrays, job
    area, field, directions = grid.rows * grid.width, back.shape[1], 2 + grid.volume
    implicitness, zero = directions if scheme.additive else scheme.theta, splat(u, 0)
    for unit in range(start, stop):
        (channel, index), k = divmod(unit, grid.slabs), unit * area
        s = at(scales, 5 * channel)
        own = s[0], s[1], s[2], s[3], s[4]
        equalize, level, growth, time_eta, _ = own
        to_theta = to_chi = to_constant = to_eta1 = to_lam = to_equalize = zero
        to_level = to_growth = to_time_eta = to_time_step = factor_slope = zero
        for x in range(0, area, LANES):
            p, m = at(back, k + x), area - x
            now, noisy = load_some(at(u, k), x, m), load_some(at(u0, k), x, m)
            Su = load_some(p, _SU * field, m)
            noise, chi_map, odds = factors = factors_at(maps, (channel, index * area + x, m))
            gradient2 = load_some(p, _GRADIENT2 * field, m) if scheme.with_gradient else zero
            F, R, dt = pixel_terms((now, noisy, Su, gradient2, factors), own, scheme)
            R, misfit = load_some(p, _R * field, m) if scheme.adaptive else R, noisy - now
            factor = abo_factor(gradient2, scheme) if scheme.power != 0 else splat(u, 1)

            # a = θ·Δt·F·factor, b = 1 + θ·Δt·R/m, and the right side.
            to_a, to_b = load_some(p, _TO_A * field, m), load_some(p, _TO_B * field, m)
            to_rhs, target = load_some(p, _TO_RHS * field, m), noisy if scheme.additive else misfit
            to_tau = to_a * F * factor + to_b * R * (1 / directions)
            to_theta += to_tau * dt
            to_log_factor = to_a * dt * implicitness * F * factor
            to_R = (to_b * (implicitness / directions) + to_rhs * target) * dt
            if len(grad) > 1:
                to_R += load_some(at(grad, k + x), grad.shape[1], m)
            to_dt, to_u0 = to_tau * implicitness + to_rhs * R * target, to_rhs * dt * R
            to_u, to_Su = to_rhs, zero
            if not scheme.additive:
                to_u, to_Su = load_some(at(grad, k), x, m) - to_u0, -to_rhs * dt * F
                to_dt -= to_rhs * F * Su

            to_log_F = to_log_factor + to_Su * Su
            to_divisor = -to_log_F / equalizer_divisor(Su, equalize, chi_map, scheme)
            if len(maps[1]):
                store_some(p, _TO_CHI * field, to_divisor * (abs(Su) * equalize - scheme.chi), m)
            to_divisor *= chi_map
            to_chi, to_equalize = to_chi - to_divisor, to_equalize + to_divisor * abs(Su)
            to_magnitude = to_divisor * equalize
            if scheme.speckle_floor != 0:
                floor = scheme.speckle_floor
                floored = maximum(floor, now)
                to_sum = -to_log_F / (floored + maximum(floor, noisy))
                to_u += (2 * to_log_F / floored + to_sum) * maximum(0, sign(now - floor))
                to_u0 += to_sum * maximum(0, sign(noisy - floor))

            weighted = abs(Su) * odds
            f = 1 / (1 + weighted * time_eta)
            to_time_step, factor_slope = to_time_step + to_dt * f, factor_slope + f * f * weighted
            to_time_eta -= to_dt * dt * f * weighted
            to_magnitude -= to_dt * dt * f * time_eta * odds
            if len(maps[2]):
                store_some(p, _TO_ODDS * field, -to_dt * dt * f * time_eta * abs(Su), m)

            to_constant += to_R
            if len(maps[0]):
                to_eta1 += to_R * noise * abs(misfit * Su)
                to_magnitude += to_R * noise * scheme.eta1 * abs(misfit)
                to_misfit = to_R * noise * scheme.eta1 * abs(Su) * sign(misfit)
                to_u, to_u0 = to_u - to_misfit, to_u0 + to_misfit
                store_some(p, _TO_GAIN * field, to_R * scheme.eta1 * abs(misfit * Su), m)
            to_gradient2 = zero
            if scheme.with_gradient:
                slope = sqrt(gradient2)
                to_lam += to_R * slope
                to_gradient2 = to_R * (scheme.lam / 2) * sign(slope) / (slope + 1e-30)
            if scheme.adaptive:
                to_R, edges = to_R * sign(R), maximum(0, load_some(p, _SMOOTH * field, m) - level)
                to_smooth = to_R * growth * sign(edges)
                to_growth, to_level = to_growth + to_R * edges, to_level - to_smooth
                store_some(p, _TO_R * field, to_R, m)
                store_some(p, _TO_SMOOTH * field, to_smooth, m)
            store_some(p, _TO_U * field, to_u, m)
            store_some(p, _TO_U0 * field, to_u0, m)
            store_some(p, _TO_SU * field, to_Su + to_magnitude * sign(Su), m)
            if scheme.with_gradient:
                store_some(p, _TO_LOG_FACTOR * field, to_log_factor, m)
                store_some(p, _TO_GRADIENT2 * field, to_gradient2, m)
        of_numbers = to_theta, to_chi, to_constant, to_eta1, to_lam
        of_scales = to_equalize, to_level, to_growth, to_time_eta, to_time_step, factor_slope
        for column, total in enumerate(of_numbers + of_scales):
            sums[column, channel, index] = lane_sum(total)


@kernel
def _pull_misfit(
    start: int, stop: int, back: NDArray, images: tuple, per_E: NDArray, grid: Grid
) -> None:
    """With no-flux borders the box mean is symmetric, and so its own transpose."""
    (u, u0), area, field = images, grid.rows * grid.width, back.shape[1]
    scratch = aligned_zeros(ring_size(grid), u)
    ring = at(scratch, 0)
    for unit in range(start, stop):
        channel, index = divmod(unit, grid.slabs)
        first = unit == start or index == 0
        for slab in range(max(index - 1, 0) if first else index + 1, min(index + 2, grid.slabs)):
            source = at(back, _TO_SMOOTH * field + (channel * grid.slabs + slab) * area)
            pad_slab(ring_slab(ring, 0, slab, grid), source, channel, slab, grid)
        axes = ring_axes(index, grid)
        for y in range(grid.rows):
            row = ring_row(ring, 0, index, y, grid)
            k = unit * area + y * grid.width
            for x in range(0, grid.width, LANES):
                p, m = at(back, k + x), grid.width - x
                misfit = load_some(at(u0, k), x, m) - load_some(at(u, k), x, m)
                to_E = box_mean(at(row, x), axes, grid.volume, None)
                to_misfit = to_E * sign(misfit) + misfit * per_E[channel]
                store_some(p, _TO_U0 * field, load_some(p, _TO_U0 * field, m) + to_misfit, m)
                store_some(p, _TO_U * field, load_some(p, _TO_U * field, m) - to_misfit, m)
    keep_alive(scratch)


def _pull_edges(job: Arrays, highest: NDArray, pulls: tuple[NDArray, NDArray], grid: Grid) -> None:
    """Go back through `max G`, `smooth(E)` and `rms(E)`, whose gradient is `per_E·E`."""
    (to_peak, per_E), back, fields = pulls, job.work, splitting.fields_of(job, grid)
    for channel, by_slab in enumerate(highest):
        (slabs,) = np.nonzero(by_slab == by_slab.max())
        at_peak = fields[_SMOOTH, channel, slabs] == by_slab.max()
        share = to_peak[channel] / max(1, np.count_nonzero(at_peak))
        fields[_TO_SMOOTH, channel, slabs] += np.where(at_peak, share, 0)
    splitting.share(_pull_misfit, job, grid, back, (job.u, job.u0), per_E)


class _SplittingPullback(NamedTuple):
    back: NDArray
    #: For each channel: η, and what `S u` gets from the moments, per `S u`, per sign, and per f².
    shares: NDArray
    odds: NDArray  #: the map of η
    scheme: Scheme

    def pull_pixels(self, block: tuple, where: tuple, sums: NDArray, grid: Grid) -> None:
        (back, shares, odds_map, scheme), (channel, top, count) = self, where
        field, s, zero = back.shape[1], at(shares, 4 * channel), splat(back, 0)
        time_eta, per_Su, per_sign, per_factor = s[0], s[1], s[2], s[3]
        to_q, to_eps, to_power = zero, zero, zero
        for line in range(count * grid.rows):
            row, offset = block_row(block, line, grid), (top * grid.rows + line) * grid.width
            k = channel * grid.slabs * grid.rows * grid.width + offset
            for x in range(0, grid.width, LANES):
                p, m = at(back, k + x), grid.width - x
                for axis in range(2 + grid.volume):
                    put_weight(at(row, x), block, axis, load_some(p, (WEIGHTS + axis) * field, m))
                Su = load_some(p, _SU * field, m)
                to_gradient2 = zero
                odds = factor_at(odds_map, (channel, offset + x, m))
                f = 1 / (1 + abs(Su) * odds * time_eta)
                to_Su = load_some(p, _TO_SU * field, m) + Su * per_Su
                to_Su += sign(Su) * (f * f * per_factor * odds + per_sign)
                if len(odds_map):
                    to_odds = load_some(p, _TO_ODDS * field, m) + f * f * per_factor * abs(Su)
                    store_some(p, _TO_ODDS * field, to_odds, m)
                if scheme.with_gradient:
                    gradient2 = load_some(p, _GRADIENT2 * field, m)
                    base = gradient2 + scheme.eps * scheme.eps
                    to_log_factor = load_some(p, _TO_LOG_FACTOR * field, m) + to_Su * Su
                    to_base = to_log_factor * scheme.power / base
                    to_power, to_eps = to_power + to_log_factor * log2(base), to_eps + to_base
                    to_Su *= abo_factor(gradient2, scheme)
                    to_gradient2 = load_some(p, _TO_GRADIENT2 * field, m) + to_base
                along = load_some(p, _TO_WEIGHTS * field, m)
                across = load_some(p, (_TO_WEIGHTS + 1) * field, m)
                down = load_some(p, (_TO_WEIGHTS + 2) * field, m) if grid.volume else zero
                to_u = load_some(p, _TO_U * field, m)
                to_q += pull_operator(
                    at(row, x), block, (to_u, to_Su, to_gradient2, (along, across, down)), grid
                )
        sums[0], sums[1] = lane_sum(to_q), 2 * scheme.eps * lane_sum(to_eps)
        sums[2] = LN2 * lane_sum(to_power)


def _pull_moments(
    totals: _Totals, moments: Moments, scales: NDArray, scheme: Scheme, pixels: int
) -> tuple[NDArray, dict[str, NDArray]]:
    """The `shares` of `_SplittingPullback`, and the gradients of the numbers in the scales."""
    equalize, _, _, eta, time_step = scales.T
    to_factor = -totals.time_step * time_step / moments.mean_factor / pixels
    to_eta = totals.time_eta - to_factor * totals.factor_slope
    per_Su = -totals.equalize * equalize / moments.rms**2 / pixels
    shares = eta, per_Su, -to_eta * eta / moments.magnitude / pixels, -to_factor * eta
    return np.array(shares).T.copy(), {
        "chi": totals.chi + totals.equalize / moments.rms,
        "time_chi": to_eta / moments.magnitude / (1 - scheme.time_chi) ** 2,
        "dt": totals.time_step / moments.mean_factor,
        "growth": totals.growth / moments.peak,
    }


class StepGradients(NamedTuple):
    """The images' are flat, and the maps' have a value for each pixel. They share one buffer."""

    u: NDArray
    u0: NDArray
    R: NDArray
    gain: NDArray
    chi: NDArray
    odds: NDArray
    numbers: dict[str, float]  #: by the names of `Scheme`


def make_workspace(u: NDArray, grid: Grid) -> NDArray:
    return splitting.make_workspace(u, grid, spare=_TO_WEIGHTS - WEIGHTS)


def backward(
    grad: NDArray, last_R: NDArray, job: Arrays, scheme: Scheme, grid: Grid
) -> StepGradients:
    """`grad` has a flat row for the new `u` and, if the constraint remembers it, one for R."""
    size, channels, back = job.u.size, len(job.channels), job.work
    moments = splitting.measure(job, scheme, grid)
    scales = moments.scales(scheme)
    splitting.assemble(back[_SYSTEM:], (last_R, back[_R]), scales, job, scheme, grid)
    _pull_solves(back, grad[0], job, scheme.additive, grid)

    sums = np.empty((len(_Totals._fields), channels, grid.slabs))
    splitting.share(_pull_terms, job, grid, sums, (grad, scales), job, scheme)
    totals, pixels = _Totals(*sums.sum(2)), size // channels
    if scheme.adaptive:
        to_peak = -totals.growth * scheme.growth / moments.peak**2
        per_E = (totals.level - to_peak) / np.where(moments.level > 0, moments.level, 1) / pixels
        _pull_edges(job, moments.highest, (to_peak, per_E), grid)
    shares, numbers = _pull_moments(totals, moments, scales, scheme, pixels)

    pullback = _SplittingPullback(back, shares, job.maps[2], scheme)
    operator = Ccad(scheme.q, scheme.eps)
    to_u, by_channel = through_operator(job.u, channels, operator, pullback, 3, grid)
    numbers |= zip(("q", "eps", "power"), by_channel.T, strict=True)
    numbers |= {name: getattr(totals, name) for name in ("theta", "constant", "eta1", "lam")}
    images = (back[field, :size] for field in (_TO_U0, _TO_R, _TO_GAIN, _TO_CHI, _TO_ODDS))
    return StepGradients._make(
        [to_u, *images, {name: total.sum() for name, total in numbers.items()}]
    )
