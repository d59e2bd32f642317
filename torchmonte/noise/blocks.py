"""Evidence of the noise: the spectrum and the shape of evenly spread 8×8 blocks.

Each block comes with the 16×16 pixels around it, binned to 8×8, which show coarser noise. All that
the network is told is unchanged when the data is scaled or shifted. No shape depends on the data.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import holes, stencil
from ..core.stored import Stored
from ..core.transfer import CPU, is_remote, uploaded
from ..kernels import registry
from ..kernels.shapes import BLOCKS_AT_ONCE
from ..kernels.tracing import is_exporting
from .trials import NoiseTrial, draws, ramps

SIDE = 8
#: More blocks or slices than this, to a channel, add time but little accuracy.
MOST_BLOCKS, MOST_SLICES = 2600, 16
FEATURES = 29
_STORED_AT_ONCE = 8  # channels
# Where some of the features stand.
_FINEST, _SLOPE, _RANGE, _BETWEEN, _SKEW = 2, 21, 23, 25, 28
# Relative to a block's range, an energy below this is taken as this.
_LEAST_ENERGY = 1e-7
# Resampling leaves ringing in a blank background: blocks this much fainter than their surroundings,
# and this much fainter than the subject.
_FADING, _FAINT = 6.0, 30.0
# A block this much fainter than the loudest noise holds only rounding errors.
_ROUNDING = 1e6
# A block holds hot pixels if it is spiky, and this much louder than the grainy blocks, which must
# be at least this share of all. The network copes with fewer hot blocks than this share.
_HOT, _GRAINY_SHARE, _HOT_SHARE = 6.0, 0.03, 0.25
# The range of a block of white noise, in σ. Its slope and its finest band are far above these.
_RANGE_OF_NOISE, _STEADY, _GRAINY = 5.0, 0.7, 0.1
# Among holes, a block needs this share of the valid pixels that the best one has.
_VALID_SHARE = 0.75


class Blocks(NamedTuple):
    """The blocks of N one-channel images. Each has n of them, at the same places."""

    features: Tensor  #: (N, FEATURES, n)
    level: Tensor  #: (N, n): log σ, if all but the block's shading were white noise
    mean: Tensor  #: (N, n)
    usable: Tensor  #: (N, n): 1, or 0 for a block that cannot show the noise
    places: Tensor  #: (3, n): depth, row and column, each from −1 to 1; on the CPU if they are kept
    independent: float | Tensor  #: the share of a block that no other block covers

    # Not properties, which torch 2.9 cannot trace on a named tuple.
    def skew(self) -> Tensor:
        return self.features[:, _SKEW].sinh()

    def between(self) -> Tensor:
        """The share of a block's pixels that lie strictly between its extremes."""
        return (self.features[:, _BETWEEN] + 3) / 4


class Outline(NamedTuple):
    """A block's values. All but the first two are in units of its range."""

    mean: Tensor
    range: Tensor
    between: Tensor  #: the share of its pixels that lie strictly between its extremes
    above_lowest: Tensor  #: the mean's height above the least value
    third_moment: Tensor
    slope: Tensor  #: the mean magnitude of first differences
    twist: Tensor  #: the mean magnitude of mixed second differences


def _matrices(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From pixels to cosine coefficients; from their squares to the fine and the coarse bands."""
    k = torch.arange(SIDE, dtype=like.dtype, device=like.device)
    cosines = torch.cos(math.pi / SIDE * k[:, None] * (k + 0.5))
    # A ramp of shading would leak into every odd cosine; this keeps it to the first.
    ramp = k - k.mean()
    cosines = cosines - (k > 1)[:, None] * (cosines @ ramp / (ramp @ ramp))[:, None] * ramp
    cosines = cosines / cosines.square().sum(1, keepdim=True).sqrt()
    basis = (cosines[:, None, :, None] * cosines[None, :, None, :]).flatten(0, 1).flatten(1)
    # A fine band is a pair of groups of cosines. A coarse one goes by the sum of the frequencies.
    group, order = (k > 0).to(k) + (k > 2) + (k > 4), (k[:, None] + k).flatten()
    fine = (4 * group[:, None] + group).flatten() - 1
    coarse = order.clamp_max(4) - 1 + (order > 5) + (order > 8)

    def means(band: Tensor, count: int) -> Tensor:
        member = (band == torch.arange(count, device=like.device)[:, None]).to(k)
        return member / member.sum(1, keepdim=True)

    return basis, means(fine, 15), means(coarse, 6)


@cache
def _cpu_matrices(dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    return _matrices(torch.empty(0, dtype=dtype, device="cpu"))


def describe(planes: Tensor, stride: int, basis: Tensor, bands: Tensor) -> Tensor:
    """(N, 7 + bands, n), for (N, D, H, W) planes: each block's `Outline`, then its energies."""
    return _describe(
        planes.unfold(2, SIDE, stride).unfold(3, SIDE, stride).flatten(1, 3), basis, bands
    )


def _describe(blocks: Tensor, basis: Tensor, bands: Tensor) -> Tensor:
    lowest, highest = blocks.amin((2, 3), keepdim=True), blocks.amax((2, 3), keepdim=True)
    between = torch.minimum(blocks - lowest, highest - blocks).sign()
    unit = stencil.ratio(blocks - lowest, highest - lowest)
    height = unit.mean((2, 3), keepdim=True)
    down, across = unit.diff(dim=2), unit.diff(dim=3)
    fields = [
        lowest + height * (highest - lowest),
        highest - lowest,
        between,
        height,
        (unit - height) ** 3,
        (down.abs().mT + across.abs()) / 2,
        down.diff(dim=3).abs(),
    ]
    energies = ((unit - height).flatten(2) @ basis.T).square() @ bands.T
    return torch.cat([torch.stack([field.mean((2, 3)) for field in fields], 1), energies.mT], 1)


def _mirrored(x: Tensor, axis: int) -> Tensor:
    """`x`, reflected as often as it takes to hold a block with its surroundings."""
    while x.shape[axis] < 2 * SIDE:
        x = torch.cat([x, x.flip(axis)], axis)
    return x


def _folded(x: Tensor) -> Tensor:
    """A strip too thin for a block, whose mirror images would hide its noise, as a wider one.

    Each row becomes a band of its own, because the rows may differ by far more than the noise.
    """
    (height, width), band = x.shape[2:], 2 * SIDE
    if min(height, width) >= SIDE or max(height, width) < SIDE * band:
        return x
    if height > width:
        return _folded(x.mT).mT
    return x[..., : width // band * band].unflatten(3, (-1, band)).mT.flatten(2, 3)


def _without_gaps(planes: Tensor, stride: int) -> tuple[Tensor, int]:
    """Planes less the pixels between the blocks' surroundings, and the blocks' stride in them."""
    if stride <= 2 * SIDE:
        return planes, stride
    windows = planes.unfold(2, 2 * SIDE, stride).unfold(3, 2 * SIDE, stride)
    return windows.transpose(3, 4).flatten(4, 5).flatten(2, 3), 2 * SIDE


def _layout(
    sizes: tuple[int, ...], centres: tuple[range, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The blocks' places, and along how many axes, less 1, each lies on JPEG's own grid."""
    depth, down, across = (
        torch.arange(r.start, r.stop, r.step, dtype=dtype, device=device) for r in centres
    )
    grid = torch.stack(torch.meshgrid(depth + 0.5, down, across, indexing="ij")).flatten(1)
    places = [(2 * along / size - 1).clamp_max(1) for along, size in zip(grid, sizes, strict=True)]
    return torch.stack(places), ((grid[1:] + SIDE // 2) % SIDE == 0).to(dtype).sum(0) - 1


_kept_layout = lru_cache(8)(_layout)


def _stride(slices: int, rows: int, columns: int) -> int:
    stride = 2 * max(2, math.ceil(math.sqrt(slices * rows * columns / MOST_BLOCKS) / 2 - 0.1))
    return stride + 2 * (stride % SIDE == 0)  # blocks on JPEG's own grid would see no seams


class _BlockSample(NamedTuple):
    planes: Tensor  #: the blocks with their surroundings, and with the holes filled
    valid: Tensor | None
    step: int  #: from block to block in these
    sizes: Sequence[int]  #: of the whole planes
    used: Sequence[int]  #: the rows and columns that the blocks are spread over
    stride: int  #: from block to block in those


def _sample(x: Tensor, valid: Tensor | None, slices: slice) -> _BlockSample:
    if isinstance(x, Stored):
        rows, columns = (size // 2 * 2 for size in x.shape[2:])
        stride = _stride(len(range(x.shape[1])[slices]), rows, columns)
        if stride > 2 * SIDE and min(rows, columns) >= 2 * SIDE:
            through, down, across = (torch.arange(n, device="cpu") for n in x.shape[1:])
            down, across = (
                along[:size].unfold(0, 2 * SIDE, stride).flatten()
                for along, size in ((down, rows), (across, columns))
            )
            index = torch.arange(len(x), device="cpu")[:, None, None, None]
            places = index, through[slices, None, None], down[:, None], across
            mask: Any = valid
            planes = (x if mask is None else x.filled(mask)).at(places)
            known = None if mask is None else mask.at(places)
            return _BlockSample(planes, known, 2 * SIDE, x.shape[2:], (rows, columns), stride)
    valid = None if valid is None else valid[:, slices]
    folded = _folded(holes.fill(x[:, slices], valid))
    planes = _mirrored(_mirrored(folded, 2), 3)
    rows, columns = planes.shape[2] // 2 * 2, planes.shape[3] // 2 * 2
    stride = _stride(planes.shape[1], rows, columns)
    if valid is not None:
        valid = _mirrored(_mirrored(_folded(valid), 2), 3)
        valid = _without_gaps(valid[..., :rows, :columns], stride)[0]
    planes, step = _without_gaps(planes[..., :rows, :columns], stride)
    return _BlockSample(planes, valid, step, folded.shape[2:], (rows, columns), stride)


def measure(x: Tensor, valid: Tensor | None, backend: str) -> Blocks:
    """The blocks of (N, D, H, W) data. It reads only them, or with holes only their slices."""
    is_open = any(isinstance(size, torch.SymInt) for size in x.shape[2:])
    if is_open and is_exporting() and valid is None:
        return _measure_at_any_size(x)
    if isinstance(x, Stored) and len(x) > _STORED_AT_ONCE:
        spans = (
            (0, k, min(_STORED_AT_ONCE, len(x) - k)) for k in range(0, len(x), _STORED_AT_ONCE)
        )
        each = [
            measure(x.narrow(*s), valid if valid is None else valid.narrow(*s), backend)
            for s in spans
        ]
        features, level, mean, usable = (torch.cat([own[k] for own in each]) for k in range(4))  # type: ignore[misc]
        return each[0]._replace(features=features, level=level, mean=mean, usable=usable)
    depth, skip = x.shape[1], math.ceil(x.shape[1] / MOST_SLICES)
    sample = _sample(x, valid, slice(skip // 2, None, skip))
    planes, valid, step, (height, width), (rows, columns), stride = sample
    inner = ..., slice(SIDE // 2, -SIDE // 2), slice(SIDE // 2, -SIDE // 2)
    binned = planes[..., ::2, :] + planes[..., 1::2, :]
    binned = (binned[..., ::2] + binned[..., 1::2]) / 4

    kernel = registry.find("blocks", backend, planes, trial=_OF_BLOCKS)
    finish = registry.find("block features", backend, planes, trial=_OF_FEATURES)
    run, is_kept = kernel.run if kernel else describe, kernel or is_remote(planes)
    basis, *bands = uploaded(_cpu_matrices(x.dtype), x) if is_kept else _matrices(planes)
    fine, coarse = (
        run(planes[inner], step, basis, bands[0]),
        run(binned, step // 2, basis, bands[1]),
    )
    # In double precision, rounding that depends on the batch or the threads does not show.
    # ONNX runtimes lack some functions in it.
    precise = torch.float64 if x.is_cpu and not is_exporting() else x.dtype
    in_plane = (range(SIDE, size - SIDE + 1, stride) for size in (rows, columns))
    centres = range(skip // 2, depth, skip), *in_plane
    layout = partial(_kept_layout if is_kept else _layout, (depth, height, width), centres, precise)
    places, on_grid = layout(CPU if is_kept else x.device)
    (on_grid,) = uploaded([on_grid], x) if is_kept else (on_grid,)
    if finish:
        features = finish.run(fine, coarse, on_grid, _LEAST_ENERGY)
    else:
        features = features_of(fine.to(precise), coarse.to(precise), on_grid)
    mean, span, wider_span = (t.to(precise) for t in (fine[:, 0], fine[:, 1], coarse[:, 1]))
    evidence = _evidence(features, span, wider_span)
    ranks = registry.find("block levels", backend, planes, trial=_OF_LEVELS)
    if ranks and mean.shape[1] <= BLOCKS_AT_ONCE:
        level, usable = ranks.run(evidence, _LIMITS)
    else:
        level, usable = _level_and_use(evidence)
    if valid is not None:  # a filled pixel adds next to no noise
        share = F.avg_pool2d(valid[inner].to(level), SIDE, step).flatten(1)
        usable = usable * (share > _VALID_SHARE * share.amax(1, keepdim=True))
        level = level - share.clamp_min(0.1).log() / 2
    return Blocks(features, level, mean, usable, places, min(1.0, (stride / SIDE) ** 2))


def _measure_at_any_size(x: Tensor) -> Blocks:
    """`measure` for an exported graph: the stride is a tensor, and the blocks are gathered.

    Sides must be 16 or more.
    """
    (_, depth, height, width), device = x.shape, x.device
    skip = math.ceil(depth / MOST_SLICES)
    slices = torch.arange(skip // 2, depth, skip, device=device)
    sizes = torch.stack([slices.new_ones(()) * size for size in (depth, height, width)])
    even = sizes[1:] // 2 * 2
    area = (len(slices) * even[0] * even[1]).to(x.dtype)
    stride = 2 * ((area / MOST_BLOCKS).sqrt() / 2 - 0.1).ceil().long().clamp_min(2)
    stride = stride + 2 * (stride % SIDE == 0)
    down, across = (even - 2 * SIDE).clamp_min(0) // stride + 1
    count = (len(slices) * down * across).item()
    torch._check(count >= 1)
    index, span = torch.arange(count, device=device), torch.arange(2 * SIDE, device=device)
    corners = (
        slices[index // (down * across)],
        index // across % down * stride,
        index % across * stride,
    )
    z, rows, columns = (corner[:, None, None] for corner in corners)
    around = x[:, z, rows + span[:, None], columns + span]
    inner = slice(SIDE // 2, SIDE + SIDE // 2)
    binned = around.unflatten(3, (SIDE, 2)).unflatten(2, (SIDE, 2)).mean((3, 5))
    basis, *bands = _matrices(x)
    fine, coarse = (
        _describe(around[..., inner, inner], basis, bands[0]),
        _describe(binned, basis, bands[1]),
    )
    centres = torch.stack(
        [c.to(x.dtype) + k for c, k in zip(corners, (0.5, SIDE, SIDE), strict=True)]
    )
    on_grid = ((centres[1:] + SIDE // 2) % SIDE == 0).to(x.dtype).sum(0) - 1
    features = features_of(fine, coarse, on_grid)
    level, usable = _level_and_use(_evidence(features, fine[:, 1], coarse[:, 1]))
    places, independent = 2 * centres / sizes[:, None] - 1, ((stride / SIDE) ** 2).clamp_max(1)
    return Blocks(features, level, fine[:, 0], usable, places, independent)


def features_of(fine: Tensor, coarse: Tensor, on_grid: Tensor) -> Tensor:
    """Half the logarithms of 24 energies over that of the detail, and five numbers of shape."""
    fields = len(Outline._fields)
    block, around = Outline(*fine[:, :fields].unbind(1)), Outline(*coarse[:, :fields].unbind(1))
    zoom = stencil.ratio(around.range, block.range)
    # Bands as a 4×4 table; the constant takes the place of the mean, which is left out.
    table = F.pad(fine[:, fields:], (0, 0, 1, 0)).unflatten(1, (4, 4)) + _LEAST_ENERGY
    detail = table[:, 2:].mean((1, 2)) / 2 + table[:, :2, 2:].mean((1, 2)) / 4 + table[:, 1, 1] / 4
    variance = detail + (table[:, 0, 1] + table[:, 1, 0]) / 32
    pairs = [(table[:, i, j], table[:, j, i]) for i in range(4) for j in range(i + 1, 4)]
    energies = [
        *(table[:, i, i] for i in (1, 2, 3)),
        *(extreme(a, b) for a, b in pairs for extreme in (torch.minimum, torch.maximum)),
        *(4 * zoom.clamp_max(1e3).square()[:, None] * coarse[:, fields:]).unbind(1),
        block.slope.square(),
        block.twist.square() / 2,
        torch.full_like(detail, 1 / 25),  # the range, which is 5 σ for white noise
    ]
    spectrum = ((torch.stack(energies, 1) + _LEAST_ENERGY) / detail[:, None]).log() / 2
    skew = (block.third_moment / variance**1.5).asinh()
    shape = [
        on_grid.expand_as(skew),
        4 * block.between - 3,
        2 * (block.between > 0.96).to(skew) - 1,
    ]
    return torch.cat([spectrum, torch.stack([*shape, 8 * block.above_lowest - 4, skew], 1)], 1)


def _evidence(features: Tensor, span: Tensor, wider_span: Tensor) -> tuple[Tensor, ...]:
    return features[:, _FINEST], features[:, _SLOPE], features[:, _RANGE], span, wider_span


def _level_and_use(evidence: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    finest, slope, relative_range, span, wider_span = evidence
    varies = span > 0
    level = torch.where(varies, span, 1).log() - relative_range - math.log(_RANGE_OF_NOISE)
    steady = varies & (slope > math.log(_STEADY))  # unlike a block with a spike in it
    grainy = steady & (finest > math.log(_GRAINY))  # unlike one with a star

    def loud(among: Tensor) -> Tensor:
        levels, count = torch.where(among, level, -math.inf), level.shape[1]
        if isinstance(count, torch.SymInt):
            last = among.new_ones(1, dtype=torch.long) * count - 1
            return levels.sort(1, descending=True).values[:, last.minimum(1 + (last + 1) // 100)]
        return levels.topk(min(count, 2 + count // 100)).values[:, -1:]

    ringing = (wider_span > _FADING * span) & (level < loud(steady) - math.log(_FAINT))
    count = grainy.sum(1, keepdim=True)
    typical = (level * grainy).sum(1, keepdim=True) / count.clamp_min(1)
    hot = ~steady & (level > typical + math.log(_HOT)) & (count > _GRAINY_SHARE * level.shape[1])
    hot = hot & (hot.sum(1, keepdim=True) > _HOT_SHARE * level.shape[1])
    usable = varies & ~ringing & ~hot & (level > loud(grainy) - math.log(_ROUNDING))
    return level, usable.to(level.dtype)


def _example_planes(dtype: torch.dtype, bands: int = 1) -> tuple:
    matrices = _cpu_matrices(dtype)
    return ramps(dtype), 6, matrices[0], matrices[bands]


def _example_blocks(dtype: torch.dtype) -> tuple:
    fine, coarse = (describe(*_example_planes(dtype, bands)) for bands in (1, 2))
    return fine, coarse, draws(dtype, fine.shape[2])


def _example_evidence(dtype: torch.dtype) -> tuple:
    """So scattered that each reason to leave a block out applies to some."""
    finest, slope, relative_range, *spans = draws(dtype, 5, 2, 300)
    slope = slope - 0.5
    spans = [(6 * span - 4 * slope.sign()).exp() for span in spans]
    return ((2 * finest, slope, relative_range, *spans),)


_LIMITS = (
    *map(math.log, (_RANGE_OF_NOISE, _STEADY, _GRAINY)),
    *(_FADING, math.log(_FAINT)),
    *(math.log(_HOT), _GRAINY_SHARE, _HOT_SHARE),
    math.log(_ROUNDING),
)
_OF_BLOCKS = NoiseTrial(describe, _example_planes)
_OF_FEATURES = NoiseTrial(features_of, _example_blocks, (_LEAST_ENERGY,))
_OF_LEVELS = NoiseTrial(_level_and_use, _example_evidence, (_LIMITS,))
