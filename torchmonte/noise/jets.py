"""Evidence of how coarse the noise is: Gaussian derivatives at several scales, in wide windows.

Noise is Gaussian and alike in all windows, and its energy stops growing beyond the size of its
grain. Stars are skewed, edges are sparse, and both show in the next slice or channel as well.
All that the network is told is unchanged when the data is scaled or shifted.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core import holes
from ..core.stored import Stored
from ..core.transfer import to_device
from ..kernels import registry
from .trials import NoiseTrial, draws

#: A window's side, and that of its middle, where the derivatives are taken.
SIDE, MIDDLE = 48, 16
_INNER = slice((SIDE - MIDDLE) // 2, (SIDE + MIDDLE) // 2)
MOST_WINDOWS = 144
_WIDTHS = 0.65, 1.0, 1.7, 2.9, 5.0
_POINTS = 16, 18, 21, 23, 24, 26, 29, 31  # both odd and even, as enlarging treats those unlike
_A_SCALE = 25
FEATURES = _A_SCALE * (len(_WIDTHS) + 1) + 6
#: The feature that is the correlation of fine detail with the next slice or channel.
SHARED = 2 * _A_SCALE - 1
# Relative to a window's range, a response below this is a rounding error.
_LEAST = 1e-6
# A window is blank if this share of its steps is 0.
_MOST_FLAT = 0.9
# A window needs this share of the valid pixels that the best one has.
_VALID_SHARE = 0.75
#: What a plane is compared with.
ALONE, NEXT_CHANNEL, NEXT_SLICE = 0, -1, 1


class Jets(NamedTuple):
    """The n windows of each of N planes."""

    features: Tensor  #: (N, n, FEATURES)
    level: Tensor  #: (N, n): the logarithm of a typical fine response, in the data's units
    lowest: Tensor  #: (N, n)
    mean: Tensor  #: (N, n), of its middle
    span: Tensor  #: (N, n): its range
    #: (N, n): the least difference between neighbours, as rounding leaves it, and the median one.
    least_step: Tensor
    median_step: Tensor
    usable: Tensor  #: (N, n): False for a window that is blank, or mostly holes


class WindowGrid(NamedTuple):
    """Where the middles of the windows start, along each axis."""

    slices: tuple[int, ...]
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    @staticmethod
    def over(shape: Sequence[int], most: int = MOST_WINDOWS) -> "WindowGrid | None":
        """For a (B, C, ...) batch; None if its planes are too small for a window."""
        depth, height, width = (1, *shape[2:])[-3:]
        if min(height, width) < MIDDLE:
            return None
        fit = (height // MIDDLE) * (width // MIDDLE)
        slices = max(1, min(depth - 1, max(4, most // fit)))
        share = most // slices
        down = min(height // MIDDLE, share, max(1, round(math.sqrt(share * height / width))))
        across = min(width // MIDDLE, share // down)
        spans = (slices, depth - 1, 1), (down, height, MIDDLE), (across, width, MIDDLE)
        return WindowGrid(
            *(
                tuple(max(0, ((2 * k + 1) * size // count - side) // 2) for k in range(count))
                for count, size, side in spans
            )
        )

    def places(self, shape: Sequence[int]) -> Tensor:
        """(3, n) on the CPU: the depth, row and column of each window, from −1 to 1."""
        axes = zip(self, (1, MIDDLE, MIDDLE), (1, *shape[2:])[-3:], strict=True)
        along = [(2 * np.array(starts) + side) / size - 1 for starts, side, size in axes]
        return torch.from_numpy(np.reshape(np.meshgrid(*along, indexing="ij"), (3, -1)))

    def windows(self, planes: Tensor, side: int = SIDE, onward: int = 0) -> Tensor:
        """(N, n, side, side) from (N, D, H, W), mirrored at the borders, or `onward` slices on."""
        index = to_device(
            torch.from_numpy(_indices(self, planes.shape[2:], side, onward)), planes.device
        )
        if isinstance(planes, Stored):
            values = planes.flat(index)
        else:
            values = planes.flatten(1).gather(1, index.expand(len(planes), -1))
        return values.unflatten(1, (-1, side, side))


@lru_cache(8)
def _indices(grid: WindowGrid, sizes: tuple[int, int], side: int, onward: int) -> NDArray:
    depth, *starts = (a.reshape(-1, 1) for a in np.meshgrid(*grid, indexing="ij"))
    spans = (start + np.arange(side) - (side - MIDDLE) // 2 for start in starts)
    rows, columns = (
        np.minimum(span % (2 * size), (-1 - span) % (2 * size))
        for span, size in zip(spans, sizes, strict=True)
    )
    flat = (((depth + onward) * sizes[0] + rows) * sizes[1])[:, :, None] + columns[:, None]
    return np.ravel(flat)


@cache
def _filters() -> NDArray:
    """(scales, 3 orders · points, SIDE), each of norm 1, so that white noise gives σ in all."""
    offsets = np.arange(SIDE) - np.array(_POINTS)[:, None]
    scales = []
    # The first three show the floor under coarse noise, which low orders would drown.
    for width, orders in (1.3, [0, 3, 5]), *((width, [0, 1, 2]) for width in _WIDTHS):
        root = np.exp(-((offsets / width) ** 2) / 4)[..., None]
        basis, triangle = np.linalg.qr(root * (offsets[..., None] / width) ** np.arange(6))
        filters = (root * basis * np.sign(triangle.diagonal(0, 1, 2))[:, None])[..., orders]
        scales.append((filters / np.linalg.norm(filters, axis=1, keepdims=True)).transpose(2, 0, 1))
    return np.array(scales).reshape(len(scales), -1, SIDE).round(12)  # no subnormal numbers


def _responses(windows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(N, n, scales, 3, 3, points) in units of each window's range; those units; the windows."""
    unit = windows - windows.amin((2, 3), keepdim=True)
    span = unit.amax((2, 3)).clamp_min(torch.finfo(windows.dtype).tiny)
    unit = unit.div_(span[..., None, None]).float()
    filters = to_device(torch.from_numpy(_filters()).float(), windows.device)
    across = (unit @ filters.flatten(0, 1).T).unflatten(3, (len(filters), -1))
    jets = torch.einsum("sir,nwrsj->nwsij", filters, across)
    jets = jets.unflatten(4, (3, -1)).unflatten(3, (3, -1)).transpose(4, 5).flatten(5)
    brightness = jets[:, :, :, 0, 0]
    brightness -= brightness.mean(-1, keepdim=True)
    return jets, span, unit


def measure(
    planes: Tensor, valid: Tensor | None, grid: WindowGrid, channels: int, backend: str = "auto"
) -> Jets:
    """The windows of (N, D, H, W) data, in which each run of `channels` planes is one image."""

    def windows(onward: int) -> tuple[Tensor, Tensor | None]:
        own = grid.windows(planes, onward=onward)
        if valid is None:
            return own, None
        mask = grid.windows(valid, onward=onward)
        filled = holes.fill(own.flatten(0, 1)[:, None], mask.flatten(0, 1)[:, None])
        return filled.reshape(own.shape), mask

    own, mask = windows(0)
    jets, span, unit = _responses(own)
    if planes.shape[1] > 1:
        kind, partner = NEXT_SLICE, _responses(windows(1)[0])[0]
    elif channels > 1:
        kind, partner = NEXT_CHANNEL, jets.unflatten(0, (-1, channels)).roll(1, 1).flatten(0, 1)
    else:
        kind, partner = ALONE, jets
    kernel = registry.find("window features", backend, jets, trial=_OF_WINDOWS)
    seen = jets, partner, unit, kind
    found = kernel.run(*seen, *_OF_WINDOWS.numbers) if kernel else _of_windows(*seen)
    features, level, least, median, usable = found
    if mask is not None:
        share = mask[..., _INNER, _INNER].mean((2, 3), dtype=level.dtype)
        usable &= share > _VALID_SHARE * share.amax(1, keepdim=True)
    mean, lowest = own[..., _INNER, _INNER].mean((2, 3)), own.amin((2, 3))
    sizes = span, least * span, median * span
    return Jets(features, level + span.log(), lowest, mean, *sizes, usable)


def _of_windows(jets: Tensor, partner: Tensor, unit: Tensor, kind: int) -> tuple[Tensor, ...]:
    """The features, the level, the least and the median step, and whether each window is usable."""
    features, level = _of_scales(jets, None if kind == ALONE else partner)
    middle = unit[..., _INNER, _INNER]
    steps = (middle[..., 1:, 1:] - middle[..., :-1, :-1]).abs().flatten(2)
    is_level = steps == 0
    least = steps.masked_fill(is_level, 1).amin(2)  # the step that the data was rounded to
    flat = is_level.mean(2, dtype=steps.dtype)
    more = [flat, (least.log() - level).clamp_min(-6), level, middle.mean((2, 3))]
    more += [torch.full_like(level, kind), torch.full_like(level, kind**2)]
    features = torch.cat([features, torch.stack(more, 2)], 2)
    return features, level, least, steps[..., ::3].median(2).values, flat < _MOST_FLAT


def _of_scales(jets: Tensor, partner: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each scale's energies, their sparsity and its shapes; and the level that they count from."""
    rms = torch.linalg.vector_norm(jets, dim=-1, keepdim=True) / len(_POINTS) + _LEAST
    z = jets / rms
    magnitude = z.abs()
    energy, sparsity = rms[..., 0].log(), magnitude.sqrt().mean(-1)
    level = (energy + 2 * (sparsity + 0.1).log())[:, :, 2, 1:, 1:].mean((2, 3))
    tables = torch.stack([energy - level[..., None, None, None], sparsity], 3)
    # Rows and columns are alike, so each pair of entries is put in order.
    tables = torch.maximum(tables, tables.mT).triu() + torch.minimum(tables, tables.mT).tril(-1)
    z00, z01, z02, z10, z11, _, z20, _, _ = z.flatten(3, 4).unbind(3)
    curvature, saddle = z20 + z02, z20 * z02
    shapes = [
        curvature * curvature.abs(),
        curvature * saddle,  # of round peaks
        curvature * z11.square(),
        z00 * magnitude[:, :, :, 2, 2],  # noise that grows with the signal
        z00 * curvature,
        z10 * z01,
    ]
    shape = torch.stack(shapes, 3).mean(-1)
    shape[..., -1].abs_()
    if partner is None:
        shared = torch.zeros_like(shape[..., :1])
    else:
        shared = torch.cosine_similarity(z, partner, -1, _LEAST).flatten(3)[..., 2::2].mean(3, True)
    return torch.cat([tables.flatten(3), shape.asinh(), shared], 3).flatten(2), level


def _example_windows(dtype: torch.dtype) -> tuple:
    jets, other = draws(dtype, 2, 1, 2, len(_WIDTHS) + 1, 3, 3, len(_POINTS) ** 2)
    return jets, jets + other, draws(dtype, 1, 2, SIDE, SIDE).sin().relu(), NEXT_CHANNEL


_OF_WINDOWS = NoiseTrial(_of_windows, _example_windows, ((_LEAST, _MOST_FLAT),))
