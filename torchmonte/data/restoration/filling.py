"""Values for holes, from the valid pixels around them."""

import torch.nn.functional as F
from torch import Tensor

from ...core import stencil
from ...core.stencil import Spacing
from .loop import Prior, alternate, conjugate_gradients, falling

# Set on photographs of BSDS500's training split. The levels are shares of the picture's range.
_ROUNDS, _MEMORY, _FIRST, _LAST = 24, 0.9, 0.17, 0.02
_TENSION, _ITERATIONS = 0.1, 15


def spline(x: Tensor, valid: Tensor, spacing: Spacing) -> Tensor:
    """`x` with a stiff sheet under tension across its holes: `Δ²u = tension·Δu` there.

    Each grid starts from the solution on a coarser one. A channel with no valid pixel becomes 0.
    """
    weight = valid.expand_as(x).to(x.dtype)
    return _spline(x.where(valid, 0), weight, spacing, _TENSION)


def _spline(known: Tensor, weight: Tensor, spacing: Spacing, tension: float) -> Tensor:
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
    u = known + hole * coarse[(..., *map(slice, sizes))]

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

    return alternate(
        start, data_step, prior, falling(_FIRST * span, _LAST * span, _ROUNDS), _MEMORY
    )
