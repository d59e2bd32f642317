"""MONTE: `u += ω·(R·(u0 − u) − S u)/(s_C + R)`, `R = eta1·gain·|u0 − u|·|S u| + constant`.

The inputs are `(u, u0, gain, table)`, laid out as for the CPU kernel. A step is one launch, and so
is its gradient, which is added up atomically: its last digits differ from run to run.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Form, Launch, Outcome, table_of
from . import stencil
from .jit import kernel
from .pullback import add_sum, pull_operator, sign
from .stencil import BLOCK, along, beside, ccad, face, largest_change, locate, masked, west_weight


@triton.jit
def _advance(images: tl.tuple, at: tl.tuple, Su: tl.tensor, numbers: tl.tensor) -> None:
    """`at` is the pixel, its gain's address, and whether it counts."""
    out, u, u0 = images
    i, gain, live = at
    eta1, constant, omega = tl.load(numbers + 2), tl.load(numbers + 3), tl.load(numbers + 4)
    centre = 2 * (tl.load(numbers + 5) + tl.load(numbers + 6) + tl.load(numbers + 7))
    now = tl.load(u + i)
    misfit = tl.load(u0 + i) - now
    R = eta1 * tl.load(gain) * tl.abs(misfit * Su) + constant
    tl.store(out + i, now + omega * (R * misfit - Su) / (R + centre), mask=live)


@kernel()
def step_kernel(
    out: tl.tensor,
    mask: tl.tensor,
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
    Su, _ = ccad(u + i, masked((x, y, z), mask, i), tl.load(numbers), tl.load(numbers + 1), VOLUME)
    _advance((out, u, u0), (i, gain + (i if GAIN_MAP else channel), live), Su, numbers)


@triton.jit
def _face_squares(
    p: tl.tensor, axes: tl.tuple, eps: tl.tensor, SIDE: tl.constexpr, VOLUME: tl.constexpr
) -> tl.tensor:
    """A hole's face has the tangent of the pixel beyond it, which matters to the other channels."""
    crossing, first, second = axes
    if len(crossing) > 3:
        shift = tl.where(tl.load(crossing[3]) != 0, 0, crossing[4 + SIDE])
        p, first, second = p + shift, beside(first, shift), beside(second, shift)
    return face(p, crossing[SIDE], (crossing, first, second), eps, VOLUME)[1]


@triton.jit
def _add_faces(
    sums: tl.tuple, p: tl.tensor, axes: tl.tuple, eps: tl.tensor, VOLUME: tl.constexpr
) -> tl.tuple:
    west, east = _face_squares(p, axes, eps, 0, VOLUME), _face_squares(p, axes, eps, 1, VOLUME)
    return sums[0] + west, sums[1] + east


@kernel()
def coupled_kernel(
    channels: tl.tensor,
    out: tl.tensor,
    mask: tl.tensor,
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
    """A lane takes all the channels of a pixel: first for their common weights, then to step."""
    image, pixel, live, x, y, z = locate(depth, height, width, numbers + 5, BLOCK)
    q, eps, pixels = tl.load(numbers), tl.load(numbers + 1), depth.to(tl.int64) * height * width
    first, zero = pixel + image * (channels - 1) * pixels, tl.zeros((BLOCK,), u.dtype.element_ty)
    across, down, through = (zero, zero), (zero, zero), (zero, zero)
    for c in range(channels):
        i = first + c * pixels
        axes = masked((x, y, z), mask, i)
        across = _add_faces(across, u + i, axes, eps, VOLUME)
        down = _add_faces(down, u + i, (axes[1], axes[0], axes[2]), eps, VOLUME)
        if VOLUME:
            through = _add_faces(through, u + i, (axes[2], axes[0], axes[1]), eps, VOLUME)
    # A weight depends on the ratio of two faces, so their sums do as well as their means.
    s_through = west_weight(through[0], through[1], q) if VOLUME else zero
    s_west = (west_weight(across[0], across[1], q), west_weight(down[0], down[1], q), s_through)
    for c in range(channels):
        i, Su = first + c * pixels, zero
        axes = masked((x, y, z), mask, i)
        for k in tl.static_range(2 + VOLUME):
            Su += along(u + i, axes[k], s_west[k])
        own = gain + (i if GAIN_MAP else image * channels + c)
        _advance((out, u, u0), (i, own, live), Su, numbers)


@kernel()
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
    to_misfit = to_rate * R + to_R * noise * eta1 * sign(misfit) * tl.abs(Su)
    to_Su = to_R * noise * eta1 * sign(Su) * tl.abs(misfit) - to_rate

    pulls = (g - to_misfit, to_Su, 0.0, (0.0, 0.0, 0.0))
    to_q, to_eps = pull_operator((u + i, to_u + i, live), (x, y, z), (q, eps), pulls, VOLUME)
    tl.store(to_u0 + i, tl.load(to_u0 + i) + to_misfit, mask=live)
    if GAIN_MAP:
        tl.store(to_gain + i, tl.load(to_gain + i) + to_R * eta1 * product, mask=live)
    else:
        add_sum(to_gain + channel, to_R * eta1 * product, live)
    sums = (to_q, to_eps, to_R * noise * product, to_R, g * direction)
    for k in tl.static_range(5):
        add_sum(to_numbers + k, sums[k], live)


def _with_metric(table: Tensor, spacing: tuple[float, ...]) -> Tensor:
    return table_of([*table.unbind(1), *stencil.metric(spacing)], len(table), table)


def _launch(function: triton.JITFunction, *arguments: Any) -> None:
    """The arguments end with `u0`, the gain, and the step's numbers."""
    u0, gain, _ = arguments[-3:]
    channels, blocks = stencil.programs(u0)
    with torch.cuda.device_of(u0):
        launch = function[((len(u0) if function is coupled_kernel else channels) * blocks,)]
        launch(*arguments, *stencil.sizes(u0), u0.ndim == 5, gain.shape[1] > 1, BLOCK)


def run(inputs: Tensors, launch: Launch) -> Outcome:
    u, u0, gain, table = (tensor.contiguous() for tensor in inputs)
    step = (coupled_kernel, u.shape[1]) if launch.coupled else (step_kernel,)
    mask = stencil.mask_of(u, launch)
    for numbers in _with_metric(table, launch.spacing):
        last, u = u, torch.empty_like(u)
        _launch(*step, u, mask, last, u0, gain, numbers)
    change = largest_change(u, last) if launch.measure else None
    return Outcome(launch.undo_stopped(u, inputs[0]), change)


def forward(inputs: Tensors, spacing: tuple[float, ...]) -> Tensors:
    """The result, each image's last change, the table, and the iterates in between."""
    u, u0, gain, table = (tensor.contiguous() for tensor in inputs)
    iterates, table = [u], _with_metric(table, spacing)
    for numbers in table:
        iterates.append(torch.empty_like(u))
        _launch(step_kernel, iterates[-1], None, iterates[-2], u0, gain, numbers)
    return iterates[-1], largest_change(*iterates[-2:]), table, *iterates[1:-1]


def backward(inputs: Tensors, kept: Tensors, grad: Tensor, _: tuple[float, ...]) -> Tensors:
    u, u0, gain, numbers, grad = (tensor.contiguous() for tensor in (*inputs, grad))
    to_u0, to_gain, to_numbers = map(torch.zeros_like, (u0, gain, numbers))
    _change, table, *iterates = kept
    for step, iterate in reversed(list(enumerate((u, *iterates)))):
        upstream, grad = grad, torch.zeros_like(grad)
        targets = grad, to_u0, to_gain, to_numbers[step]
        _launch(gradient_kernel, *targets, upstream, iterate, u0, gain, table[step])
    return grad, to_u0, to_gain, to_numbers


KERNEL = Kernel(run, Rule(forward, backward, deterministic=False), (Form.MASKED, Form.COUPLED))
