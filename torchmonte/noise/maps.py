"""From a noise law to a σ for each pixel."""

import itertools
import math
from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import memory, stencil
from ..kernels import registry
from ..kernels.tracing import is_eager
from . import law


def brightness(x: Tensor) -> Tensor:
    """The local mean that decides a pixel's noise, within each slice of (B, C, ...) data."""
    radius = len(law.BLUR) // 2
    planes = x.reshape(-1, 1, *x.shape[-2:])
    for axis, padding in ((-2, (0, 0, radius, radius)), (-1, (radius, radius, 0, 0))):
        padded, length = F.pad(planes, padding, "replicate"), x.shape[axis]
        shifted = [padded.narrow(axis, k, length) for k in range(len(law.BLUR))]
        # As increments, so that a constant stays exact.
        steps = [w * (other - planes) for w, other in zip(law.BLUR, shifted, strict=True)]
        planes = planes + stencil.total(steps)
    return planes.reshape(x.shape)


def _render(x: Tensor, scale: Tensor, curve: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """`exp(curve(brightness) + rows · columns)` for (N, D, H, W) data; `scale` is (N, 2)."""
    knots = law.Scale(*scale.split(1, 1)).to_knots(brightness(x).flatten(1))
    field = (rows @ columns).clamp(-law.LARGEST_FIELD, law.LARGEST_FIELD)
    return (law.curve_at(curve, knots).reshape(x.shape) + field).exp()


def _in_pieces(x: Tensor, scale: Tensor, curve: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """`_render` on a few slices at a time, because its temporaries are many times their size."""
    most = max(1, memory.MOST_PIXELS // math.prod(x.shape[2:]))
    if len(x) * x.shape[1] <= most:
        return _render(x, scale, curve, rows, columns)
    sigma, images = torch.empty_like(x), max(1, most // x.shape[1])
    for n, d in itertools.product(range(0, len(x), images), range(0, x.shape[1], most)):
        some, slices = slice(n, n + images), slice(d, d + most)
        piece = x[some, slices], scale[some], curve[some], rows[some, slices]
        sigma[some, slices] = _render(*piece, columns)
    return sigma


def _polynomials(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """The field's polynomials across slices, down a slice and across it."""
    depth, *plane = ((2 * torch.arange(n, dtype=dtype, device=device) + 1) / n - 1 for n in shape)
    return [law.depth_basis(depth), *(law.legendre(places, law.PLANE_ORDER) for places in plane)]


_kept_polynomials = lru_cache(8)(_polynomials)


def render(x: Tensor, scale: law.Scale, coefficients: Tensor, backend: str) -> Tensor:
    """The σ map of (N, D, H, W) data."""
    curve, plane, depth = coefficients.split(law.SECTIONS, 1)
    kernel = registry.find("sigma map", backend, x)
    polynomials = _kept_polynomials if kernel else _polynomials
    through, down, across = polynomials(x.shape[1:], curve.dtype, x.device)
    # The field is a product: for each row, coefficients of the polynomials along it.
    rows = (depth @ through)[..., None, None]
    rows = F.pad(rows, (0, law.PLANE_ORDER))
    for total, own in enumerate(plane.split(list(range(2, law.PLANE_ORDER + 2)), 1), 1):
        terms = (own[:, None] * down[: total + 1].T).flip(2)
        rows = rows + F.pad(terms, (0, law.PLANE_ORDER - total))[:, None]
    inputs = x, *(t.to(x.dtype) for t in (torch.cat(scale, 1), curve, rows, across))
    if kernel:
        constants = law.BLUR, law.KNOT_SPACING, law.LARGEST_FIELD
        sigma: Tensor = kernel.run(inputs, *constants)
        return sigma
    return _in_pieces(*inputs) if is_eager(x) else _render(*inputs)
