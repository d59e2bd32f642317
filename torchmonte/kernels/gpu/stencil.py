"""What the kernels of the schemes share: a lane's pixel, its neighbours, and the CCAD operator.

A program takes `BLOCK` pixels of one channel, and a lane reads its neighbourhood, clamped to the
image. Numbers come from device memory, so learnable ones cost no synchronisation. Offsets are
64-bit. An axis is the offsets to a pixel's two neighbours along it, which are 0 at a border, and
its `1/h²`. With a mask, they are 0 at the edge of a hole too, and an axis has three more entries:
the pixel's place in the mask, and the offsets that it would have without one.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..schemes import Launch

BLOCK = 256


def programs(u: Tensor) -> tuple[int, int]:
    """How many channels there are, and how many programs each takes."""
    return len(u) * u.shape[1], triton.cdiv(math.prod(u.shape[2:]), BLOCK)


def sizes(u: Tensor) -> tuple[int, ...]:
    return u.shape[2] if u.ndim == 5 else 1, *u.shape[-2:]


def metric(spacing: tuple[float, ...]) -> list[float]:
    """`1/h²` across, down and through the slices."""
    return [h**-2 for h in reversed(spacing)] + [0.0] * (3 - len(spacing))


def mask_of(u: Tensor, launch: Launch) -> Tensor | None:
    """The mask, laid out as `u` is."""
    return None if launch.mask is None else launch.mask.expand_as(u).contiguous()


def largest_change(new: Tensor, old: Tensor) -> Tensor:
    return torch.linalg.vector_norm((new - old).flatten(1), math.inf, 1)


@triton.jit
def _ends(index: tl.tensor, size: tl.tensor, stride: tl.tensor) -> tl.tuple:
    return tl.where(index > 0, -stride, 0), tl.where(index < size - 1, stride, 0)


@triton.jit
def locate(
    depth: tl.tensor, height: tl.tensor, width: tl.tensor, metric: tl.tensor, BLOCK: tl.constexpr
) -> tl.tuple:
    """Each lane's channel and pixel, whether it counts, and its three axes."""
    program = tl.program_id(0).to(tl.int64)
    pixels = (program * 0 + depth) * height * width
    blocks = (pixels + BLOCK - 1) // BLOCK
    wanted = program % blocks * BLOCK + tl.arange(0, BLOCK)
    own = tl.minimum(wanted, pixels - 1)  # spare lanes repeat the last pixel: no load needs a mask
    one = tl.full((BLOCK,), 1, tl.int64)
    west, east = _ends(own % width, width, one)
    north, south = _ends(own // width % height, height, one * width)
    front, rear = _ends(own // width // height, depth, one * width * height)
    x = (west, east, tl.load(metric))
    y = (north, south, tl.load(metric + 1))
    z = (front, rear, tl.load(metric + 2))
    return program // blocks, program // blocks * pixels + own, wanted < pixels, x, y, z


@triton.jit
def _among_holes(axis: tl.tuple, valid: tl.tensor) -> tl.tuple:
    back, ahead, metric = axis
    here = tl.load(valid) != 0
    west, east = here & (tl.load(valid + back) != 0), here & (tl.load(valid + ahead) != 0)
    return tl.where(west, back, 0), tl.where(east, ahead, 0), metric, valid, back, ahead


@triton.jit
def masked(axes: tl.tuple, mask: tl.tensor, i: tl.tensor) -> tl.tuple:
    """The axes of pixel `i`, given a mask or None."""
    if mask is None:
        return axes
    else:
        x, y, z = axes
        return _among_holes(x, mask + i), _among_holes(y, mask + i), _among_holes(z, mask + i)


@triton.jit
def beside(axis: tl.tuple, step: tl.tensor) -> tl.tuple:
    """An axis of the pixel that lies `step` on, along the other axes."""
    if len(axis) == 3:
        return axis
    else:
        return _among_holes((axis[4], axis[5], axis[2]), axis[3] + step)


@triton.jit
def tangent(p: tl.tensor, step: tl.tensor, axis: tl.tuple) -> tl.tensor:
    """The central difference along `axis`, on the face between a pixel and the one `step` on."""
    other = beside(axis, step)
    both = tl.load(p + axis[1]) + tl.load(p + step + other[1])
    return (both - tl.load(p + axis[0]) - tl.load(p + step + other[0])) / 4


@triton.jit
def face(
    p: tl.tensor, step: tl.tensor, axes: tl.tuple, eps: tl.tensor, VOLUME: tl.constexpr
) -> tl.tuple:
    """The pixel less its neighbour `step` on, and `D² + ε²` between them. `axes[0]` crosses."""
    normal, slope = tl.load(p) - tl.load(p + step), tangent(p, step, axes[1])
    squares = normal * normal * axes[0][2] + slope * slope * axes[1][2] + eps * eps
    if VOLUME:
        slope = tangent(p, step, axes[2])
        squares += slope * slope * axes[2][2]
    return normal, squares


@triton.jit
def west_weight(west: tl.tensor, east: tl.tensor, q: tl.tensor) -> tl.tensor:
    return 2 / (1 + tl.exp(tl.minimum(q / 2 * tl.log(west / east), 60.0)))


@triton.jit
def along(p: tl.tensor, axis: tl.tuple, s_west: tl.tensor) -> tl.tensor:
    """An axis's term of `S u`."""
    now = tl.load(p)
    to_west, to_east = now - tl.load(p + axis[0]), now - tl.load(p + axis[1])
    return (s_west * to_west + (2 - s_west) * to_east) * axis[2]


@triton.jit
def _direction(
    p: tl.tensor, axes: tl.tuple, q: tl.tensor, eps: tl.tensor, VOLUME: tl.constexpr
) -> tl.tuple:
    west, east = face(p, axes[0][0], axes, eps, VOLUME), face(p, axes[0][1], axes, eps, VOLUME)
    s_west = west_weight(west[1], east[1], q)
    return along(p, axes[0], s_west), s_west


@triton.jit
def ccad(
    p: tl.tensor, axes: tl.tuple, q: tl.tensor, eps: tl.tensor, VOLUME: tl.constexpr
) -> tl.tuple:
    """`S u`, and `s_W` along each of the three axes."""
    x, y, z = axes
    Su, across = _direction(p, (x, y, z), q, eps, VOLUME)
    term, down = _direction(p, (y, x, z), q, eps, VOLUME)
    Su += term
    through = down
    if VOLUME:
        term, through = _direction(p, (z, x, y), q, eps, VOLUME)
        Su += term
    return Su, (across, down, through)


@triton.jit
def block_sum(values: tl.tensor, live: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(live, values, 0), 0)
