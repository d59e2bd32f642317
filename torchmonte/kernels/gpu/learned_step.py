"""The learned step, `u ← Σ softmax(matrix·features + bias)ₖ · vₖ`, and its gradient.

`learned.mean` has the definition, and the inputs' shapes. A program takes the same corner of
`BLOCK` 2×2 blocks, as rows, with a column for each candidate. The forward pass never stores the
logits. The neighbours' gradient is added up atomically, so its last digits differ from run to run.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Stencil

BLOCK = 32


@triton.jit
def _steps(STENCIL: tl.constexpr, k: tl.tensor) -> tl.tensor:
    """Entry k of a list of −1, 0 and 1 that is packed into one number."""
    return ((tl.full(k.shape, STENCIL, tl.int64) >> (2 * k).to(tl.int64)) & 3) - 1


@triton.jit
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
    blocks: tl.tensor,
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
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`out` gets the result or, `BACKWARD`, the gradient of `u0`. Strides are those of images."""
    program = tl.program_id(0).to(tl.int64)
    wanted, corner = program // 4 * BLOCK + tl.arange(0, BLOCK), program % 4
    block, live = tl.minimum(wanted, blocks - 1), wanted < blocks
    k, f = tl.arange(0, COLUMNS), tl.arange(0, INNER)
    own = tl.load(features + block[:, None] * FEATURES + f, mask=f[None, :] < FEATURES, other=0)
    is_weight = (f[:, None] < FEATURES) & (k[None, :] <= NEIGHBOURS)
    head = tl.load(matrix + (4 * k + corner) * FEATURES + f[:, None], mask=is_weight, other=0)
    logits = tl.dot(own, head, input_precision="ieee", out_dtype=own.dtype)
    logits += tl.load(bias + 4 * k + corner, mask=k <= NEIGHBOURS, other=-float("inf"))
    weights = tl.exp(logits - tl.max(logits, 1)[:, None])
    weights /= tl.sum(weights, 1)[:, None]

    row, one = block // (width // 2), program * 0 + 1
    x, y = 2 * (block % (width // 2)) + corner % 2, 2 * (row % (height // 2)) + corner // 2
    z, image = row // (height // 2) % slices, row // (height // 2) // slices
    rows, pitch = one * height + 2 * border, one * width + 2 * border
    voxels, padded_voxels = one * slices * height * width, (slices + 2 * beyond) * rows * pitch
    pixel = (z * height + y) * width + x
    middle = ((z + beyond) * rows + y + border) * pitch + x + border
    offsets = (_steps(THROUGH, k) * beyond * rows + _steps(DOWN, k) * border) * pitch
    offsets = tl.where(k < NEIGHBOURS, offsets + _steps(ACROSS, k) * border, 0)[None, :]
    is_u0, pulls = k[None, :] == NEIGHBOURS, tl.zeros_like(weights)
    for channel in tl.static_range(CHANNELS):
        p = padded + image * padded_stride + channel * padded_voxels + middle
        centre, start = tl.load(p), tl.load(u0 + image * u0_stride + channel * voxels + pixel)
        differences = tl.load(p[:, None] + offsets) - centre[:, None]
        limit = tl.load(limits + image * limits_stride + channel * voxels + pixel)
        refused = tl.abs(differences) > limit[:, None]
        differences = tl.where(is_u0, (start - centre)[:, None], tl.where(refused, 0, differences))
        change = tl.sum(weights * differences, 1)
        place = (image * CHANNELS + channel) * voxels + pixel
        if BACKWARD:
            shares = tl.load(grad + place)[:, None] * weights
            pulls += shares * (differences - change[:, None])
            tl.store(out + place, tl.sum(tl.where(is_u0, shares, 0), 1), mask=live)
            p = to_padded + (image * CHANNELS + channel) * padded_voxels + middle
            targets = p[:, None] + tl.where(refused, 0, offsets)
            tl.atomic_add(targets, shares, live[:, None] & (k[None, :] < NEIGHBOURS), "relaxed")
        else:
            tl.store(out + place, centre + change, mask=live)
    if BACKWARD:
        targets = to_logits + (block[:, None] * (NEIGHBOURS + 1) + k) * 4 + corner
        tl.store(targets, pulls, mask=live[:, None] & (k[None, :] <= NEIGHBOURS))


def constants(channels: int, features: int, stencil: Stencil) -> dict[str, int]:
    """What the kernel is compiled for. `tl.dot` takes powers of two from 16 up."""
    packed = (sum(steps[a] + 1 << 2 * k for k, steps in enumerate(stencil)) for a in range(3))
    return {
        "CHANNELS": channels,
        "FEATURES": features,
        "INNER": max(16, triton.next_power_of_2(features)),
        "NEIGHBOURS": len(stencil),
        "COLUMNS": max(16, triton.next_power_of_2(len(stencil) + 1)),
        **dict(zip(("THROUGH", "DOWN", "ACROSS"), packed, strict=True)),
        "BLOCK": BLOCK,
    }


def _launch(targets: Tensors, tensors: Tensors, stencil: Stencil, is_backward: bool) -> None:
    # Some channels of a batch need no copy, as long as each image is in one piece.
    images = [x if x[0].is_contiguous() else x.contiguous() for x in tensors[:3]]
    (padded, u0, _), head = images, [tensor.contiguous() for tensor in tensors[3:]]
    blocks, features = head[0].shape[:3].numel(), head[0].shape[3]
    borders = ((padded.shape[axis] - u0.shape[axis]) // 2 for axis in (2, 3))
    sizes = blocks, *u0.shape[2:], *borders, *(image.stride(0) for image in images)
    fixed = constants(u0.shape[1], features, stencil)
    with torch.cuda.device_of(u0):
        launch = mean_kernel[(4 * triton.cdiv(blocks, BLOCK),)]
        launch(*targets, *images, *head, *sizes, BACKWARD=is_backward, **fixed)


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
