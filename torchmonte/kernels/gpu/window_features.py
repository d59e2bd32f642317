"""From a window's Gaussian derivatives to what the network of the bounds sees of them.

`noise.jets._of_windows` has the definition. A program takes a window, with a scale in each row.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..rules import Tensors
from .elementary import asinh, clamp, ranked
from .jit import kernel


@triton.jit
def _response(p: tl.tensor, LEAST: tl.constexpr) -> tl.tuple:
    """One derivative at its 64 points, over its root mean square; its energy; and its sparsity."""
    jet = tl.load(p)
    rms = tl.sqrt(tl.sum(jet * jet, 1)) / 8 + LEAST
    z = jet / rms[:, None]
    return z, tl.log(rms), tl.sum(tl.sqrt(tl.abs(z)), 1) / 64


@triton.jit
def _normalised(x: tl.tensor, LEAST: tl.constexpr) -> tl.tensor:
    return x / clamp(tl.sqrt(tl.sum(x * x, 1)), LEAST, float("inf"))[:, None]


@triton.jit
def _shape(values: tl.tensor) -> tl.tensor:
    return asinh(tl.sum(values, 1) / 64)


@triton.jit
def _of_scales(
    features: tl.tensor,
    jets: tl.tensor,
    partners: tl.tensor,
    kind: tl.tensor,
    SCALES: tl.constexpr,
    LEAST: tl.constexpr,
) -> tl.tensor:
    """Store the features of each scale, and return the level that they count from."""
    scale = tl.arange(0, 8)
    live, own = scale < SCALES, tl.minimum(scale, SCALES - 1)
    places = own[:, None] * (9 * 64) + tl.arange(0, 64)[None, :]
    p, out = jets + places, features + own * 25

    by_scale = tl.zeros((8,), jets.dtype.element_ty)
    for k in range(4):
        _z, energy, sparsity = _response(p + (4 + k + k // 2) * 64, LEAST)
        by_scale += energy + 2 * tl.log(sparsity + 0.1)
    level = tl.sum(tl.where(scale == 2, by_scale, 0)) / 4

    for k in range(9):
        _z, energy, sparsity = _response(p + k * 64, LEAST)
        _z, mirrored_energy, mirrored_sparsity = _response(p + (k % 3 * 3 + k // 3) * 64, LEAST)
        is_upper = k // 3 <= k % 3
        energy = tl.where((energy > mirrored_energy) == is_upper, energy, mirrored_energy)
        sparsity = tl.where((sparsity > mirrored_sparsity) == is_upper, sparsity, mirrored_sparsity)
        tl.store(out + k, energy - level, mask=live)
        tl.store(out + 9 + k, sparsity, mask=live)

    z00, z11 = _response(p, LEAST)[0], _response(p + 4 * 64, LEAST)[0]
    z02, z20 = _response(p + 2 * 64, LEAST)[0], _response(p + 6 * 64, LEAST)[0]
    curvature = z20 + z02
    tl.store(out + 18, _shape(curvature * tl.abs(curvature)), mask=live)
    tl.store(out + 19, _shape(curvature * z20 * z02), mask=live)
    tl.store(out + 20, _shape(curvature * z11 * z11), mask=live)
    tl.store(out + 21, _shape(z00 * tl.abs(_response(p + 8 * 64, LEAST)[0])), mask=live)
    tl.store(out + 22, _shape(z00 * curvature), mask=live)
    slopes = _response(p + 3 * 64, LEAST)[0] * _response(p + 64, LEAST)[0]
    tl.store(out + 23, tl.abs(_shape(slopes)), mask=live)

    shared = tl.zeros_like(by_scale)
    if kind != 0:
        for k in range(2, 9, 2):
            other = _normalised(tl.load(partners + places + k * 64), LEAST)
            shared += tl.sum(_normalised(_response(p + k * 64, LEAST)[0], LEAST) * other, 1)
    tl.store(out + 24, shared / 4, mask=live)
    return level


@kernel()
def window_features_kernel(
    features: tl.tensor,
    numbers: tl.tensor,
    usable: tl.tensor,
    jets: tl.tensor,
    partners: tl.tensor,
    units: tl.tensor,
    kind: tl.tensor,
    SCALES: tl.constexpr,
    SIDE: tl.constexpr,
    LEAST: tl.constexpr,
    MOST_FLAT: tl.constexpr,
) -> None:
    window, k = tl.program_id(0).to(tl.int64), tl.arange(0, 256)
    features += window * (25 * SCALES + 6)
    first = window * (SCALES * 9 * 64)
    level = _of_scales(features, jets + first, partners + first, kind, SCALES, LEAST)

    middle = units + window * (SIDE * SIDE) + (SIDE - 16) // 2 * (SIDE + 1)
    is_step, p = k < 225, middle + k // 15 * SIDE + k % 15
    steps = tl.abs(tl.load(p + SIDE + 1, mask=is_step, other=1) - tl.load(p, mask=is_step, other=0))
    least, flat = tl.min(tl.where(steps == 0, 1, steps)), tl.sum((steps == 0).to(steps.dtype)) / 225
    median = ranked(tl.where(is_step & (k % 3 == 0), steps, float("inf")), 37)
    features += 25 * SCALES
    tl.store(features, flat)
    tl.store(features + 1, clamp(tl.log(least) - level, -6, float("inf")))
    tl.store(features + 2, level)
    tl.store(features + 3, tl.sum(tl.load(middle + k // 16 * SIDE + k % 16)) / 256)
    tl.store(features + 4, kind)
    tl.store(features + 5, kind * kind)
    tl.store(numbers + 3 * window, level)
    tl.store(numbers + 3 * window + 1, least)
    tl.store(numbers + 3 * window + 2, median)
    tl.store(usable + window, flat < MOST_FLAT)


def run(jets: Tensor, partner: Tensor, unit: Tensor, kind: int, limits: tuple) -> Tensors:
    """The features, the level, the least and the median step, and whether each window is usable."""
    (count, n, scales), side = jets.shape[:3], unit.shape[-1]
    features, numbers = jets.new_empty(count, n, 25 * scales + 6), jets.new_empty(count, n, 3)
    usable = jets.new_empty(count, n, dtype=torch.bool)
    with torch.cuda.device_of(jets):
        tensors = features, numbers, usable, *(t.contiguous() for t in (jets, partner, unit))
        window_features_kernel[(count * n,)](*tensors, kind, scales, side, *limits)
    return features, *numbers.unbind(2), usable


KERNEL = Kernel(run)
