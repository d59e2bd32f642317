"""A series is denoised block by block: jointly, and another way wherever that is better."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from ...core import holes, progress, stencil
from ...core.pieces import Window
from ...core.state import State
from ...layer.slicing import all_channels, per_channel
from .. import units
from ..run import run
from . import blend, planes, rare
from .choice import Way, better_way
from .components import find_components
from .plan import MANY_FRAMES, SeriesPlan, wants_all_channels

_MOST_MEMBERS, MOST_VALUES = 256, 2**23
# Below this share of the typical σ, there is no noise but rounding.
_LEAST_SIGMA = 1e-7
# Padding is what no member changes, in a square that reaches this far.
_PADDING = 3
# Brightness is kept over a few bins of this side, and so many members.
_BIN, _BINS, _MEMBERS = 8, 2.0, 6.0


class Layer:
    """The layer, called on members in units of `scale` just as it would be on one of them."""

    def __init__(self, plan: SeriesPlan, layer: nn.Module, like: State, scale: float) -> None:
        sample, self._layer, self._like, self.steps = plan.sample, layer, like, 0
        image = sample.images[plan.typical]
        transform = all_channels if plan.width > 1 else per_channel
        self._image = image._replace(unit=image.unit / scale, transform=transform, pass_sigma=True)
        choices = replace(sample.choices, noise=None, strength=1.0, despike=False)
        self._plan = sample._replace(choices=choices, dtypes=(like.u.dtype,) * 2, law=None)
        self.scale, self._stacks = scale, like.u.ndim == 4 and not wants_all_channels(layer)

    @property
    def ways(self) -> list[Way]:
        return [self.one_by_one, self.as_volume] if self._stacks else [self.one_by_one]

    def _call(self, x: Tensor, sigma: Tensor, valid: Tensor | None, **fields: object) -> Tensor:
        plan = self._plan._replace(images=(self._image,) * len(x), report=not self.steps)
        output = run(
            plan, self._layer, self._like.replaced(u=x, u0=x, sigma=sigma, mask=valid, **fields)
        )
        self.steps = self.steps if output.steps is None else int(output.steps.max())
        return output.image

    def one_by_one(self, x: Tensor, sigma: Tensor, valid: Tensor | None) -> Tensor:
        return self._call(x, sigma, valid)

    def as_volume(self, x: Tensor, sigma: Tensor, valid: Tensor | None) -> Tensor:
        def stacked(t: Tensor) -> Tensor:
            return t.expand_as(x).transpose(0, 1)[None]

        volume = stacked(x), stacked(sigma), None if valid is None else stacked(valid)
        spacing = self._like.spacing and (min(self._like.spacing), *self._like.spacing)
        return self._call(*volume, spacing=spacing)[0].transpose(0, 1)


def denoise_jointly(plan: SeriesPlan, layer: nn.Module, series: State) -> tuple[Tensor, int]:
    """The result for a (T, C, ...) series with its σ, and the layer's steps."""
    x = series.u
    if (scale := typical_of(units.sample_of(series.sigma.detach().reshape(1, -1)))) == 0:
        return x.clone(), 0
    denoiser, step, axis = Layer(plan, layer, series, scale), plan.step, int(not plan.along_time)

    def block(part: State, window: Window) -> Tensor:
        return change_of(plan, denoiser, part.mapped(partial(_at, window, part.u)))

    result = x.clone()
    for first in progress.steps(range(step)):
        index = (*[slice(None)] * axis, slice(first, None, step))
        part = series.mapped(partial(_at, index, x))
        result[index] += planes.in_faded_blocks(
            partial(block, part), part.u, sides_of(plan, part.u.shape)
        )
    return result, denoiser.steps


def typical_of(sigma: Tensor) -> float:
    """Of a sample. It is the unit in which the blocks are worked out."""
    return float(sigma.where(sigma > 0, torch.nan).nanmedian().nan_to_num(0))


def change_of(plan: SeriesPlan, denoiser: Layer, block: State) -> Tensor:
    """What is to be added to a (T, C, ...) block. Nothing else of the series is read."""
    frames, channels = block.u.shape[:2]
    own = block.mapped(lambda t: t.unflatten(1, (-1, plan.width)).transpose(0, 1).flatten(0, 1))
    is_time = plan.along_time and (frames >= MANY_FRAMES or channels == plan.width)
    change = _change(own, denoiser.scale, denoiser.ways, plan.correlation, is_time)
    return change.unflatten(0, (-1, frames)).transpose(0, 1).flatten(1, 2)


def _at(window: Window, like: Tensor, x: Tensor) -> Tensor:
    return x.expand_as(like)[window]


def sides_of(plan: SeriesPlan, shape: Sequence[int]) -> list[int]:
    frames, channels, *sizes = shape
    across = plan.width
    if plan.mixes:
        across = min(channels, _MOST_MEMBERS // min(frames, MANY_FRAMES))
    along = min(frames, _MOST_MEMBERS * plan.width // across)
    room, sides = MOST_VALUES / (along * across), list(sizes)
    for done, axis in enumerate(sorted(range(len(sizes)), key=sizes.__getitem__)):
        sides[axis] = min(sizes[axis], max(32, math.ceil(room ** (1 / (len(sizes) - done)))))
        room /= sides[axis]
    return [along, across, *sides]


def _change(
    block: State, scale: float, ways: list[Way], correlation: float, is_time: bool
) -> Tensor:
    """What is to be added to (M, c, ...) members."""
    x, sigma, valid = block.u / scale, block.sigma / scale, _valid(block)
    sigma, shared = sigma.where(sigma > _LEAST_SIGMA, 0), None
    if valid is not None:
        shared = valid.any(0, keepdim=True)
        if not shared.any():
            return torch.zeros_like(x)
        x, sigma = _filled(x, sigma, valid, shared, correlation), sigma * valid
    found = find_components(x, sigma, valid, correlation)
    jointly = partial(found.denoised, lambda u, level: ways[0](u, level, shared), sigma=sigma)
    probe = blend.probe_like(x, correlation)
    joint = blend.tried(jointly, x, sigma, probe)
    result, rank = joint.image, found.basis.shape[1]
    if (way := better_way(joint, ways, x, sigma, valid, probe, rank)) is not None:
        other = blend.tried(lambda u: way(u, sigma, valid), x, sigma, probe)
        result = blend.blended(joint, other, x, sigma)
        is_time &= way is not ways[0] or 2 * rank < len(x)
    result = rare.given_back(result, x, sigma, is_time)
    change = (result - x).where(sigma > 0, 0)
    return (change - _drift(change / found.scale) * found.scale).where(sigma > 0, 0) * scale


def _drift(change: Tensor) -> Tensor:
    """A wide mean of the change. Sparse counts raise their own σ, and so would lose light."""
    cells = planes.blurred(planes.binned(change, _BIN), _BINS, range(2, change.ndim))
    return planes.enlarged(planes.blurred(cells, _MEMBERS, [0]), _BIN, change)


def _valid(block: State) -> Tensor | None:
    """Without holes and padding."""
    x = block.u.detach()
    valid = None if block.mask is None or block.mask.all() else block.mask
    low, high = holes.extremes(x, valid, (0,))
    is_padding = planes.grown(~planes.grown(high > low, _PADDING), _PADDING)
    if is_padding.any():
        valid = ~is_padding.expand_as(x) if valid is None else valid & ~is_padding
    return valid


def _filled(x: Tensor, sigma: Tensor, valid: Tensor, shared: Tensor, correlation: float) -> Tensor:
    """Where only some members have a hole, the others say what it would hold."""
    space, x = stencil.axes(x), x.where(valid, 0)
    if (valid == shared).all():
        return x
    offset = stencil.ratio(x.sum(space, keepdim=True), valid.sum(space, keepdim=True).to(x))
    picture = stencil.ratio(((x - offset) * valid).sum(0), valid.sum(0).to(x))
    x = x.where(valid, offset + picture)
    for _ in range(3):
        found = find_components(x, sigma, shared.expand_as(x), correlation)
        x = x.where(valid, found.projected(found.projected(x).where(~valid, x)))
    return x
