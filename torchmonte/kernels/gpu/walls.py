"""The learned step's differences over σ, cut at walls, and each pixel's limit.

`learned.walls` has the definition.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..rules import Tensors
from .jit import kernel

BLOCK = 256


@triton.jit
def _along(
    p: tl.tensor, steps: tl.tuple, sigma: tl.tensor, WALL: tl.constexpr, STEEP: tl.constexpr
) -> tl.tuple:
    """The slope that the network sees, and whether the pixel is by a wall or on a steep slope."""
    now = tl.load(p)
    before, rise = now - tl.load(p - steps[0]), tl.load(p + steps[1]) - now
    steep = tl.maximum(tl.minimum(rise, before), -tl.maximum(rise, before))
    careful = (tl.maximum(tl.abs(rise), tl.abs(before)) > WALL * sigma) | (steep > STEEP * sigma)
    return tl.where(tl.abs(rise) > WALL * sigma, 0, rise) / sigma, careful


@kernel()
def walls_kernel(
    slopes: tl.tensor,
    limits: tl.tensor,
    u: tl.tensor,
    levels: tl.tensor,
    total: tl.tensor,
    channels: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    WALL: tl.constexpr,
    STEEP: tl.constexpr,
    CLOSE: tl.constexpr,
    SIGMA_MAP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    wanted = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    i, live = tl.minimum(wanted, total - 1), wanted < total
    x, y, image = i % width, i // width % height, i // width // height // channels
    sigma = tl.load(levels + ((image * height + y) * width + x if SIGMA_MAP else image))
    steps = (tl.where(x > 0, 1, 0), tl.where(x < width - 1, 1, 0))
    across, by_row = _along(u + i, steps, sigma, WALL, STEEP)
    steps = (tl.where(y > 0, width, 0), tl.where(y < height - 1, width, 0))
    down, by_column = _along(u + i, steps, sigma, WALL, STEEP)
    tl.store(slopes + i + image * channels * height * width, across, mask=live)
    tl.store(slopes + i + (image + 1) * channels * height * width, down, mask=live)
    tl.store(limits + i, tl.where(by_row | by_column, CLOSE * sigma, WALL * sigma), mask=live)


def run(u0: Tensor, sigma: Tensor, heights: tuple[float, float, float]) -> Tensors:
    """For (N, C, H, W) images, and a σ with one row for each: a value, or one for each pixel."""
    u0, sigma, (count, channels, *plane) = u0.contiguous(), sigma.contiguous(), u0.shape
    slopes, limits = u0.new_empty(count, 2 * channels, *plane), torch.empty_like(u0)
    with torch.cuda.device_of(u0):
        launch = walls_kernel[(triton.cdiv(u0.numel(), BLOCK),)]
        launch(
            slopes,
            limits,
            u0,
            sigma,
            u0.numel(),
            *u0.shape[1:],
            *heights,
            sigma.shape[1] > 1,
            BLOCK,
        )
    return slopes, limits


KERNEL = Kernel(run)
