"""An AOS or ADI step: kernels that assemble each direction's systems, around the solver.

What the step needs of a whole channel, such as `rms(S u)`, is gathered first, in sums for each
program that torch then adds up. So the result is the same from run to run. `S u` is computed again
wherever it is needed, which costs less than keeping it.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..schemes import (
    Additive,
    EdgeSpec,
    GradientSpec,
    Launch,
    NoKernel,
    Outcome,
    ResidualSpec,
    Splitting,
)
from . import stencil, thomas
from .stencil import BLOCK, block_sum, ccad, locate

#: The places of the numbers in their table. The three of the metric follow them.
_NAMES = ["q", "eps", "power", "dt", "theta", "time_chi", "chi", "speckle_floor"]
_NAMES += ["constant", "lam", "eta1", "growth", "rounding"]
Q, EPS, POWER, DT, THETA, TIME_CHI, CHI, FLOOR, CONSTANT, LAM, ETA1, GROWTH, ROUNDING, METRIC = map(
    tl.constexpr, range(len(_NAMES) + 1)
)


@triton.jit
def _ratio(x: tl.tensor, scale: tl.tensor) -> tl.tensor:
    return x / tl.where(scale == 0, 1, scale)


@triton.jit
def _operator(p: tl.tensor, axes: tl.tuple, numbers: tl.tensor, VOLUME: tl.constexpr) -> tl.tuple:
    """`S u`; `s_W` along each axis; the factor on all weights; and `|∇u|²`."""
    eps = tl.load(numbers + EPS)
    Su, s_west = ccad(p, axes, tl.load(numbers + Q), eps, VOLUME)
    squares = tl.zeros_like(Su)
    for k in tl.static_range(2 + VOLUME):
        difference = (tl.load(p + axes[k][1]) - tl.load(p + axes[k][0])) / 2
        squares += difference * difference * axes[k][2]
    factor = tl.exp(tl.load(numbers + POWER) * tl.log(squares + eps * eps))
    return factor * Su, s_west, factor, squares


@triton.jit
def _misfit_in_row(u: tl.tensor, u0: tl.tensor, i: tl.tensor, x: tl.tuple) -> tl.tensor:
    total = tl.abs(tl.load(u0 + i) - tl.load(u + i))
    for side in tl.static_range(2):
        total += tl.abs(tl.load(u0 + i + x[side]) - tl.load(u + i + x[side]))
    return total / 3


@triton.jit
def _misfit_in_slice(u: tl.tensor, u0: tl.tensor, i: tl.tensor, axes: tl.tuple) -> tl.tensor:
    x, y, _ = axes
    around = _misfit_in_row(u, u0, i + y[0], x) + _misfit_in_row(u, u0, i + y[1], x)
    return (around + _misfit_in_row(u, u0, i, x)) / 3


@triton.jit
def _box_misfit(
    u: tl.tensor, u0: tl.tensor, i: tl.tensor, axes: tl.tuple, VOLUME: tl.constexpr
) -> tl.tensor:
    mean = _misfit_in_slice(u, u0, i, axes)
    if VOLUME:
        mean += _misfit_in_slice(u, u0, i + axes[2][0], axes)
        mean = (mean + _misfit_in_slice(u, u0, i + axes[2][1], axes)) / 3
    return mean


@triton.jit
def _slowing(Su: tl.tensor, mean: tl.tensor, numbers: tl.tensor) -> tl.tensor:
    """The nonflat ADI step's f, given the mean of `|S u|`."""
    chi = tl.load(numbers + TIME_CHI)
    return 1 / (1 + chi / (1 - chi) * _ratio(tl.abs(Su), mean))


@triton.jit
def survey_kernel(
    parts: tl.tensor,
    means: tl.tensor,
    u: tl.tensor,
    u0: tl.tensor,
    numbers: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    VOLUME: tl.constexpr,
    AGAIN: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program's share of the means of `(S u)²`, `|S u|` and `E²`, and its largest smoothed E.

    `AGAIN`, given those `means`, it is its share of the mean of f alone.
    """
    channel, i, live, x, y, z = locate(depth, height, width, numbers + METRIC, BLOCK)
    Su, _, _, _ = _operator(u + i, (x, y, z), numbers, VOLUME)
    program = tl.program_id(0).to(tl.int64)
    pixels = (program * 0 + depth) * height * width
    if AGAIN:
        f = _slowing(Su, tl.load(means + 3 * channel + 1), numbers)
        tl.store(parts + program, block_sum(f, live) / pixels)
    else:
        misfit = tl.load(u0 + i) - tl.load(u + i)
        tl.store(parts + 4 * program, block_sum(Su * Su, live) / pixels)
        tl.store(parts + 4 * program + 1, block_sum(tl.abs(Su), live) / pixels)
        tl.store(parts + 4 * program + 2, block_sum(misfit * misfit, live) / pixels)
        tl.store(parts + 4 * program + 3, tl.max(_box_misfit(u, u0, i, (x, y, z), VOLUME), 0))


@triton.jit
def assembly_kernel(
    lower: tl.tensor,
    diagonal: tl.tensor,
    upper: tl.tensor,
    rhs: tl.tensor,
    R_map: tl.tensor,
    means: tl.tensor,
    peaks: tl.tensor,
    mean_f: tl.tensor,
    gain: tl.tensor,
    u: tl.tensor,
    u0: tl.tensor,
    numbers: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    VOLUME: tl.constexpr,
    AXIS: tl.constexpr,
    ADDITIVE: tl.constexpr,
    NONFLAT: tl.constexpr,
    SPECKLE: tl.constexpr,
    CONSTRAINT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`1 + τ·A` along an axis. Along the first, also R and the right-hand side."""
    channel, i, live, x, y, z = locate(depth, height, width, numbers + METRIC, BLOCK)
    axes = (x, y, z)
    Su, s_west, factor, squares = _operator(u + i, axes, numbers, VOLUME)
    now, start = tl.load(u + i), tl.load(u0 + i)
    chi = tl.load(numbers + CHI)
    F = 1 / (1 - chi + chi * _ratio(tl.abs(Su), tl.sqrt(tl.load(means + 3 * channel))))
    if SPECKLE:
        floor = tl.load(numbers + FLOOR)
        held = tl.maximum(now, floor)
        F *= 2 * held * held / (tl.maximum(start, floor) + held)

    R = tl.zeros_like(now) + tl.load(numbers + CONSTANT)
    if AXIS > 0:
        R = tl.load(R_map + i)
    elif CONSTRAINT == "gradient":
        R = tl.load(numbers + LAM) * tl.sqrt(squares)
    elif CONSTRAINT == "residual":
        R += tl.load(numbers + ETA1) * tl.load(gain + channel) * tl.abs((start - now) * Su)
    elif CONSTRAINT == "residual map":
        R += tl.load(numbers + ETA1) * tl.load(gain + i) * tl.abs((start - now) * Su)
    elif CONSTRAINT == "edges":
        level = tl.sqrt(tl.load(means + 3 * channel + 2))
        G = tl.maximum(_box_misfit(u, u0, i, axes, VOLUME) - level, 0)
        peak = tl.maximum(tl.load(peaks + channel) - level, 0)
        edges = _ratio(tl.where(peak > tl.load(numbers + ROUNDING) * level, G, 0), peak)
        R = tl.maximum(tl.load(R_map + i) + tl.load(numbers + GROWTH) * edges, 0)

    dt = tl.zeros_like(now) + tl.load(numbers + DT)
    if NONFLAT:
        f = _slowing(Su, tl.load(means + 3 * channel + 1), numbers)
        dt *= _ratio(f, tl.load(mean_f + channel))
    tau = dt * (2 + VOLUME) if ADDITIVE else dt * tl.load(numbers + THETA)
    back, ahead, metric = axes[AXIS]
    west = tl.where(back == 0, 0, tau * F * factor * metric * s_west[AXIS])
    east = tl.where(ahead == 0, 0, tau * F * factor * metric * (2 - s_west[AXIS]))
    tl.store(lower + i, -west, mask=live)
    tl.store(diagonal + i, 1 + west + east + tau * R / (2 + VOLUME), mask=live)
    tl.store(upper + i, -east, mask=live)
    if AXIS == 0:
        tl.store(R_map + i, R, mask=live)
        right = now + dt * R * start if ADDITIVE else dt * (R * (start - now) - F * Su)
        tl.store(rhs + i, right, mask=live)


class _Workspace(NamedTuple):
    R: Tensor
    table: Tensor
    fixed: list[float | None]  #: what the table holds, where that is known


def _workspace(u: Tensor, values: list[float | Tensor], old: _Workspace | None) -> _Workspace:
    """Only the numbers that changed are written, because each takes a launch."""
    work = old or _Workspace(torch.empty_like(u), u.new_zeros(len(values)), [0.0] * len(values))
    for k, value in enumerate(values):
        if isinstance(value, Tensor):
            work.table[k : k + 1], work.fixed[k] = value, None
        elif value != work.fixed[k]:
            work.table[k].fill_(value)
            work.fixed[k] = value
    return work


def _kind_of_constraint(scheme: Splitting, first: bool) -> str:
    match scheme.constraint:
        case GradientSpec():
            return "gradient"
        case ResidualSpec(gain=gain):
            return "residual map" if gain.shape[1] > 1 else "residual"
        case EdgeSpec() if not first:
            return "edges"
    return "constant"


def run(
    images: tuple[Tensor, Tensor], scheme: Splitting, launch: Launch, work: _Workspace | None
) -> Outcome:
    """One step from `images = (u, u0)`. `work` is the last step's workspace, if there was one."""
    if (maps := scheme.maps()).chi is not None or maps.time_chi is not None:
        raise NoKernel("on a GPU, chi has to be one number")
    u, u0 = (image.contiguous() for image in images)
    numbers, constraint = scheme.numbers(work is None), _kind_of_constraint(scheme, work is None)
    values = [numbers.get(name, 0.0) for name in _NAMES] + stencil.metric(launch.spacing)
    work, (channels, blocks) = _workspace(u, values, work), stencil.programs(u)
    additive, time_chi = isinstance(scheme.time, Additive), numbers.get("time_chi", 0.0)
    nonflat = isinstance(time_chi, Tensor) or time_chi > 0
    speckle = scheme.modulation is not None and scheme.modulation.speckle_floor is not None
    gain = scheme.constraint.gain.contiguous() if isinstance(scheme.constraint, ResidualSpec) else u
    shared, grid = (u, u0, work.table, *stencil.sizes(u), u.ndim == 5), (channels * blocks,)
    with torch.cuda.device_of(u):
        parts = u.new_empty(channels, blocks, 4)
        survey_kernel[grid](parts, u, *shared, False, BLOCK)
        means = mean_f = parts[..., :3].sum(1)
        peaks = parts[..., 3].amax(1) if constraint == "edges" else means
        if nonflat:
            survey_kernel[grid](parts := u.new_empty(channels, blocks), means, *shared, True, BLOCK)
            mean_f = parts.sum(1)
        system = u.new_empty(4, *u.shape)
        solutions: list[Tensor] = []
        for axis in range(u.ndim - 2):
            if solutions and not additive:
                system[3] = solutions.pop()
            flags = axis, additive, nonflat, speckle, constraint, BLOCK
            assembly_kernel[grid](*system, work.R, means, peaks, mean_f, gain, *shared, *flags)
            solutions.append(thomas.solve_stacked(system, u.ndim - 1 - axis))
    del system
    new = torch.stack(solutions).mean(0) if additive else u + solutions[0]
    change = (new - u).abs_().flatten(1).amax(1) if launch.measure else None
    return Outcome(launch.undo_stopped(new, u), change, work)


KERNEL = Kernel(run)
