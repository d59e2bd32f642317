"""What was removed and what is left, summed up in each window of a bounded sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..noise.jets import MIDDLE, WindowGrid
from ..noise.maps import as_planes

# White noise of σ = 1 gives mixed second differences this median magnitude.
MEDIAN_TWIST = 2 * 0.6745


class Removal(NamedTuple):
    """For the n windows of each of the N = B·C channels, in the data's units."""

    removed: Tensor  #: (N, n): the standard deviation of the input less the result
    spread: Tensor  #: (N, n): that of the input
    skew: Tensor  #: (N, n, 2): of what was removed, and of its local means
    finest: Tensor  #: (N, n): σ, if the input's finest detail were all noise, edges aside
    lines: Tensor  #: (N, n, 2, MIDDLE − 2): the result's curvature by row, and by column
    curvature: Tensor  #: (N, n, 2): its mean magnitude across rows, and across columns


def sample(x: Tensor, grid: WindowGrid) -> Tensor:
    """A copy of the windows, as (N, n, MIDDLE, MIDDLE). A run may overwrite the data."""
    return grid.windows(as_planes(x.detach()), MIDDLE)


def measure(before: Tensor, result: Tensor, mask: Tensor | None, grid: WindowGrid) -> Removal:
    """`before` is the `sample` of the input."""
    after = sample(result, grid)
    if mask is not None:
        valid = sample(mask.expand_as(result), grid)
        before, after = before.where(valid, torch.nan), after.where(valid, torch.nan)
    mean = Tensor.mean if mask is None else Tensor.nanmean
    both = torch.stack([before - after, before]).flatten(-2)
    both = both - mean(both, -1, keepdim=True)
    unit = both.nan_to_num().abs().amax(-1, keepdim=True) + torch.finfo(both.dtype).tiny
    both = both / unit  # or the powers could overflow
    removed, spread = mean(both.square(), -1).sqrt() * unit[..., 0]
    pixels = both[0].nan_to_num()
    rows = pixels.reshape(before.shape).unfold(2, 3, 2).sum(-1)
    local = rows.unfold(3, 3, 2).sum(-1).flatten(2)
    skew = torch.stack([_skew(pixels), _skew(local)], 2)
    twist = before.diff(dim=2).diff(dim=3).abs().flatten(2)[..., ::2]
    bends = torch.stack([after, after.mT], 2).diff(n=2, dim=3)
    finest = (twist.median(2) if mask is None else twist.nanmedian(2)).values / MEDIAN_TWIST
    return Removal(removed, spread, skew, finest, mean(bends, -1), mean(bends.abs().flatten(3), -1))


def _skew(values: Tensor) -> Tensor:
    power = values.square()
    return (power * values).mean(2) / power.mean(2) ** 1.5
