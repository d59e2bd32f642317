"""Values for holes, from the valid pixels around them."""

from itertools import combinations

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core import stencil
from ...core.stencil import Spacing
from .loop import Prior, alternate, conjugate_gradients, falling

# Set on photographs of BSDS500's training split. The levels are shares of the picture's range.
_ROUNDS, _MEMORY, _FIRST, _LAST = 24, 0.9, 0.17, 0.02
_TENSION, _ITERATIONS = 0.1, 15
# Set on those and on real scans. The spline has this share deep in a hole, and all of the result
# where second differences have the lower of those shares of the power of first ones.
_OF_SPLINE, _DEEP, _SMOOTH, _SHARP = 0.5, 2, 0.5, 1.0


def spline(x: Tensor, valid: Tensor, spacing: Spacing) -> Tensor:
    """`x` with a stiff sheet under tension across its holes: `Δ²u = tension·Δu` there.

    Tension keeps the slopes of edges from running on into a hole, so a smooth picture gets none.
    Each grid starts from the solution on a coarser one. A channel with no valid pixel becomes 0.
    """
    weight = valid.expand_as(x).to(x.dtype)
    known = x.where(valid, 0)
    return _spline(known, weight, spacing, _TENSION * (1 - _smoothness(known, valid)))


def _spline(known: Tensor, weight: Tensor, spacing: Spacing, tension: Tensor) -> Tensor:
    sizes = known.shape[2:]
    if max(sizes) == 1:
        return known
    # Thick slices are joined only once the pixels have grown as large.
    finest = min(h for h, size in zip(spacing, sizes, strict=True) if size > 1)
    factors = [1 + (n > 1 and h < 1.5 * finest) for h, n in zip(spacing, sizes, strict=True)]
    pool, mode = (F.avg_pool3d, "trilinear") if known.ndim == 5 else (F.avg_pool2d, "bilinear")
    total, count = (pool(t, factors, ceil_mode=True) for t in (known, weight))
    wider = tuple(h * factor for h, factor in zip(spacing, factors, strict=True))
    coarse = _spline(stencil.ratio(total, count), count.sign(), wider, tension)
    coarse = F.interpolate(coarse, scale_factor=tuple(map(float, factors)), mode=mode)
    hole = 1 - weight
    for axis, size in enumerate(sizes, 2):
        coarse = coarse.narrow(axis, 0, size)
    u = known + hole * coarse

    def laplacian(v: Tensor) -> Tensor:
        bends = [
            stencil.extend(v, a).diff(2, a) * (finest / spacing[a]) ** 2 for a in stencil.axes(v)
        ]
        return stencil.total(bends)

    def matrix(v: Tensor) -> Tensor:
        return hole * laplacian(laplacian(v) - tension * finest**2 * v)

    return u + conjugate_gradients(matrix, -matrix(u), _ITERATIONS)


def inpaint(start: Tensor, valid: Tensor, span: Tensor, prior: Prior) -> Tensor:
    """Let the denoiser carry edges and lines on through the holes of `start`."""

    def data_step(_: Tensor, near: Tensor, __: Tensor) -> Tensor:
        return start.where(valid, near)

    levels = falling(_FIRST * span, _LAST * span, _ROUNDS)
    result = alternate(start, data_step, prior, levels, _MEMORY)
    # Deep in a hole the denoiser also flattens slopes, and the two together err less than either.
    depth = hole = 1 - valid.expand_as(start).to(start.dtype)
    for _ in range(_DEEP):
        depth = stencil.box_mean(depth)
    share = (_OF_SPLINE * depth**4).maximum(_smoothness(start, valid))
    # Nothing within a missing plane of a volume holds its detail, so the rounds only blur it.
    for plane in combinations(stencil.axes(start), 2) if start.ndim == 5 else ():
        share = share.maximum(hole.mean(plane, keepdim=True) ** 4)
    return result.lerp(start, share)


def _smoothness(x: Tensor, valid: Tensor) -> Tensor:
    """1 for a channel as smooth as a PET scan, which a spline fills best, and 0 for a sharp one."""
    bends, slopes = [], []
    for axis in (a for a in stencil.axes(x) if x.shape[a] > 2):
        paired = torch.logical_and(*stencil.sides(valid, axis))
        seen = torch.logical_and(*stencil.sides(paired, axis))
        west, east = stencil.sides(x.diff(dim=axis), axis)
        bends.append(stencil.mean((east - west).square() * seen))
        slopes.append(stencil.mean((east.square() + west.square()) * seen) / 2)
    bend, slope = (stencil.total([x.new_zeros(()), *powers]) for powers in (bends, slopes))
    return ((_SHARP - stencil.ratio(bend, slope)) / (_SHARP - _SMOOTH)).clamp(0, 1) * slope.sign()
