"""An AOS or ADI step: kernels that assemble the directions' systems, ahead of the solver.

What the step needs of a whole channel, such as `rms(S u)`, is gathered first, in sums for each
program that torch then adds up. So the result is the same from run to run. `S u` is computed again
wherever it is needed, which costs less than keeping it. The choice of scheme is in the table of
numbers, so that all schemes share one compilation.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..schemes import Additive, EdgeSpec, NoKernel, Number, Splitting, table_of
from . import stencil, thomas
from .jit import kernel
from .stencil import BLOCK, beside, block_sum, ccad, locate, masked

#: The numbers, in the order of their table. A term that a scheme lacks has the number 0.
NAMES = ["q", "eps", "power", "dt", "theta", "time_chi", "chi", "constant", "lam", "eta1", "growth"]
NAMES += ["speckle_floor", "rounding"]
Q, EPS, POWER, DT, THETA, TIME_CHI, CHI, CONSTANT, LAM, ETA1, GROWTH, FLOOR, ROUNDING = map(
    tl.constexpr, range(len(NAMES))
)
#: Flags follow them, and then the metric. `GAINS` is 0 for no gain, 1 for one a channel, or 2.
ADDITIVE, NONFLAT, REMEMBERS, EDGES, GAINS, METRIC = (
    tl.constexpr(len(NAMES) + k) for k in range(6)
)
#: A channel's moments: its share of valid pixels, that times the means of `(S u)²`, `|S u|`, `E²`
#: and f, and the largest `box_sum` of E.
SHARE, SQUARE, MAGNITUDE, MISFIT, SLOWING, PEAK, MOMENTS = map(tl.constexpr, range(7))


@triton.jit
def flag(numbers: tl.tensor, WHICH: tl.constexpr) -> tl.tensor:
    return tl.load(numbers + WHICH).to(tl.int32)


@triton.jit
def nonzero(scale: tl.tensor) -> tl.tensor:
    """A divisor for something that is 0 wherever `scale` is."""
    return tl.where(scale == 0, 1, scale)


@triton.jit
def _mean(moments: tl.tensor, WHICH: tl.constexpr) -> tl.tensor:
    return tl.load(moments + WHICH) / nonzero(tl.load(moments + SHARE))


@triton.jit
def operator(p: tl.tensor, axes: tl.tuple, numbers: tl.tensor, VOLUME: tl.constexpr) -> tl.tuple:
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
def _box_along(at: tl.tuple, step: tl.tensor, axes: tl.tuple, AXIS: tl.constexpr) -> tl.tensor:
    if AXIS >= 0:
        axis = beside(axes[AXIS], step)
        total = _box_along(at, step + axis[0], axes, AXIS - 1)
        total += _box_along(at, step + axis[1], axes, AXIS - 1)
        return total + _box_along(at, step, axes, AXIS - 1)
    elif len(at) == 2:
        return tl.abs(tl.load(at[0] + step) - tl.load(at[1] + step))
    else:
        return tl.load(at[0] + step)


@triton.jit
def box_sum(at: tl.tuple, axes: tl.tuple, VOLUME: tl.constexpr) -> tl.tensor:
    """The sum over 3×3 pixels or 3×3×3 voxels of one image, or of the distance between two.

    With no product for a compiler to fuse, it has the very same digits in every kernel.
    """
    return _box_along(at, tl.zeros_like(axes[0][0]), axes, 1 + VOLUME)


@triton.jit
def slowing(Su: tl.tensor, moments: tl.tensor, numbers: tl.tensor) -> tl.tuple:
    """The nonflat ADI step's `f = 1/(1 + odds·|S u|/mean)`, the odds of its χ, and that mean."""
    chi, mean = tl.load(numbers + TIME_CHI), nonzero(_mean(moments, MAGNITUDE))
    odds = chi / (1 - chi)
    return 1 / (1 + odds * tl.abs(Su) / mean), odds, mean


@triton.jit
def mean_slowing(moments: tl.tensor, numbers: tl.tensor) -> tl.tensor:
    return tl.where(flag(numbers, NONFLAT) != 0, nonzero(_mean(moments, SLOWING)), 1)


@triton.jit
def modulator(images: tl.tuple, Su: tl.tensor, moments: tl.tensor, numbers: tl.tensor) -> tl.tuple:
    """`F = ψ/divisor`, that divisor, and `rms(S u)`. `images` are the values of `u` and `u0`."""
    chi, floor = tl.load(numbers + CHI), tl.load(numbers + FLOOR)
    rms = nonzero(tl.sqrt(_mean(moments, SQUARE)))
    divisor = 1 - chi + chi * tl.abs(Su) / rms
    F = 1 / divisor
    if floor != 0:
        held = tl.maximum(images[0], floor)
        F *= 2 * held * held / (tl.maximum(images[1], floor) + held)
    return F, divisor, rms


@triton.jit
def gain_at(gain: tl.tensor, channel: tl.tensor, i: tl.tensor, numbers: tl.tensor) -> tl.tensor:
    gains = flag(numbers, GAINS)
    return tl.load(gain + tl.where(gains == 2, i, channel), mask=gains != 0, other=0)


@triton.jit
def steady_constraint(
    product: tl.tensor, squares: tl.tensor, gain: tl.tensor, numbers: tl.tensor
) -> tl.tensor:
    """The R of any constraint that has no memory, given `|u0 − u|·|S u|` and `|∇u|²`."""
    R = tl.load(numbers + CONSTANT) + tl.load(numbers + LAM) * tl.sqrt(squares)
    return R + tl.load(numbers + ETA1) * gain * product


@triton.jit
def edge_scales(moments: tl.tensor, numbers: tl.tensor, VOLUME: tl.constexpr) -> tl.tuple:
    """`rms(E)`, and `1/max G` or 0 if there are no edges."""
    level = tl.sqrt(_mean(moments, MISFIT))
    peak = tl.load(moments + PEAK) / (27 if VOLUME else 9) - level
    return level, tl.where(peak > tl.load(numbers + ROUNDING) * level, 1 / nonzero(peak), 0)


@triton.jit
def adaptive_constraint(
    last: tl.tensor, box: tl.tensor, scales: tl.tuple, numbers: tl.tensor, VOLUME: tl.constexpr
) -> tl.tuple:
    """R from the `last` one and the `box_sum` of E; and `G/max G`."""
    edges = tl.maximum(box / (27 if VOLUME else 9) - scales[0], 0) * scales[1]
    return tl.maximum(last + tl.load(numbers + GROWTH) * edges, 0), edges


@kernel()
def survey_kernel(
    parts: tl.tensor,
    again: tl.tensor,
    mask: tl.tensor,
    moments: tl.tensor,
    u: tl.tensor,
    u0: tl.tensor,
    numbers: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    VOLUME: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program's share of the moments. That of f needs the others, so it is launched `again`."""
    channel, i, live, x, y, z = locate(depth, height, width, numbers + METRIC, BLOCK)
    axes = masked((x, y, z), mask, i)
    if mask is not None:
        live &= tl.load(mask + i) != 0
    Su = operator(u + i, axes, numbers, VOLUME)[0]
    own = parts + MOMENTS * tl.program_id(0).to(tl.int64)
    pixels = depth.to(tl.int64) * height * width
    if again:
        f = slowing(Su, moments + MOMENTS * channel, numbers)[0]
        tl.store(own + SLOWING, block_sum(f, live) / pixels)
    else:
        misfit = tl.load(u0 + i) - tl.load(u + i)
        tl.store(own + SHARE, tl.sum(live.to(Su.dtype), 0) / pixels)
        tl.store(own + SQUARE, block_sum(Su * Su, live) / pixels)
        tl.store(own + MAGNITUDE, block_sum(tl.abs(Su), live) / pixels)
        tl.store(own + MISFIT, block_sum(misfit * misfit, live) / pixels)
        if flag(numbers, EDGES) != 0:
            tl.store(own + PEAK, tl.max(box_sum((u0 + i, u + i), axes, VOLUME), 0))


@kernel()
def assembly_kernel(
    system: tl.tensor,
    new_R: tl.tensor,
    total: tl.tensor,
    last_R: tl.tensor,
    gain: tl.tensor,
    mask: tl.tensor,
    moments: tl.tensor,
    u: tl.tensor,
    u0: tl.tensor,
    numbers: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    VOLUME: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The right-hand side and each axis's three diagonals of `1 + τ·A`, `total` entries apart."""
    channel, i, live, x, y, z = locate(depth, height, width, numbers + METRIC, BLOCK)
    axes, own = masked((x, y, z), mask, i), moments + MOMENTS * channel
    Su, s_west, factor, squares = operator(u + i, axes, numbers, VOLUME)
    now, start = tl.load(u + i), tl.load(u0 + i)
    F = modulator((now, start), Su, own, numbers)[0]
    if flag(numbers, EDGES) != 0:
        box, scales = box_sum((u0 + i, u + i), axes, VOLUME), edge_scales(own, numbers, VOLUME)
        R = adaptive_constraint(tl.load(last_R + i), box, scales, numbers, VOLUME)[0]
    else:
        noise = gain_at(gain, channel, i, numbers)
        R = steady_constraint(tl.abs((start - now) * Su), squares, noise, numbers)
    tl.store(new_R + i, R, mask=live & (flag(numbers, REMEMBERS) != 0))

    dt = tl.load(numbers + DT) * slowing(Su, own, numbers)[0] / mean_slowing(own, numbers)
    tau, p = dt * tl.load(numbers + THETA), system + i
    if flag(numbers, ADDITIVE) != 0:
        tl.store(p, now + dt * R * start, mask=live)
    else:
        tl.store(p, dt * (R * (start - now) - F * Su), mask=live)
    for k in tl.static_range(2 + VOLUME):
        west = tl.where(axes[k][0] == 0, 0, tau * F * factor * axes[k][2] * s_west[k])
        east = tl.where(axes[k][1] == 0, 0, tau * F * factor * axes[k][2] * (2 - s_west[k]))
        tl.store(p + total, -west, mask=live)
        tl.store(p + total + total, 1 + west + east + tau * R / (2 + VOLUME), mask=live)
        p = p + total + total + total
        tl.store(p, -east, mask=live)


class StepArrays(NamedTuple):
    """What every kernel of a step reads. All are contiguous."""

    last_R: Tensor  #: `u` if there is none, as for the gain
    gain: Tensor
    mask: Tensor | None
    moments: Tensor
    u: Tensor
    u0: Tensor
    table: Tensor

    def launch(self, function: triton.JITFunction, *arguments: Any, **constants: bool) -> None:
        channels, blocks = stencil.programs(self.u)
        with torch.cuda.device_of(self.u):
            launch, sizes = function[(channels * blocks,)], stencil.sizes(self.u)
            launch(*arguments, *sizes, self.u.ndim == 5, BLOCK, **constants)


def is_adaptive(scheme: Splitting, first: bool) -> bool:
    return isinstance(scheme.constraint, EdgeSpec) and not first


def _is_nonflat(scheme: Splitting) -> bool:
    chi = 0.0 if isinstance(scheme.time, Additive) else scheme.time.chi.factor
    return isinstance(chi, Tensor) or chi > 0


def table_for(u: Tensor, scheme: Splitting, first: bool, spacing: tuple[float, ...]) -> Tensor:
    gain, chi, time_chi = scheme.maps()
    if chi is not None or time_chi is not None:
        raise NoKernel("on a GPU, chi has to be one number")
    numbers: dict[str, Number] = {
        "theta": len(spacing),
        **scheme.numbers(first),
    }  # AOS has τ = m·Δt
    flags = (
        isinstance(scheme.time, Additive),
        _is_nonflat(scheme),
        isinstance(scheme.constraint, EdgeSpec),
        is_adaptive(scheme, first),
        0 if gain is None else min(gain.shape[1], 2),
    )
    values = [numbers.get(name, 0.0) for name in NAMES]
    return table_of([*values, *map(float, flags), *stencil.metric(spacing)], 1, u)[0]


def survey(arrays: StepArrays, scheme: Splitting, first: bool) -> None:
    """Fill in the moments that the step needs."""
    moments, parts = arrays.moments, arrays.u.new_empty(*stencil.programs(arrays.u), MOMENTS.value)
    arrays.launch(survey_kernel, parts, False, *arrays[2:])
    torch.sum(parts[..., : SLOWING.value], 1, out=moments[:, : SLOWING.value])
    if is_adaptive(scheme, first):
        torch.amax(parts[..., PEAK.value], 1, out=moments[:, PEAK.value])
    if _is_nonflat(scheme):
        arrays.launch(survey_kernel, parts, True, *arrays[2:])
        torch.sum(parts[..., SLOWING.value], 1, out=moments[:, SLOWING.value])


def solve_all(
    arrays: StepArrays, scheme: Splitting, new_R: Tensor, grad: Tensor | None = None
) -> Tensor:
    """Each axis's solution, stacked. Given a `grad`, the transposed solves, in reverse order."""
    u, axes = arrays.u, range(arrays.u.ndim - 2)
    system, solutions = u.new_empty(1 + 3 * len(axes), *u.shape), u.new_empty(len(axes), *u.shape)
    arrays.launch(assembly_kernel, system, new_R, u.numel(), *arrays)
    rhs, transposed = system[0] if grad is None else grad, grad is not None
    for axis in reversed(axes) if transposed else axes:
        matrix = system[1 + 3 * axis : 4 + 3 * axis]
        thomas.solve_into(solutions[axis], (*matrix, rhs), u.ndim - 1 - axis, transposed)
        rhs = rhs if isinstance(scheme.time, Additive) else solutions[axis]
    return solutions
