"""Means that stop at the edges of another picture."""

import torch.nn.functional as F
from torch import Tensor

from ...core import stencil
from ...core.stencil import Spacing
from ...core.tridiagonal import solve_tridiagonal

# Set on colour guided by brightness in BSDS500's training split, and on Middlebury's depth maps.
#: The share of its range below which a guide's grain and texture are no edges.
GRAIN = 0.03
# A step of the guide of this many times its mean step lets 1/e through, and any lets that through.
_EDGE, _LEAK = 0.6, 1e-4
# The diffusion time is this many times the area that a valid pixel has to itself.
_TIME, _PASSES = 4.0, 5
_UNREACHED = 1e-15


def conductances(guide: Tensor, spacing: Spacing) -> list[Tensor]:
    """For the inner faces across each of `stencil.axes`."""
    axes = stencil.axes(guide)
    steps = [guide.diff(dim=axis).abs() for axis in axes]
    usual = stencil.total([stencil.mean(step).nan_to_num() for step in steps]) / len(axes)
    heights = (stencil.ratio(step, usual).mean(1, keepdim=True) for step in steps)
    pairs = zip(heights, axes, strict=True)
    return [((-height / _EDGE).exp() + _LEAK) / spacing[axis] ** 2 for height, axis in pairs]


def _diffused(x: Tensor, faces: list[Tensor], time: Tensor) -> Tensor:
    """In implicit steps along one axis after the other.

    The steps shorten, so that each wipes out the streaks of the last, as in Min et al., "Fast
    Global Image Smoothing Based on Weighted Least Squares".
    """
    for count in range(1, _PASSES + 1):
        for axis, face in zip(stencil.axes(x), faces, strict=True):
            flow = F.pad(time / 2**count * face, (0, 0) * (-1 - axis) + (1, 1))
            west, east = stencil.sides(flow, axis)
            x = solve_tridiagonal(-west, 1 + west + east, -east, x, axis, check=False)
    return x


def spread(start: Tensor, valid: Tensor, faces: list[Tensor]) -> Tensor:
    """A mean of the valid pixels that the guide joins each pixel to, or `start` if none reaches.

    What that mean misses at the valid pixels is spread in turn.
    """
    weight = valid.expand_as(start).to(start.dtype)
    time = _TIME / stencil.mean(weight).clamp_min(1e-4)
    count = _diffused(weight, faces, time) + _UNREACHED
    mean = (_diffused(start * weight, faces, time) + _UNREACHED * start) / count
    return mean + _diffused((start - mean) * weight, faces, time) / count
