"""MONTE: `u += ω·(R·(u0 − u) − S u)/(s_C + R)`, `R = eta1·gain·|u0 − u|·|S u| + constant`.

The inputs are `(u, u0, gain, table)`, laid out as for the CPU kernel. A step is one launch, and so
is its gradient, which is added up atomically: its last digits differ from run to run.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Launch, Outcome
from . import stencil
from .stencil import BLOCK, block_sum, ccad, face, locate, tangent, west_weight


@triton.jit
def step_kernel(
    out: tl.tensor,
    u: tl.tensor,
    u0: tl.tensor,
    gain: tl.tensor,
    numbers: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    VOLUME: tl.constexpr,
    GAIN_MAP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    channel, i, live, x, y, z = locate(depth, height, width, numbers + 5, BLOCK)
    q, eps, eta1 = tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2)
    constant, omega = tl.load(numbers + 3), tl.load(numbers + 4)
    Su, _ = ccad(u + i, (x, y, z), q, eps, VOLUME)
    now = tl.load(u + i)
    misfit = tl.load(u0 + i) - now
    noise = tl.load(gain + i) if GAIN_MAP else tl.load(gain + channel)
    R = eta1 * noise * tl.abs(misfit * Su) + constant
    change = omega * (R * misfit - Su) / (R + 2 * (x[2] + y[2] + z[2]))
    tl.store(out + i, now + change, mask=live)


@triton.jit
def _add(target: tl.tensor, value: tl.tensor, live: tl.tensor) -> None:
    tl.atomic_add(target, value, mask=live, sem="relaxed")


@triton.jit
def _pull_tangent(at: tl.tuple, step: tl.tensor, axis: tl.tuple, to_face: tl.tensor) -> None:
    p, grad, live = at
    back, ahead, metric = axis
    share = to_face * tangent(p, step, axis) * metric / 2
    _add(grad + ahead, share, live)
    _add(grad + step + ahead, share, live)
    _add(grad + back, -share, live)
    _add(grad + step + back, -share, live)


@triton.jit
def _pull_direction(
    at: tl.tuple, axes: tl.tuple, numbers: tl.tuple, to_Su: tl.tensor, VOLUME: tl.constexpr
) -> tl.tuple:
    """Hand one term's gradient to the neighbours; return those of the pixel, q and ε."""
    p, grad, live = at
    q, eps = numbers
    back, ahead, metric = axes[0]
    rise, west = face(p, back, axes, eps, VOLUME)
    fall, east = face(p, ahead, axes, eps, VOLUME)
    s_west = west_weight(west, east, q)
    to_exponent = to_Su * metric * (rise - fall) * s_west * (2 - s_west) / 4
    to_west, to_east = -to_exponent * q / west, to_exponent * q / east
    to_rise = metric * (to_Su * s_west + 2 * to_west * rise)
    to_fall = metric * (to_Su * (2 - s_west) + 2 * to_east * fall)
    _add(grad + back, -to_rise, live)
    _add(grad + ahead, -to_fall, live)
    _pull_tangent(at, back, axes[1], to_west)
    _pull_tangent(at, ahead, axes[1], to_east)
    if VOLUME:
        _pull_tangent(at, back, axes[2], to_west)
        _pull_tangent(at, ahead, axes[2], to_east)
    return to_rise + to_fall, to_exponent * tl.log(east / west), 2 * eps * (to_west + to_east)


@triton.jit
def _sign(x: tl.tensor) -> tl.tensor:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


@triton.jit
def gradient_kernel(
    to_u: tl.tensor,
    to_u0: tl.tensor,
    to_gain: tl.tensor,
    to_numbers: tl.tensor,
    grad: tl.tensor,
    u: tl.tensor,
    u0: tl.tensor,
    gain: tl.tensor,
    numbers: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    VOLUME: tl.constexpr,
    GAIN_MAP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    channel, i, live, x, y, z = locate(depth, height, width, numbers + 5, BLOCK)
    q, eps, eta1 = tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2)
    constant, omega = tl.load(numbers + 3), tl.load(numbers + 4)
    Su, _ = ccad(u + i, (x, y, z), q, eps, VOLUME)
    g, misfit = tl.load(grad + i), tl.load(u0 + i) - tl.load(u + i)
    noise = tl.load(gain + i) if GAIN_MAP else tl.load(gain + channel)
    product = tl.abs(misfit * Su)
    R = eta1 * noise * product + constant
    scale = 1 / (R + 2 * (x[2] + y[2] + z[2]))
    direction, to_rate = (R * misfit - Su) * scale, g * omega * scale
    to_R = to_rate * (misfit - direction)
    to_misfit = to_rate * R + to_R * noise * eta1 * _sign(misfit) * tl.abs(Su)
    to_Su = to_R * noise * eta1 * _sign(Su) * tl.abs(misfit) - to_rate

    at = (u + i, to_u + i, live)
    own, to_q, to_eps = _pull_direction(at, (x, y, z), (q, eps), to_Su, VOLUME)
    more = _pull_direction(at, (y, x, z), (q, eps), to_Su, VOLUME)
    own, to_q, to_eps = own + more[0], to_q + more[1], to_eps + more[2]
    if VOLUME:
        more = _pull_direction(at, (z, x, y), (q, eps), to_Su, VOLUME)
        own, to_q, to_eps = own + more[0], to_q + more[1], to_eps + more[2]
    _add(to_u + i, g - to_misfit + own, live)
    tl.store(to_u0 + i, tl.load(to_u0 + i) + to_misfit, mask=live)
    if GAIN_MAP:
        tl.store(to_gain + i, tl.load(to_gain + i) + to_R * eta1 * product, mask=live)
    else:
        tl.atomic_add(to_gain + channel, block_sum(to_R * eta1 * product, live), sem="relaxed")
    sums = (to_q, to_eps, to_R * noise * product, to_R, g * direction)
    for k in tl.static_range(5):
        tl.atomic_add(to_numbers + k, block_sum(sums[k], live), sem="relaxed")


def _with_metric(table: Tensor, spacing: tuple[float, ...]) -> Tensor:
    columns = (table.new_full((len(table), 1), value) for value in stencil.metric(spacing))
    return torch.cat([table, *columns], 1)


def _launch(kernel: triton.JITFunction, *tensors: Tensor) -> None:
    """The tensors end with `u0`, the gain, and the step's numbers."""
    u0, gain, _ = tensors[-3:]
    with torch.cuda.device_of(u0):
        launch = kernel[(math.prod(stencil.programs(u0)),)]
        launch(*tensors, *stencil.sizes(u0), u0.ndim == 5, gain.shape[1] > 1, BLOCK)


def _largest_change(new: Tensor, old: Tensor) -> Tensor:
    return (new - old).abs_().flatten(1).amax(1)


def run(inputs: Tensors, launch: Launch) -> Outcome:
    u, u0, gain, table = (tensor.contiguous() for tensor in inputs)
    for numbers in _with_metric(table, launch.spacing):
        last, u = u, torch.empty_like(u)
        _launch(step_kernel, u, last, u0, gain, numbers)
    change = _largest_change(u, last) if launch.measure else None
    return Outcome(launch.undo_stopped(u, inputs[0]), change)


def forward(inputs: Tensors, spacing: tuple[float, ...]) -> Tensors:
    """The result, each image's last change, the table, and the iterates in between."""
    u, u0, gain, table = (tensor.contiguous() for tensor in inputs)
    iterates, table = [u], _with_metric(table, spacing)
    for numbers in table:
        iterates.append(torch.empty_like(u))
        _launch(step_kernel, iterates[-1], iterates[-2], u0, gain, numbers)
    return iterates[-1], _largest_change(*iterates[-2:]), table, *iterates[1:-1]


def backward(inputs: Tensors, kept: Tensors, grad: Tensor, _: tuple[float, ...]) -> Tensors:
    u, u0, gain, numbers, grad = (tensor.contiguous() for tensor in (*inputs, grad))
    to_u0, to_gain, to_numbers = map(torch.zeros_like, (u0, gain, numbers))
    _change, table, *iterates = kept
    for step, iterate in reversed(list(enumerate((u, *iterates)))):
        upstream, grad = grad, torch.zeros_like(grad)
        targets = grad, to_u0, to_gain, to_numbers[step]
        _launch(gradient_kernel, *targets, upstream, iterate, u0, gain, table[step])
    return grad, to_u0, to_gain, to_numbers


KERNEL = Kernel(run, Rule(forward, backward, deterministic=False))
