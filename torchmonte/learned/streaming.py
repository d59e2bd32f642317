"""The steps of `LearnedVolumeMean` in kernels, one slice after another.

Each layer and each step keeps only the slices that those after it have yet to read. Memory
therefore does not grow with the depth, and no slice is computed twice, as the overlap of tiles is.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core import progress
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

    def __init__(self, compute: Callable[[int], Any], depth: int) -> None:
        self.compute, self.depth, self.done = compute, depth, 0
        self.held: dict[int, Any] = {}
        self.needed_from: list[int] = []

    def windows(self, *offsets: int) -> Callable[[int], list[Any]]:
        """For z = 0, 1, … in turn, the slices at rising offsets from it; None beyond the ends."""
        own = len(self.needed_from)
        self.needed_from.append(0)

        def read(z: int) -> list[Any]:
            while self.done <= min(z + offsets[-1], self.depth - 1):
                self.held[self.done] = self.compute(self.done)
                self.done += 1
            found = [self.held.get(z + offset) for offset in offsets]
            self.needed_from[own] = z + 1 + offsets[0]
            self.held = {k: x for k, x in self.held.items() if k >= min(self.needed_from)}
            return found

        return read

    def slices(self) -> Callable[[int], Any]:
        read = self.windows(0)
        return lambda z: read(z)[0]


def _convolved(kernel: Kernel, across: Any, conv: Any, source: _Stage) -> _Stage:
    read = source.windows(-across.dilation[0], 0, across.dilation[0])

    def compute(z: int) -> Tensor:
        x = convolve(kernel, Convolution.ACROSS, across, read(z))
        return convolve(kernel, Convolution.RESIDUAL, conv, x)

    return _Stage(compute, source.depth)


def _with_coarser(kernel: Kernel, coarser: Any, source: _Stage) -> _Stage:
    (down, level, up), first, again = coarser, source.slices(), source.slices()
    halved = _Stage(lambda z: convolve(kernel, Convolution.HALVE, down, first(z)), source.depth)
    coarse = _through(kernel, level, halved).slices()
    # The slice is overwritten, but only after the coarser levels have read it.
    return _Stage(
        lambda z: convolve(kernel, Convolution.DOUBLE, up, coarse(z), again(z)), source.depth
    )


def _through(kernel: Kernel, level: VolumeLevel, stage: _Stage) -> _Stage:
    for k, conv in enumerate((*level.before, *level.after)):
        if k == len(level.before):
            stage = _with_coarser(kernel, level.coarser, stage)
        stage = _convolved(kernel, level.across[k], conv, stage)
    return stage


class _Stream:
    """The stages of one volume's run. Its slices are (1, 1, H, W) images."""

    def __init__(self, guide: VolumeGuide, state: State, index: int) -> None:
        self.guide, self.state, self.index, self.depth = guide, state, index, state.u.shape[2]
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
        walled, sigma = self._walled(self.noisy(z), z), self._slice(self.state.sigma, z)
        return walls.slopes_and_limits(walled, sigma, self.state.backend)

    def features(self, walled: _Stage, apart: float) -> _Stage:
        guide, slopes = self.guide, walled.slices()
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

        return _through(kernel, guide.levels, _Stage(stem, self.depth))

    def step(self, n: int, gap: int, before: _Stage, features: _Stage, walled: _Stage) -> _Stage:
        state, (height, width) = self.state, self.state.u.shape[3:]
        kernel = registry.find("learned step", state.backend, state.u, differentiable=False)
        assert kernel is not None
        window, read_features, limits = (
            before.windows(-gap, 0, gap),
            features.slices(),
            walled.slices(),
        )
        head = self.guide.head(n, state.u)

        def compute(z: int) -> Tensor:
            near = window(z)
            stack = torch.cat([self._walled(u, z + k * gap) for k, u in enumerate(near, -1)], 1)
            images = padded_to_even(stack, gap), *map(padded_to_even, (self.noisy(z), limits(z)[1]))
            blocks = read_features(z)[:, : (height + 1) // 2, : (width + 1) // 2]
            new: Tensor = kernel.run((*(x[:, None] for x in images), blocks, *head), IN_VOLUME)
            new, mask = new[:, 0, :, :height, :width], state.mask
            return new if mask is None else torch.where(self._slice(mask, z), new, near[1])

        return _Stage(compute, self.depth)


def run(
    guide: VolumeGuide, dilations: Sequence[int], state: State, apart: float
) -> tuple[Tensor, Tensor]:
    """The result of all the steps, and each volume's largest change in the last of them."""
    result, change = torch.empty_like(state.u), state.u.new_zeros(len(state.u))
    for k in progress.steps(range(len(result))):
        volume = _Stream(guide, state, k)
        walled = _Stage(volume.slopes_and_limits, volume.depth)
        features, stage = volume.features(walled, apart), _Stage(volume.noisy, volume.depth)
        for n, gap in enumerate(dilations):
            before, stage = stage, volume.step(n, gap, stage, features, walled)
        last, second_last = stage.slices(), before.slices()
        for z in progress.steps(range(volume.depth)):
            result[k, :, z] = new = last(z)[0]
            change[k] = torch.maximum(change[k], (new - second_last(z)).abs().amax())
    return result, change
