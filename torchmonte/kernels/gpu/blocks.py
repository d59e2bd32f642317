"""What the noise estimator needs of each 8×8 block of an image, with a block in each row of a tile.

For each block: seven numbers that outline its values, and `bands · (basis · pixels)²`, where the
pixels are centred and divided by their range. `noise.blocks.describe` is the definition.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from .elementary import product, ratio
from .jit import kernel

BLOCK, WARPS = 16, 8


@kernel()
def blocks_kernel(
    out: tl.tensor,
    planes: tl.tensor,
    basis: tl.tensor,
    bands: tl.tensor,
    total: tl.tensor,
    band_count: tl.tensor,
    slices: tl.tensor,
    down: tl.tensor,
    across: tl.tensor,
    stride: tl.tensor,
    to_image: tl.tensor,
    to_slice: tl.tensor,
    to_row: tl.tensor,
    to_column: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    wanted = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    i, live, n = tl.minimum(wanted, total - 1), wanted < total, slices * down * across
    image, block = i // n, i % n
    corner = (block // across % down * to_row + block % across * to_column) * stride
    corner += image * to_image + block // (down * across) * to_slice
    k, band = tl.arange(0, 64), tl.arange(0, 16)
    y, x = (k // 8).to(tl.int64)[None, :], (k % 8).to(tl.int64)[None, :]
    p = planes + corner[:, None] + y * to_row + x * to_column
    # At a block's far edges, a pixel is its own neighbour, so the differences are 0.
    to_right, to_below = tl.where(x < 7, to_column, 0), tl.where(y < 7, to_row, 0)

    pixels = tl.load(p)
    lowest, highest = tl.min(pixels, 1), tl.max(pixels, 1)
    low, span = lowest[:, None], (highest - lowest)[:, None]
    between = (pixels > low) & (pixels < highest[:, None])
    unit, right = ratio(pixels - low, span), ratio(tl.load(p + to_right) - low, span)
    fall = ratio(tl.load(p + to_below) - low, span) - unit
    next_fall = ratio(tl.load(p + to_below + to_right) - low, span) - right
    height = tl.sum(unit, 1) / 64
    centred = unit - height[:, None]

    out += image * (7 + band_count) * n + block
    tl.store(out, lowest + height * (highest - lowest), mask=live)
    tl.store(out + n, highest - lowest, mask=live)
    tl.store(out + 2 * n, tl.sum(between.to(unit.dtype), 1) / 64, mask=live)
    tl.store(out + 3 * n, height, mask=live)
    tl.store(out + 4 * n, tl.sum(centred * centred * centred, 1) / 64, mask=live)
    tl.store(out + 5 * n, tl.sum(tl.abs(fall) + tl.abs(right - unit), 1) / 112, mask=live)
    tl.store(out + 6 * n, tl.sum(tl.abs(next_fall - fall), 1) / 49, mask=live)

    cosines = product(centred, tl.load(basis + k[None, :] * 64 + k[:, None]))
    is_band = (band < band_count)[None, :]
    members = tl.load(bands + band[None, :] * 64 + k[:, None], mask=is_band, other=0)
    energies = product(cosines * cosines, members)
    tl.store(out[:, None] + (7 + band[None, :]) * n, energies, mask=live[:, None] & is_band)


def describe(planes: Tensor, stride: int, basis: Tensor, bands: Tensor) -> Tensor:
    """(N, 7 + bands, blocks), for (N, D, H, W) planes, which may be strided."""
    count, slices, *plane = planes.shape
    down, across = ((size - 8) // stride + 1 for size in plane)
    out = planes.new_empty(count, 7 + len(bands), slices * down * across)
    total, matrices = count * out.shape[2], (basis.contiguous(), bands.contiguous())
    sizes = total, len(bands), slices, down, across, stride, *planes.stride()
    with torch.cuda.device_of(planes):
        launch = blocks_kernel[(triton.cdiv(total, BLOCK),)]
        launch(out, planes, *matrices, *sizes, BLOCK, num_warps=WARPS)
    return out


KERNEL = Kernel(describe)
