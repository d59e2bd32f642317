"""The learned step, `u ← Σ softmax(matrix·features + bias)ₖ · vₖ`, and its gradient.

`learned.mean` has the definition, and the inputs' shapes. A program takes the same corner of each
2×2 block in a tile. The forward pass never stores the logits. The neighbours' gradient is added up
atomically, so its last digits differ from run to run.

Only a slice's address is worked out in 64 bits, once for each program. Offsets from it take 32,
unless the slice is too `LARGE` for that.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Stencil
from .jit import kernel

WIDE = tl.constexpr(16)  #: a tile's blocks across
_SHARED_BYTES = 1 << 15  # for a tile's features: half of what the smallest GPU has for a program
_INT32 = 1 << 31


@triton.jit
def _steps(STENCIL: tl.constexpr, k: tl.tensor) -> tl.tensor:
    """Entry k of a list of −1, 0 and 1 that is packed into one number."""
    return ((tl.full(k.shape, STENCIL, tl.int64) >> (2 * k).to(tl.int64)).to(tl.int32) & 3) - 1


@kernel("features", "matrix")
def mean_kernel(
    out: tl.tensor,
    to_padded: tl.tensor,
    to_logits: tl.tensor,
    grad: tl.tensor,
    padded: tl.tensor,
    u0: tl.tensor,
    limits: tl.tensor,
    features: tl.tensor,
    matrix: tl.tensor,
    bias: tl.tensor,
    slices: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    beyond: tl.tensor,
    border: tl.tensor,
    padded_stride: tl.tensor,
    u0_stride: tl.tensor,
    limits_stride: tl.tensor,
    CHANNELS: tl.constexpr,
    FEATURES: tl.constexpr,
    INNER: tl.constexpr,
    NEIGHBOURS: tl.constexpr,
    COLUMNS: tl.constexpr,
    THROUGH: tl.constexpr,
    DOWN: tl.constexpr,
    ACROSS: tl.constexpr,
    HIGH: tl.constexpr,
    LARGE: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> None:
    """`out` gets the result or, `BACKWARD`, the gradient of `u0`. Strides are those of images."""
    if LARGE:
        height, width = height.to(tl.int64), width.to(tl.int64)
    tile, corner = tl.program_id(0) >> 2, tl.program_id(0) & 3
    rows, columns, lane = height >> 1, width >> 1, tl.arange(0, HIGH * WIDE)
    across, down = tl.cdiv(columns, WIDE), tl.cdiv(rows, HIGH)
    row, column = tile // across % down * HIGH + lane // WIDE, tile % across * WIDE + lane % WIDE
    live, slab = (row < rows) & (column < columns), tile // across // down
    row, column = tl.minimum(row, rows - 1), tl.minimum(column, columns - 1)
    z, image = (slab % slices).to(tl.int64), (slab // slices).to(tl.int64)
    first_block, block = slab.to(tl.int64) * (rows * columns), row * columns + column

    k, f = tl.arange(0, COLUMNS), tl.arange(0, INNER)
    own = features + first_block * FEATURES + (block[:, None] * FEATURES + f)
    own = tl.load(own, mask=f[None, :] < FEATURES, other=0)
    is_weight = (f[:, None] < FEATURES) & (k[None, :] <= NEIGHBOURS)
    head = tl.load(matrix + ((4 * k + corner) * FEATURES + f[:, None]), mask=is_weight, other=0)
    logits = tl.dot(own, head, input_precision="ieee", out_dtype=own.dtype)
    logits += tl.load(bias + (4 * k + corner), mask=k <= NEIGHBOURS, other=-float("inf"))
    weights = tl.exp(logits - tl.max(logits, 1)[:, None])
    weights *= (1 / tl.sum(weights, 1))[:, None]

    x, y, pitch = 2 * column + (corner & 1), 2 * row + (corner >> 1), width + 2 * border
    area, padded_area = height * width, (height + 2 * border) * pitch
    pixel, middle = y * width + x, (y + border) * pitch + x + border
    offsets = _steps(THROUGH, k) * beyond * padded_area
    offsets += (_steps(DOWN, k) * pitch + _steps(ACROSS, k)) * border
    offsets = tl.where(k < NEIGHBOURS, offsets, 0)[None, :]
    is_u0, pulls = k[None, :] == NEIGHBOURS, tl.zeros_like(weights)
    for channel in tl.static_range(CHANNELS):
        plane = (z + channel * slices.to(tl.int64)) * area
        padded_plane = (z + beyond + channel * (slices.to(tl.int64) + 2 * beyond)) * padded_area
        p = padded + (image * padded_stride + padded_plane)
        centre, start = tl.load(p + middle), tl.load(u0 + (image * u0_stride + plane) + pixel)
        differences = tl.load(p + (middle[:, None] + offsets)) - centre[:, None]
        limit = tl.load(limits + (image * limits_stride + plane) + pixel)
        refused = tl.abs(differences) > limit[:, None]
        differences = tl.where(is_u0, (start - centre)[:, None], tl.where(refused, 0, differences))
        change = tl.sum(weights * differences, 1)
        place = image * CHANNELS * slices * area + plane
        if BACKWARD:
            shares = tl.load(grad + place + pixel)[:, None] * weights
            pulls += shares * (differences - change[:, None])
            tl.store(out + place + pixel, tl.sum(tl.where(is_u0, shares, 0), 1), mask=live)
            p = to_padded + (image * CHANNELS * (slices + 2 * beyond) * padded_area + padded_plane)
            targets = p + (middle[:, None] + tl.where(refused, 0, offsets))
            tl.atomic_add(targets, shares, live[:, None] & (k[None, :] < NEIGHBOURS), "relaxed")
        else:
            tl.store(out + place + pixel, centre + change, mask=live)
    if BACKWARD:
        targets = to_logits + first_block * (4 * NEIGHBOURS + 4)
        targets += (block[:, None] * (NEIGHBOURS + 1) + k) * 4 + corner
        tl.store(targets, pulls, mask=live[:, None] & (k[None, :] <= NEIGHBOURS))


def _constants(padded: Tensor, features: int, beyond: int, stencil: Stencil) -> dict[str, int]:
    """What the kernel is compiled for. `tl.dot` takes powers of two from 16 up."""
    packed = (sum(steps[a] + 1 << 2 * k for k, steps in enumerate(stencil)) for a in range(3))
    inner, area = max(16, triton.next_power_of_2(features)), padded.shape[3:].numel()
    # The farthest offsets are to the features, the logits, and a neighbour in another slice.
    farthest = area * max(inner // 4, len(stencil) + 1, beyond + 1)
    return {
        "CHANNELS": padded.shape[1],
        "FEATURES": features,
        "INNER": inner,
        "NEIGHBOURS": len(stencil),
        "COLUMNS": max(16, triton.next_power_of_2(len(stencil) + 1)),
        **dict(zip(("THROUGH", "DOWN", "ACROSS"), packed, strict=True)),
        "HIGH": min(8, max(2, _SHARED_BYTES // (WIDE.value * inner * padded.itemsize))),
        "LARGE": farthest >= _INT32,
    }


def _launch(targets: Tensors, tensors: Tensors, stencil: Stencil, is_backward: bool) -> None:
    # Some channels of a batch need no copy, as long as each image is in one piece.
    images = [x if x[0].is_contiguous() else x.contiguous() for x in tensors[:3]]
    (padded, u0, _), head = images, [tensor.contiguous() for tensor in tensors[3:]]
    slabs, rows, columns, features = head[0].shape
    beyond, border = ((padded.shape[axis] - u0.shape[axis]) // 2 for axis in (2, 3))
    sizes = *u0.shape[2:], beyond, border, *(image.stride(0) for image in images)
    fixed = _constants(padded, features, beyond, stencil)
    # On an H100 in float32, two warps take a fifth off an image's time, and slow a volume a little.
    warps = 4 if beyond or padded.itemsize > 4 else 2
    with torch.cuda.device_of(u0):
        tiles = triton.cdiv(rows, fixed["HIGH"]) * triton.cdiv(columns, WIDE.value)
        launch = mean_kernel[(4 * slabs * tiles,)]
        launch(*targets, *images, *head, *sizes, BACKWARD=is_backward, num_warps=warps, **fixed)


def run(tensors: Tensors, stencil: Stencil) -> Tensor:
    """The next iterate."""
    out = tensors[1].new_empty(tensors[1].shape)
    _launch(4 * (out,), tensors, stencil, False)
    return out


def backward(
    tensors: Tensors, _: Tensors, grad: Tensor, stencil: Stencil
) -> tuple[Tensor | None, ...]:
    """The gradients of the inputs, given that of the result."""
    padded, u0, _limits, features, matrix, _bias = tensors
    to_padded, to_u0, rows = (
        padded.new_zeros(padded.shape),
        u0.new_empty(u0.shape),
        features.flatten(0, 2),
    )
    to_logits = rows.new_empty(len(rows), len(matrix))
    _launch((to_u0, to_padded, to_logits, grad.contiguous()), tensors, stencil, True)
    to_features = (to_logits @ matrix).view(features.shape)
    return to_padded, to_u0, None, to_features, to_logits.T @ rows, to_logits.sum(0)


KERNEL = Kernel(run, Rule(lambda tensors, stencil: (run(tensors, stencil),), backward, False))
