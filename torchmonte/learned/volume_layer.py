"""The learned layer for volumes."""

import math
from collections.abc import Sequence
from functools import partial

import torch

from ..core import memory
from ..core.state import State
from ..kernels.tracing import is_eager
from ..layer import driver
from ..layer.denoiser import Denoiser
from ..layer.driver import Schedule
from ..layer.evolution import Evolution, Runner
from ..layer.slicing import as_one_slice, channel_by_channel, slice_by_slice, with_axis_first
from ..layer.tiling import Tiling, in_tiles
from ..storage.registry import register
from . import colour
from .layer import LearnedMONTE, check_tile
from .volume_step import LearnedVolumeMean, slices_apart

#: Slices more than this many pixels apart are denoised each on its own.
FARTHEST_SLICES = 20
# An axis whose spacing is this much coarser than the first one's is where the slices lie.
_COARSER = 1.2
# Memory bounds a tile, yet one shorter than this would be nearly all overlap.
_LEAST_SIDE = 64


@register
class VolumeMONTE(LearnedMONTE):
    """Learned MONTE in three dimensions: means of each voxel's 18 neighbours and `u0`.

    It keeps the maximum principle and the walls of `LearnedMONTE`. The slices are taken to lie
    along the axis with the coarsest spacing. Where they are far apart or unrelated, each rests on
    its own evidence, so the layer also serves time-lapse stacks. An image is a volume of one slice.

    The constructor gives an untrained model; most users want `LearnedMONTE.pretrained("volume")`.

    Args:
        widths, depths: the features and convolutions of each level of the network.
        dilations: how far apart the neighbours are, in each step.
        tile: larger slices are done in overlapping tiles of about this side, with the same result.
            Tiles are smaller where memory asks for it. None turns that off.
        learnable: whether the network's parameters take gradients.
        backend: "auto" uses kernels where there are any, and "torch" never does.
    """

    step: LearnedVolumeMean  # type: ignore[assignment]

    def __init__(
        self,
        widths: Sequence[int] = (48, 48, 48),
        depths: Sequence[int] = (1, 1, 2),
        dilations: Sequence[int] = (1, 2, 4, 2, 1),
        *,
        tile: int | None = 416,
        learnable: bool = True,
        backend: str = "auto",
    ) -> None:
        step = LearnedVolumeMean(widths, depths, dilations)
        Denoiser.__init__(self, step, len(dilations), backend=backend)
        self.tile = check_tile(tile)
        self.requires_grad_(learnable)

    def extra_repr(self) -> str:
        count = sum(parameter.numel() for parameter in self.parameters())
        return f"dilations={self.step.dilations}, {count:,} parameters"

    def _tile_sides(self, tile: int, schedule: Schedule, state: State) -> list[int]:
        (depth, *sizes), reach = state.u.shape[2:], self.step.reach
        in_one_run = self.steps == len(self.step.dilations) and not schedule.iterates
        if schedule.kernels and in_one_run and not schedule.differentiable:
            with torch.no_grad():
                if self.step.can_stream(state):
                    return [depth, tile, tile]
        voxels = memory.pixels_at_once(state.u.device)
        side = math.isqrt(voxels // min(depth, _LEAST_SIDE + 2 * reach[0])) - 2 * reach[1]
        side = min(tile, max(side, _LEAST_SIDE))
        pixels = math.prod(min(size, side + 2 * reach[1]) for size in sizes)
        return [min(tile, max(voxels // pixels - 2 * reach[0], _LEAST_SIDE)), side, side]

    def _runner(self, state: State, schedule: Schedule) -> Runner:
        drive = driver.for_tiles(self.step, schedule)

        def tiled(volumes: State) -> Evolution:
            if self.tile is None or not is_eager(volumes.u) or not volumes.u.numel():
                return drive(volumes)
            periods = 1, *2 * [2 * self.step.guide.period]
            sides = self._tile_sides(self.tile, schedule, volumes)
            tilings = list(map(Tiling, sides, self.step.reach, periods))
            return in_tiles(drive, tilings, schedule.differentiable, volumes)

        run = _oriented(tiled, state.spacing)
        if state.u.shape[1] == 1:
            return run
        apart = partial(channel_by_channel, run)
        if state.u.shape[1] != 3:
            return apart
        return colour.as_colour(partial(colour.in_opponent_colours, apart), apart)


def _oriented(run: Runner, spacing: Sequence[float]) -> Runner:
    """`run`, handed volumes whose first axis crosses the slices."""
    if len(spacing) == 2:
        return partial(as_one_slice, run)
    axis = 1 if spacing[1] >= spacing[2] else 2
    if spacing[axis] <= _COARSER * spacing[0]:
        axis = 0
    if slices_apart([spacing[axis], *spacing[:axis], *spacing[axis + 1 :]]) > FARTHEST_SLICES:
        run = partial(slice_by_slice, partial(as_one_slice, run))
    return partial(with_axis_first, run, axis) if axis else run
