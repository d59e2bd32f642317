"""An image's axis of brightness, and its blocks as the rounds take them. One program holds them.

`noise.law.find_scale` and `noise.network.prepare` have the definition.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..rules import Tensors
from ..shapes import BLOCKS_AT_ONCE
from .elementary import asinh, clamp, ranked, ratio
from .jit import kernel

WARPS = 8


@triton.jit
def _average(values: tl.tensor, weights: tl.tensor) -> tl.tensor:
    return ratio(tl.sum(values * weights), tl.sum(weights))


@triton.jit
def _ends(mean: tl.tensor, usable: tl.tensor, SHARE: tl.constexpr) -> tl.tuple:
    """The brightness that this share of the usable blocks lies below, and above."""
    count, values = tl.sum(usable), tl.where(usable > 0, mean, float("inf"))
    inward = (SHARE * (count - 1)).to(tl.int32)
    low, high = ranked(values, inward), ranked(values, count.to(tl.int32) - 1 - inward)
    return tl.where(count > 0, low, 0), tl.where(count > 0, high, 0)


@triton.jit
def _scale(
    mean: tl.tensor, level: tl.tensor, usable: tl.tensor, OUTER: tl.constexpr, INNER: tl.constexpr
) -> tl.tuple:
    lowest, highest = _ends(mean, usable, OUTER)
    low, high = _ends(mean, usable, INNER)
    brightness = clamp(ratio(mean - low, high - low), 0, 1)
    rising = _average((level - _average(level, usable)) * brightness, usable) >= 0
    from_end = tl.where(rising, mean - lowest, highest - mean)
    width = tl.where(rising, low - lowest, highest - high)
    nearness = tl.where(from_end <= 0, 1, clamp(ratio(width - from_end, width), 0, 1))
    unit = tl.exp(_average(level, usable * nearness))
    return tl.where(rising, lowest, highest), tl.where(rising, unit, -unit)


@kernel()
def law_inputs_kernel(
    known: tl.tensor,
    by_block: tl.tensor,
    by_image: tl.tensor,
    features: tl.tensor,
    given: tl.tensor,
    images: tl.tensor,
    feature_count: tl.tensor,
    n: tl.tensor,
    OUTER: tl.constexpr,
    INNER: tl.constexpr,
    KNOTS: tl.constexpr,
    SPACING: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    image, block = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    live, own, apart = block < n, image * n + block, images.to(tl.int64) * n
    mean = tl.load(given + own, mask=live, other=0)
    level = tl.load(given + apart + own, mask=live, other=0)
    usable = tl.load(given + 2 * apart + own, mask=live, other=0)
    origin, unit = _scale(mean, level, usable, OUTER, INNER)

    knots = clamp(asinh((mean - origin) / unit) / SPACING + 1, 0, float("inf"))
    usable *= clamp(KNOTS - knots, 0, 1)
    start = tl.sum(usable * level) / clamp(tl.sum(usable), 1e-3, float("inf"))
    tl.store(by_block + own, tl.where(usable > 0, level - start, 0), mask=live)
    tl.store(by_block + apart + own, usable, mask=live)
    tl.store(by_block + 2 * apart + own, knots, mask=live)
    tl.store(by_image + image, origin)
    tl.store(by_image + images + image, unit)
    tl.store(by_image + 2 * images + image, start)

    features += image * feature_count * n + block
    known += image * (feature_count + 1) * n + block
    k = 0
    while k < feature_count:
        feature = tl.load(features + k * n, mask=live)
        is_reversed = (k >= feature_count - 2) & (unit < 0)
        tl.store(known + k * n, tl.where(is_reversed, -feature, feature), mask=live)
        k += 1
    tl.store(known + feature_count * n, clamp(knots, 0, KNOTS) / 3 - 1, mask=live)


def run(blocks: Tensors, field: Tensor, numbers: tuple) -> tuple[Tensors, Tensors, Tensor]:
    """The rounds' inputs, each image's origin and unit of brightness, and its mean level."""
    features, level, mean, usable = blocks[:4]
    given, (count, width, n) = torch.stack([mean, level, usable]).contiguous(), features.shape
    known, by_image = features.new_empty(count, width + 1, n), given.new_empty(3, count, 1)
    by_block = torch.empty_like(given)
    with torch.cuda.device_of(given):
        tensors = known, by_block, by_image, features.contiguous(), given
        launch = law_inputs_kernel[(count,)]
        launch(*tensors, count, width, n, *numbers, BLOCKS_AT_ONCE, num_warps=WARPS)
    origin, unit, start = by_image
    return (known, *by_block, field), (origin, unit), start


KERNEL = Kernel(run)
