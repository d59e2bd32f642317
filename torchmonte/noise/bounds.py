"""A second opinion on the noise: how weak and how strong it may be, and how coarse its grain is.

The estimator gives one answer, from small blocks. This network sees wider windows, and gives
quantiles, which lie far apart where the same pixels could be either noise or texture.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import checks, memory
from . import jets, maps
from .network import dense
from .weights import weights_of

QUANTILES = 0.03, 0.15, 0.5, 0.9
_ROUNDS, _WIDE, _HEADS = 2, 96, 2
# A window shows nothing but an outlier if its range is this many of its typical steps.
_OUTLYING = 3e4
_BYTES_A_WINDOW = 100_000
_WINDOWS_IN_CACHE = 600


class NoiseBounds(NamedTuple):
    """For the n windows of each of the N = B·C channels of a batch."""

    quantiles: Tensor  #: (N, n, len(QUANTILES)) of log σ
    grain: Tensor  #: (N,): the distance in pixels at which the noise's correlation is a half
    step: Tensor  #: (N,): the least difference between two values, as rounding leaves it
    median_step: Tensor  #: (N, n), between neighbours
    shared: Tensor  #: (N, n): how much of the fine detail the next slice or channel has too
    mean: Tensor  #: (N, n)
    usable: Tensor  #: (N, n)


def layer_sizes() -> dict[str, tuple[int, int]]:
    """The outputs and inputs of each linear layer."""
    sizes = {"window": (_WIDE, jets.FEATURES + 3), "hidden": (_WIDE, _WIDE)}
    for r in range(_ROUNDS):
        sizes |= {
            f"reading{r}": (_HEADS + 1, _WIDE),
            f"summary{r}": (_WIDE, (_HEADS + 1) * _WIDE + 1),
            f"context{r}": (_WIDE, _WIDE),
            f"mix{r}": (_WIDE, _WIDE + _HEADS + 1),
        }
    return sizes | {"quantiles": (len(QUANTILES), _WIDE), "grain": (1, _WIDE)}


def inputs_of(seen: jets.Jets) -> tuple[Tensor, Tensor, Tensor]:
    """The features with each window's place among the others; its level; and the mean level."""
    count = seen.usable.sum(1, keepdim=True).clamp_min(1)
    level, mean = (torch.where(seen.usable, t, 0) for t in (seen.level, seen.mean))
    start = level.sum(1, keepdim=True) / count
    brightness = ((seen.mean - (mean / count).sum(1, keepdim=True)) / start.exp()).asinh()
    # Speckle comes down to the same black in every window, however bright that is.
    above_black = ((seen.lowest - seen.lowest.amin(1, keepdim=True)) / seen.level.exp()).asinh()
    among = torch.stack([seen.level - start, brightness, above_black], 2)
    among = among.nan_to_num().clamp(-12, 12).to(seen.features)
    return torch.cat([seen.features, among], 2), among[..., :1], start


def network(
    parameters: Mapping[str, Tensor], known: Tensor, level: Tensor, usable: Tensor
) -> tuple[Tensor, Tensor]:
    """The quantiles, counted from the mean level, and the logarithm of the grain."""

    linear = partial(dense, parameters)
    hidden = linear("hidden", linear("window", known).relu()).relu()
    left_out, amount = ~usable[..., None], usable.sum(1, keepdim=True).to(known).log1p() - 3
    for r in range(_ROUNDS):
        # Each head averages the windows that it trusts, and the last one all of them.
        logits, correction = linear(f"reading{r}", hidden).split([_HEADS, 1], 2)
        weights = F.pad(logits, (0, 1)).masked_fill(left_out, -1e4).softmax(1).mT
        summary = linear(
            f"summary{r}", torch.cat([(weights @ hidden).flatten(1), amount], 1)
        ).relu()
        reading = level + correction
        misfits = reading - (weights @ reading).mT
        own = linear(f"mix{r}", torch.cat([hidden, misfits.asinh()], 2))
        hidden = hidden + (own + linear(f"context{r}", summary)[:, None]).relu()
    return reading + linear("quantiles", hidden), linear("grain", summary)[:, 0]


def bound_noise(
    x: Tensor, mask: Tensor | None, grid: jets.WindowGrid, backend: str = "auto"
) -> NoiseBounds:
    """From a bounded sample of each channel of a float (B, C, ...) batch."""
    channels, windows = x.shape[1], len(grid.slices) * len(grid.rows) * len(grid.columns)
    most = memory.pixels_at_once(x.device) * memory.BYTES_A_PIXEL // _BYTES_A_WINDOW
    images = max(1, (_WINDOWS_IN_CACHE if x.is_cpu else most) // (windows * channels))
    parts = []
    for first in range(0, len(x), images):
        own = 0, first, min(images, len(x) - first)
        valid = None if mask is None else maps.as_planes(mask.expand_as(x).narrow(*own))
        with checks.full_precision(x.detach().narrow(*own)) as precise:
            parts.append(_bound_planes(maps.as_planes(precise), valid, grid, channels, backend))
    return NoiseBounds(*map(torch.cat, zip(*parts, strict=True))) if parts[1:] else parts[0]


def _bound_planes(
    planes: Tensor, valid: Tensor | None, grid: jets.WindowGrid, channels: int, backend: str
) -> NoiseBounds:
    seen = jets.measure(planes, valid, grid, channels, backend)
    is_dwarfed = (seen.median_step > 0) & (_OUTLYING * seen.median_step < seen.span)
    seen = seen._replace(usable=seen.usable & ~is_dwarfed)
    known, level, start = inputs_of(seen)
    quantiles, grain = network(weights_of("bounds", planes.device), known, level, seen.usable)
    quantiles, step = (
        quantiles + start[..., None],
        seen.least_step.where(seen.usable, torch.inf),
    )
    shared = seen.features[..., jets.SHARED].clone()
    evidence = step.amin(1), seen.median_step, shared, seen.mean, seen.usable
    return NoiseBounds(quantiles, grain.exp(), *evidence)
