"""The steps of `LearnedVolumeMean` in kernels, one slice after another.

Each layer and each step keeps only the slices that those after it have yet to read. Memory
therefore does not grow with the depth, and no slice is computed twice, as the overlap of tiles is.
Within a halo, each layer and step computes no more than those after it will read.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core import progress
from ..core.pieces import Piece, Wanted, Window
from ..core.state import State
from ..kernels import registry
from ..kernels.registry import Kernel
from ..kernels.schemes import Convolution
from . import walls
from .mean import IN_VOLUME, padded_to_even
from .network import convolve
from .volume_network import SLICES_SEEN, VolumeGuide, VolumeLevel, rises

#: Smaller slices are faster many at a time.
LEAST_PIXELS = 96 * 96


class _Stage:
    """Slices that are computed in order, and dropped once every reader has passed them."""

    def __init__(self, compute: Callable[[int], Any], depth: int, *sources: "_Reader") -> None:
        self.compute, self.depth, self.sources = compute, depth, sources
        self.next = depth  #: the slice that is computed next
        self.held: dict[int, Any] = {}
        #: For each reader. Listing the readers would make a cycle, which keeps the volume alive.
        self.needed_from: list[int] = []

    def start_at(self, z: int) -> None:
        if max(z, 0) < self.next:
            self.next = max(z, 0)
            for source in self.sources:
                source.start_at(self.next)


class _Reader:
    """For one z after another, a stage's slices at rising offsets from it; None beyond the ends."""

    def __init__(self, stage: _Stage, *offsets: int) -> None:
        self.stage, self.offsets, self.place = stage, offsets or (0,), len(stage.needed_from)
        stage.needed_from.append(0)

    def start_at(self, z: int) -> None:
        self.stage.needed_from[self.place] = z + self.offsets[0]
        self.stage.start_at(z + self.offsets[0])

    def window(self, z: int) -> list[Any]:
        stage = self.stage
        while stage.next <= min(z + self.offsets[-1], stage.depth - 1):
            stage.held[stage.next] = stage.compute(stage.next)
            stage.next += 1
        found = [stage.held.get(z + offset) for offset in self.offsets]
        stage.needed_from[self.place] = z + 1 + self.offsets[0]
        stage.held = {k: x for k, x in stage.held.items() if k >= min(stage.needed_from)}
        return found

    def __call__(self, z: int) -> Any:
        return self.window(z)[0]


def _mapped(change: Callable[..., Any], *sources: _Stage) -> _Stage:
    readers = list(map(_Reader, sources))
    return _Stage(lambda z: change(*(read(z) for read in readers)), sources[0].depth, *readers)


def _convolved(kernel: Kernel, across: Any, conv: Any, source: _Stage) -> _Stage:
    near = _Reader(source, -across.dilation[0], 0, across.dilation[0])

    def compute(z: int) -> Tensor:
        x = convolve(kernel, Convolution.ACROSS, across, near.window(z))
        return convolve(kernel, Convolution.RESIDUAL, conv, x)

    return _Stage(compute, source.depth, near)


def _with_coarser(kernel: Kernel, coarser: Any, source: _Stage) -> _Stage:
    down, level, up = coarser
    halved = _mapped(partial(convolve, kernel, Convolution.HALVE, down), source)
    # The slice is overwritten, but only after the coarser levels have read it.
    doubled = partial(convolve, kernel, Convolution.DOUBLE, up)
    return _mapped(doubled, _through(kernel, level, halved), source)


def _through(kernel: Kernel, level: VolumeLevel, stage: _Stage, blocks: Window = ()) -> _Stage:
    """After the coarser levels, it goes on with only these `blocks`."""
    for across, conv in zip(level.across, level.before, strict=False):
        stage = _convolved(kernel, across, conv, stage)
    if level.coarser is not None:
        stage = _with_coarser(kernel, level.coarser, stage)
    if blocks:
        stage = _mapped(lambda x: x[(slice(None), *blocks)].contiguous(), stage)
    for across, conv in zip(level.across[len(level.before) :], level.after, strict=True):
        stage = _convolved(kernel, across, conv, stage)
    return stage


class _Stream:
    """The stages of one volume's run. Its slices are (1, 1, H, W) images."""

    def __init__(self, guide: VolumeGuide, state: State, index: int) -> None:
        self.guide, self.state, self.index, self.depth = guide, state, index, state.u.shape[2]
        self.entered: Iterator[int] = iter(())
        self.missing = torch.full_like(self.noisy(0), walls.HOLE)

    def _slice(self, x: Tensor, z: int) -> Tensor:
        return x[self.index % len(x), None, :, z % x.shape[2]]

    def noisy(self, z: int) -> Tensor:
        return self._slice(self.state.u0, z)

    def _walled(self, u: Tensor | None, z: int) -> Tensor:
        if u is None:
            return self.missing
        mask = self.state.mask
        return walls.walled_in(u, None if mask is None else self._slice(mask, z))

    def slopes_and_limits(self, z: int) -> tuple[Tensor, ...]:
        next(self.entered, None)
        walled, sigma = self._walled(self.noisy(z), z), self._slice(self.state.sigma, z)
        return walls.slopes_and_limits(walled, sigma, self.state.backend)

    def features(self, walled: _Stage, apart: float, blocks: Window) -> _Stage:
        guide, slopes = self.guide, _Reader(walled)
        kernel = guide.kernel_for(self.state.u, self.state.backend)
        assert kernel is not None and guide.stem.bias is not None
        weight, bias = guide.stem.weight, guide.stem.bias + apart * guide.apart

        def stem(z: int) -> Any:
            own, *others = (
                self._walled(self.noisy(z + k) if 0 <= z + k < self.depth else None, z + k)
                for k in (0, *SLICES_SEEN)
            )
            seen = torch.cat(
                [slopes(z)[0], rises(own, others, self._slice(self.state.sigma, z))], 1
            )
            return kernel.run(Convolution.STEM, guide.in_whole_periods(seen), weight, bias, None)

        return _through(kernel, guide.levels, _Stage(stem, self.depth, slopes), blocks)

    def step(self, n: int, gap: int, before: _Stage, features: _Stage, limits: _Stage) -> _Stage:
        state, (height, width) = self.state, self.state.u.shape[3:]
        kernel = registry.find("learned step", state.backend, state.u, differentiable=False)
        assert kernel is not None
        readers = _Reader(before, -gap, 0, gap), _Reader(features), _Reader(limits)
        head = self.guide.head(n, state.u)

        def compute(z: int) -> Tensor:
            near, blocks, limit = readers[0].window(z), readers[1](z), readers[2](z)
            stack = torch.cat([self._walled(u, z + k * gap) for k, u in enumerate(near, -1)], 1)
            images = padded_to_even(stack, gap), *map(padded_to_even, (self.noisy(z), limit))
            blocks = blocks[:, : (height + 1) // 2, : (width + 1) // 2]
            new: Tensor = kernel.run((*(x[:, None] for x in images), blocks, *head), IN_VOLUME)
            new, mask = new[:, 0, :, :height, :width], state.mask
            return new if mask is None else torch.where(self._slice(mask, z), new, near[1])

        return _Stage(compute, self.depth, *readers)


def _around(wanted: slice, reach: int, size: int) -> tuple[slice, slice]:
    """The pixels within reach, in whole blocks, and those blocks with any padding after them."""
    start, stop = max(0, wanted.start - reach) // 2, (wanted.stop + reach + 1) // 2
    return slice(2 * start, min(2 * stop, size)), slice(start, stop if 2 * stop < size else None)


def run(
    guide: VolumeGuide, dilations: Sequence[int], state: State, apart: float
) -> tuple[Tensor, Tensor]:
    """The result of all the steps, and each volume's largest change in the last of them."""
    sizes, reach = state.u.shape[2:], sum(dilations) + 2 * len(guide.levels.after)
    whole = tuple(slice(0, size) for size in sizes)
    slices, *plane = wanted = state.carry.window if isinstance(state.carry, Wanted) else whole
    pixels, blocks = zip(*map(_around, plane, (reach, reach), sizes[1:]), strict=True)
    inner = [slice(a.start - b.start, a.stop - b.start) for a, b in zip(plane, pixels, strict=True)]
    near = state.mapped(Piece(state.u.shape, range(len(state.u)), (whole[0], *pixels), wanted).crop)
    result = torch.empty_like(state.u) if wanted == whole else state.u.clone()
    change, is_empty = state.u.new_zeros(len(result)), any(s.start == s.stop for s in wanted)
    for k in progress.steps(range(0 if is_empty else len(result))):
        volume, middle = _Stream(guide, state, k), _Stream(guide, near, k)
        walled = _Stage(volume.slopes_and_limits, volume.depth)
        limits = _mapped(lambda both: both[1][(..., *pixels)].contiguous(), walled)
        features, stage = volume.features(walled, apart, blocks), _Stage(middle.noisy, volume.depth)
        for n, gap in enumerate(dilations):
            before, stage = stage, middle.step(n, gap, stage, features, limits)
        readers = _Reader(stage), _Reader(before)
        for reader in readers:
            reader.start_at(slices.start)
        # Progress goes by the slices that enter, of which the first result needs dozens.
        end = min(volume.depth, slices.stop + guide.reach_across + sum(dilations))
        volume.entered = iter(progress.steps(range(walled.next, end)))
        for z in range(slices.start, slices.stop):
            new, old = (read(z)[(0, ..., *inner)] for read in readers)
            result[k, :, z, plane[0], plane[1]] = new
            change[k] = torch.maximum(change[k], (new - old).abs().amax())
        deque(volume.entered, 0)
    return result, change
