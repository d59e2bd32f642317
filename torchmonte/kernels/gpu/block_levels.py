"""Each block's level of noise, and whether it can show the noise. One program holds an image.

`noise.blocks._level_and_use` has the definition.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..rules import Tensors
from ..shapes import BLOCKS_AT_ONCE
from .elementary import ranked
from .jit import kernel

WARPS = 8


@triton.jit
def _loud(level: tl.tensor, among: tl.tensor, n: tl.tensor) -> tl.tensor:
    return -ranked(tl.where(among, -level, float("inf")), tl.minimum(n - 1, 1 + n // 100))


@kernel()
def block_levels_kernel(
    levels: tl.tensor,
    usable: tl.tensor,
    evidence: tl.tensor,
    n: tl.tensor,
    LOG_RANGE: tl.constexpr,
    LOG_STEADY: tl.constexpr,
    LOG_GRAINY: tl.constexpr,
    FADING: tl.constexpr,
    LOG_FAINT: tl.constexpr,
    LOG_HOT: tl.constexpr,
    GRAINY_SHARE: tl.constexpr,
    HOT_SHARE: tl.constexpr,
    LOG_ROUNDING: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    image, block = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    live, evidence = block < n, evidence + image * 5 * n + tl.minimum(block, n - 1)
    span = tl.load(evidence + 3 * n)
    varies = live & (span > 0)
    level = tl.log(tl.where(varies, span, 1)) - tl.load(evidence + 2 * n) - LOG_RANGE
    steady = varies & (tl.load(evidence + n) > LOG_STEADY)
    grainy = steady & (tl.load(evidence) > LOG_GRAINY)

    is_fading = tl.load(evidence + 4 * n) > FADING * span
    ringing = is_fading & (level < _loud(level, steady, n) - LOG_FAINT)
    count, size = tl.sum(grainy.to(level.dtype)), n.to(level.dtype)
    typical = tl.sum(tl.where(grainy, level, 0)) / tl.maximum(count, 1)
    hot = live & ~steady & (level > typical + LOG_HOT)
    are_many = (count > GRAINY_SHARE * size) & (tl.sum(hot.to(level.dtype)) > HOT_SHARE * size)
    hot = tl.where(are_many, hot, False)
    shows = varies & ~ringing & ~hot & (level > _loud(level, grainy, n) - LOG_ROUNDING)
    tl.store(levels + image * n + block, level, mask=live)
    tl.store(usable + image * n + block, shows.to(level.dtype), mask=live)


def run(evidence: Tensors, limits: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """`evidence` is the features of the finest band, the slope and the range, and the two spans."""
    stacked, (count, n) = torch.stack(list(evidence), 1).contiguous(), evidence[0].shape
    level, usable = stacked.new_empty(2, count, n)
    with torch.cuda.device_of(stacked):
        launch = block_levels_kernel[(count,)]
        launch(level, usable, stacked, n, *limits, BLOCKS_AT_ONCE, num_warps=WARPS)
    return level, usable


KERNEL = Kernel(run)
