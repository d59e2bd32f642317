"""The noise of a series: what is left of each member when the others have predicted it.

That rest also holds whatever moves, and what only one member shows. Such things are mostly smooth,
so the law is fitted to the rest's finest detail, and then scaled by the share of the noise that is
coarser, as the cleanest tiles show it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import holes, stencil
from ...core.state import State
from ...core.transfer import to_device, to_host
from ...noise import law
from ...noise.maps import NoiseLaw, as_planes, fitted_profile
from ..review import fit_law, log_sigma
from . import motion
from .members import spread

_TILE, _MOST_TILES, _FEWEST_TILES, _MOST_VALUES = 8, 512, 64, 2**21
# A regression takes at most this many members, and has so many pixels for each.
_GROUP, _PIXELS_A_MEMBER = 64, 16
_MOST_RUNS, _MOST_READINGS = 3, 8000
# A reading holds signal if it is this much coarser than most, or this far above the law.
_COARSER, _FAR_ABOVE = 2.0, 2.2
# Two levels from n pixels each differ by less than this over the root of n.
_BY_CHANCE = 4.0
# A tile counts for no more than this many times the usual one.
_LOUD = 30.0
_STIFFNESS, _MOSTLY = 0.1, 0.6
# Members share their noise if farther ones leave this much more, up to where it levels off.
_MORE, _LEVEL, _FEWEST_FOR_STEPS = 1.3, 1.15, 32


class SeriesNoise(NamedTuple):
    """On the CPU."""

    law: NoiseLaw  #: for any one frame
    correlation: float  #: of the noise of neighbouring pixels
    step: int  #: members this far apart have independent noise
    unevenness: float  #: how much more some tiles hold than others, for their σ; 1 for pure noise
    moves: bool  #: whether the whole scene does
    unshared: Tensor  #: (C,): the share of the members with clear detail that no other one has

    @property
    def is_mostly_unshared(self) -> bool:
        return float(self.unshared.mean()) > _MOSTLY


class _Tiles(NamedTuple):
    values: Tensor  #: (members, n, rows, columns), with the holes filled
    valid: Tensor
    places: Tensor  #: (3, n), from −1 to 1


def _sample(series: State, members: Tensor, most: int = _MOST_TILES) -> _Tiles:
    """The same evenly spread tiles of some members, which are counted over frames and channels."""
    planes = as_planes(series.u.detach())
    depth, height, width = planes.shape[1:]
    rows = min(_TILE, height)
    columns = min(_TILE**2 // rows if rows > 1 else 2 * _TILE, width)
    grid = depth, height // rows, width // columns
    most = min(most, max(_FEWEST_TILES, _MOST_VALUES // _TILE**2 // len(members)))
    order = torch.randperm(
        math.prod(grid), generator=torch.Generator("cpu").manual_seed(0), device="cpu"
    )
    z, y, x = torch.unravel_index(order[:most].sort().values, grid)
    down, across = (torch.arange(n, device="cpu") for n in (rows, columns))
    index: tuple[Tensor, ...] = members[:, None, None, None], z[:, None, None]
    index += (rows * y[:, None] + down)[..., None], (columns * x[:, None] + across)[:, None]
    index = tuple(to_device(part, planes.device) for part in index)
    valid = None
    if series.mask is not None:
        mask, channels = series.mask.expand_as(series.u), series.u.shape[1]
        valid = mask[(index[0] // channels, index[0] % channels, *index[2 - mask.ndim :])]
    values, valid = to_host((planes[index], valid), planes.device)
    places = torch.stack([(2 * k + 1) / n - 1 for k, n in zip((z, y, x), grid, strict=True)])
    known = torch.ones_like(values, dtype=torch.bool) if valid is None else valid
    return _Tiles(holes.fill(values.double(), valid), known, places.double())


def _groups(frames: int, channels: int, along_time: bool, size: int, step: int) -> Tensor:
    """(G, m): the members of each regression. Every channel is in one, but not every frame."""
    length, others = (frames, channels) if along_time else (channels, frames)
    size = min(size, length // step)
    span = (size - 1) * step + 1
    count = math.ceil((length - step + 1) / span)
    if along_time:
        count, across = (
            min(count, math.ceil(_MOST_RUNS / channels)),
            torch.arange(others, device="cpu"),
        )
        starts = torch.linspace(0, length - span, count, device="cpu").long()
    else:
        starts = torch.linspace(0, length - span - step + 1, count, device="cpu").long()
        starts = (starts[:, None] + torch.arange(step, device="cpu")).flatten()
        across = spread(others, min(others, 2))
    along = (starts[:, None] + step * torch.arange(size, device="cpu"))[:, None]
    frame, channel = (along, across[:, None]) if along_time else (across[:, None], along)
    return (frame * channels + channel).flatten(0, 1)


def _unpredicted(tiles: Tensor) -> Tensor:
    """(G, m, n, rows, columns): each member less its regression on the others, scaled as noise."""
    centred = tiles - tiles.mean((3, 4), keepdim=True)
    # One cosmic ray would otherwise decide a member's whole regression.
    energy = centred.square().sum((3, 4))
    usual = energy.where(energy > 0, torch.nan).nanquantile(0.75, 2, keepdim=True).nan_to_num()
    weights = (_LOUD / stencil.ratio(energy, usual).amax(1, keepdim=True)).clamp_max(1)
    norms = (energy * weights).sum(2, keepdim=True).sqrt()
    centred = stencil.ratio(centred.flatten(2), norms)
    gram = (centred * weights.repeat_interleave(tiles[0, 0, 0].numel(), 2)) @ centred.mT
    gram.diagonal(dim1=1, dim2=2).add_(1e-13)
    precision = torch.linalg.inv(gram)
    own = precision.diagonal(dim1=1, dim2=2)[..., None]
    # The prediction brings the others' noise along, and it also fits some of the member's own.
    brought = (precision.square() / own / own.mT).sum(2, keepdim=True)
    fitted = (gram.shape[1] - 1) / max(1, int(centred.ne(0).any(1).sum(1).amax()))
    scale = norms / own / (brought * max(0.5, 1 - fitted) / (1 + fitted)).sqrt()
    return (scale * (precision @ centred)).reshape(tiles.shape)


def _finest(tiles: Tensor, valid: Tensor) -> Tensor:
    """Each tile's variance as its mixed differences show it; NaN if they do not."""
    for axis in (axis for axis in (-2, -1) if tiles.shape[axis] > 1):
        length = tiles.shape[axis] - 1
        tiles = tiles.diff(dim=axis) / math.sqrt(2)
        valid = valid.narrow(axis, 0, length) & valid.narrow(axis, 1, length)
    count = valid.sum((-2, -1))
    variance = (tiles.square_() * valid).sum((-2, -1)) / count
    return variance.where((variance > 0) & (4 * count >= math.prod(tiles.shape[-2:])), torch.nan)


def _independent_step(series: State, along_time: bool) -> int:
    """Bands that were resampled, and frames that were averaged, share noise with the next ones."""
    frames, channels = series.u.shape[:2]
    length = frames if along_time else channels
    if length < _FEWEST_FOR_STEPS:
        return 1
    steps, size = [1, 2, 4, 8], min(7, length // 8 - 1) | 1
    offsets = torch.arange(size, device="cpu") - size // 2
    offsets = torch.tensor(steps, device="cpu")[:, None, None] * offsets
    along = spread(length - 8 * (size - 1), 3)[:, None] + 4 * (size - 1) + offsets
    members = along * channels + channels // 2 if along_time else frames // 2 * channels + along
    tiles = _sample(series, members.flatten(), _FEWEST_TILES)
    values, valid = (t.unflatten(0, (-1, size)) for t in tiles[:2])
    finest = _finest(_unpredicted(values), valid)[:, size // 2].unflatten(0, (len(steps), -1))
    growth = (finest[1:] / finest[:-1]).nanmedian(2).values.nanmedian(1).values.tolist()
    for k in range(1, len(growth)):
        if growth[k - 1] > _MORE and growth[k] < _LEVEL:
            return steps[k]
    return 1


def _fit(
    variance: Tensor, brightness: Tensor, channel: Tensor, field: Tensor
) -> tuple[NoiseLaw, Tensor]:
    """A level for each channel with one profile for all, and its variance at the readings."""
    owner = torch.eye(int(channel.max()) + 1, dtype=torch.float64, device="cpu")[channel].T

    def by_channel(values: Tensor) -> Tensor:
        return stencil.ratio(owner @ values.nansum(1), owner @ values.isfinite().sum(1).double())

    readings, usable = variance.log() / 2, variance.isfinite()
    some = usable.flatten().nonzero()[:, 0]
    some = some[:: len(some) // _MOST_READINGS | 1]
    mean, terms = brightness.flatten()[some][None], field[:, some % field.shape[1]]
    profile = torch.zeros_like(readings)
    for _ in range(3):
        levels = by_channel((readings - profile).where(usable, torch.nan))[channel, None]
        target = (readings - levels + levels.mean()).flatten()[some][None]
        weights = usable.flatten()[some][None].double()
        level, parameters = fit_law(target, weights, mean, terms, 1, _STIFFNESS)
        shape = NoiseLaw(
            torch.ones_like(level), fitted_profile, parameters.expand(len(readings), 1, -1)
        )
        profile = log_sigma(shape, brightness, field)
        excess = (
            readings
            - profile
            - by_channel((readings - profile).where(usable, torch.nan))[channel, None]
        )
        is_high = excess > math.log(_FAR_ABOVE) / 2 + excess.nanmedian(1, keepdim=True).values
        usable = variance.isfinite() & ~is_high
    # A mean of logarithms falls short, most of all for sparse counts.
    power = by_channel((variance / (2 * profile).exp()).where(usable, torch.nan))
    found = NoiseLaw(power.sqrt()[None], fitted_profile, parameters.expand(1, len(power), -1))
    return found, power[channel, None] * (2 * profile).exp()


def _smoothed(levels: Tensor, pixels: Tensor) -> Tensor:
    """(1, C): a level gives way to its neighbours' as far as chance explains the difference."""
    around = torch.nn.functional.pad(levels, (4, 4), "replicate").unfold(1, 9, 1)
    alike = (around - levels[..., None]).abs() <= _BY_CHANCE * levels[..., None] / pixels.clamp_min(
        1
    ).sqrt()
    return (around * alike).sum(2) / alike.sum(2)


def _unshared(tiles: Tensor, rest: Tensor, finest: Tensor) -> Tensor:
    def coarse(x: Tensor) -> Tensor:
        quarters = torch.nn.functional.adaptive_avg_pool2d(
            x, (min(2, x.shape[-2]), min(2, x.shape[-1]))
        )
        return quarters.flatten(2).var(2).mean(1)

    noise = finest.nanmean(1) * 2 ** sum(n > 1 for n in tiles.shape[-2:]) / tiles[0, 0].numel()
    own, left = coarse(tiles) - noise, coarse(rest) - noise
    return ((own > 2 * noise) & (2 * left > own)).double()


def measure(series: State, along_time: bool) -> SeriesNoise | None:
    """For a (T, C, ...) series, from a bounded sample. None if that shows no noise at all."""
    frames, channels, *sizes = series.u.shape
    if (size := min(_GROUP, math.prod(sizes) // _PIXELS_A_MEMBER)) < 2:
        return None
    moves = along_time and motion.moves(series)
    step = 1 if moves else _independent_step(series, along_time)
    groups = _groups(frames, channels, along_time, size, step)
    tiles, valid, places = _sample(series, groups.flatten())
    rest = _unpredicted(tiles.unflatten(0, groups.shape)).flatten(0, 1)
    finest, whole = _finest(rest, valid), rest.flatten(2).var(2)
    finest = finest.where(tiles.flatten(2).var(2) > 0, torch.nan)  # padding and saturation
    coarseness = (whole / finest).where(valid.flatten(2).all(2), torch.nan)
    clean = finest.where(~(coarseness > _COARSER * coarseness.nanquantile(0.4)), torch.nan)
    if not along_time:  # a band that is coarse all over still needs a level
        clean = clean.where(
            8 * clean.isfinite().sum(1, keepdim=True) > finest.isfinite().sum(1, keepdim=True),
            finest,
        )
    if not clean.isfinite().any():
        return None
    channel, field = groups.flatten() % channels, law.field_basis(places)
    found, expected = _fit(clean, tiles.mean((2, 3)), channel, field)

    def pooled(values: Tensor) -> Tensor:
        shares = (values / expected).where(coarseness.isfinite(), torch.nan)
        return shares.unflatten(0, groups.shape).nanmean(1).flatten()

    quantiles = torch.tensor([0.25, 0.5, 0.8], dtype=torch.float64, device="cpu")
    low, middle, _ = (pooled(whole) / pooled(finest)).nanquantile(quantiles).nan_to_num(1).tolist()
    factor, axes = max(low, min(1, middle)), sum(n > 1 for n in tiles.shape[-2:])
    low, _, high = pooled(whole).nanquantile(quantiles).nan_to_num(1).tolist()
    level = (
        found.level
        if along_time
        else _smoothed(found.level, clean.isfinite().sum(1).median() * tiles[0, 0].numel())
    )
    level = (level * math.sqrt(factor)).reshape(1, channels, *(1,) * len(sizes))
    correlation = min(0.9, max(0, 1 - factor ** (-1 / max(1, axes))))
    unshared = torch.bincount(channel, _unshared(tiles, rest, finest)) / torch.bincount(channel)
    assert found.parameters is not None
    dtype = series.u.dtype
    found = NoiseLaw(level.to(dtype), found.profile, found.parameters.to(dtype))
    return SeriesNoise(found, correlation, step, high / low, moves, unshared)
