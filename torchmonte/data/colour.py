"""Whether three channels are a colour picture, or three pictures."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import holes, stencil
from ..learned.colour import has_even_noise
from ..noise.bounds import NoiseBounds

# A picture is looked at in about this many pixels a side. Its detail is taken between about this
# many cells a side, each at least this wide.
_SIDE, _CELLS, _LEAST_CELL = 512, 32, 3
_FEWEST_DIFFERENCES = 100
# Detail is clear above this many σ, which is twice the energy that noise gives the smallest cells.
_CLEAR = 2 / _LEAST_CELL
# In a colour picture, every channel's detail correlates at least this well with another's, and
# luminance has at least this share of all detail.
_LEAST_CORRELATION, _LEAST_LUMINANCE = 0.35, 0.15
# Grain is grey if the channels share this much of it, it is this fine, and it makes this share of
# the steps between neighbours.
_SHARED, _FINE, _OF_STEPS = 0.6, 0.75, 0.7

#: For each image, whether it is grey; the means of its cells; and those of cells half as wide.
ColourSample = tuple[Tensor, Tensor, Tensor]


def middle_slice(x: Tensor) -> Tensor:
    """Of a volume, with its depth of 1; an image as it is."""
    return x.narrow(2, x.shape[2] // 2, 1) if x.ndim == 5 else x


def _preview(x: Tensor) -> Tensor:
    stride = math.ceil(math.sqrt(x.shape[-2] * x.shape[-1]) / _SIDE)
    return middle_slice(x.detach())[..., ::stride, ::stride].flatten(2, -2)


def _is_grey(x: Tensor) -> Tensor:
    """Equal channels, but for a scale bar or a caption. Their noise is then equal too."""
    green = x[:, 1]
    varies = green[..., 1:] != green[..., :-1]
    equal = ((x[:, 0] == green) & (x[:, 2] == green))[..., 1:]
    return (equal & varies).sum((1, 2)) > 0.9 * varies.sum((1, 2))


def _cells(x: Tensor, cells_a_side: int) -> Tensor:
    side = max(_LEAST_CELL, round(math.sqrt(x.shape[2] * x.shape[3]) / cells_a_side))
    return F.avg_pool2d(x, min(side, *x.shape[2:]))


def sample_colour(x: Tensor, mask: Tensor | None) -> ColourSample:
    plane = holes.fill(_preview(x), None if mask is None else _preview(mask))
    return _is_grey(plane), _cells(plane, _CELLS), _cells(plane, 2 * _CELLS)


def _detail(cells: Tensor) -> Tensor:
    """Differences between neighbouring cells, as (B, 3, n)."""
    return torch.cat([cells.double().diff(dim=axis).flatten(2) for axis in (2, 3)], 2)


def _spread_and_correlation(detail: Tensor) -> tuple[Tensor, Tensor]:
    # A few stars or hot pixels must not decide.
    limit = detail.abs().kthvalue(int(0.99 * detail.shape[2]), 2, keepdim=True).values
    detail = detail.clamp(-limit, limit)
    covariance = detail @ detail.mT / detail.shape[2]
    spread = covariance.diagonal(dim1=1, dim2=2).sqrt()
    return spread, stencil.ratio(covariance, spread[..., None] * spread[:, None])


def _are_unrelated(detail: Tensor, finer_cells: Tensor, levels: Tensor) -> Tensor:
    """Whether some channel has clear detail that no other shares, as stains and bands have."""
    spread, correlation = _spread_and_correlation(detail)
    if correlation.amin() < _LEAST_CORRELATION:
        # Patches of strong colour, such as flowers on grass, still share their finer shading.
        finer = _spread_and_correlation(_detail(finer_cells))[1]
        correlation = torch.maximum(correlation, finer)
    clear = spread > _CLEAR * levels
    others = clear[:, None] & ~torch.eye(3, dtype=torch.bool, device=detail.device)
    best = torch.where(others, correlation, -1).amax(2)
    return (clear & others.any(2) & (best < _LEAST_CORRELATION)).any(1)


def _are_mostly_hue(detail: Tensor) -> Tensor:
    """Whether luminance has next to none of the detail. Noise alone would give it a third."""
    return detail.sum(1).square().sum(1) / 3 < _LEAST_LUMINANCE * detail.square().sum((1, 2))


def _has_grey_grain(bounds: NoiseBounds) -> Tensor:
    """As renders and film have. The colour network would leave it, as each channel confirms it."""
    sigma = bounds.quantiles[..., 2].exp()
    is_noise = sigma > (_OF_STEPS * bounds.median_step).maximum(2 * bounds.step[:, None])
    is_grey = bounds.usable & is_noise & (bounds.shared > _SHARED)
    found = (2 * is_grey.sum(1) > bounds.usable.sum(1)) & (bounds.grain < _FINE)
    return found.reshape(-1, 3).all(1)


def are_colour(
    sample: ColourSample, levels: Tensor, rgb: bool | None, bounds: NoiseBounds | None = None
) -> list[bool]:
    """Whether each image's three channels are best denoised together, as RGB.

    `levels` is the mean σ of each channel. Even a colour picture goes channel by channel if it is
    all grey, if its channels' noise is unlike or the very same, or if it has no luminance for the
    colour network to follow.
    """
    is_grey, cells, finer_cells = sample
    together, detail = has_even_noise(levels) & ~is_grey, _detail(cells)
    if bounds is not None:
        together &= ~_has_grey_grain(bounds)
    if detail.shape[2] >= _FEWEST_DIFFERENCES:
        together &= ~_are_mostly_hue(detail)
        if rgb is None:
            together &= ~_are_unrelated(detail, finer_cells, levels)
    return together.tolist()
