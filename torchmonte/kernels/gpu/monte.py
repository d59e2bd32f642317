"""One MONTE step: `u += ω·(R·(u0 − u) − S u)/(s_C + R)`, `R = eta1·gain·|u0 − u|·|S u| + constant`.

A lane takes one pixel and reads its neighbourhood, clamped to the image. Numbers come from device
memory, so learnable ones cost no synchronisation. Offsets are 64-bit.
"""

import torch
import triton
import triton.language as tl

from ..registry import Kernel
from ..rules import Tensors
from ..schemes import Launch, Outcome

BLOCK = 256


@triton.jit
def _ends(index: tl.tensor, size: tl.tensor, stride: tl.tensor) -> tl.tuple:
    """The offsets to a pixel's two neighbours along an axis: 0 at a border."""
    return tl.where(index > 0, -stride, 0), tl.where(index < size - 1, stride, 0)


@triton.jit
def _tangent(p: tl.tensor, step: tl.tensor, axis: tl.tuple) -> tl.tensor:
    back, ahead, metric = axis
    both = tl.load(p + ahead) + tl.load(p + step + ahead)
    difference = (both - tl.load(p + back) - tl.load(p + step + back)) / 4
    return difference * difference * metric


@triton.jit
def _direction(
    p: tl.tensor, axes: tl.tuple, q: tl.tensor, eps: tl.tensor, VOLUME: tl.constexpr
) -> tl.tensor:
    """The term of `S u` along `axes[0]`."""
    back, ahead, metric = axes[0]
    u = tl.load(p)
    to_west, to_east = u - tl.load(p + back), u - tl.load(p + ahead)
    west = to_west * to_west * metric + _tangent(p, back, axes[1]) + eps * eps
    east = to_east * to_east * metric + _tangent(p, ahead, axes[1]) + eps * eps
    if VOLUME:
        west += _tangent(p, back, axes[2])
        east += _tangent(p, ahead, axes[2])
    s_west = 2 / (1 + tl.exp(tl.minimum(q / 2 * tl.log(west / east), 60.0)))
    return (s_west * to_west + (2 - s_west) * to_east) * metric


@triton.jit
def step_kernel(
    out: tl.tensor,
    u: tl.tensor,
    u0: tl.tensor,
    gain: tl.tensor,
    numbers: tl.tensor,
    total: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    VOLUME: tl.constexpr,
    GAIN_MAP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    wanted = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    i = tl.minimum(wanted, total - 1)  # spare lanes repeat the last pixel, so no load needs a mask
    row = i // width
    plane = row // height
    q, eps, eta1 = tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2)
    constant, omega = tl.load(numbers + 3), tl.load(numbers + 4)
    one = tl.full((BLOCK,), 1, tl.int64)
    west, east = _ends(i % width, width, one)
    north, south = _ends(row % height, height, one * width)
    front, rear = _ends(plane % depth, depth, one * width * height)
    x = (west, east, tl.load(numbers + 5))
    y = (north, south, tl.load(numbers + 6))
    z = (front, rear, tl.load(numbers + 7))
    Su = _direction(u + i, (x, y, z), q, eps, VOLUME) + _direction(u + i, (y, x, z), q, eps, VOLUME)
    if VOLUME:
        Su += _direction(u + i, (z, x, y), q, eps, VOLUME)
    now = tl.load(u + i)
    misfit = tl.load(u0 + i) - now
    noise = tl.load(gain + i) if GAIN_MAP else tl.load(gain + plane // depth)
    R = eta1 * noise * tl.abs(misfit * Su) + constant
    change = omega * (R * misfit - Su) / (R + 2 * (x[2] + y[2] + z[2]))
    tl.store(out + i, now + change, mask=wanted < total)


def run(inputs: Tensors, launch: Launch) -> Outcome:
    """Take the steps of `inputs = (u, u0, gain, table)`, laid out as for the CPU kernel."""
    u, u0, gain, table = (tensor.contiguous() for tensor in inputs)
    metric = [h**-2 for h in reversed(launch.spacing)] + [0.0] * (5 - u.ndim)
    table = torch.cat([table, *(table.new_full((len(table), 1), value) for value in metric)], 1)
    sizes = u.numel(), u.shape[2] if u.ndim == 5 else 1, *u.shape[-2:]
    step = step_kernel[(triton.cdiv(u.numel(), BLOCK),)]
    with torch.cuda.device_of(u):
        for numbers in table:
            last, u = u, torch.empty_like(u)
            step(u, last, u0, gain, numbers, *sizes, u.ndim == 5, gain.shape[1] > 1, BLOCK)
    change = (u - last).abs_().flatten(1).amax(1) if launch.measure else None
    if launch.active is not None:
        u = torch.where(launch.active.reshape(-1, *(1,) * (u.ndim - 1)), u, inputs[0])
    return Outcome(u, change)


KERNEL = Kernel(run)
