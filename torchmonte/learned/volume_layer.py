"""The learned layer for volumes."""

from collections.abc import Sequence
from functools import partial

import torch

from ..core.part import is_stock
from ..core.pieces import Tiling, Wanted, Window
from ..core.state import State
from ..layer.denoiser import Denoiser
from ..layer.driver import Schedule
from ..layer.evolution import Evolution, Runner
from ..layer.slicing import as_one_slice, per_channel, slice_by_slice, with_axis_first
from ..storage.registry import register
from . import colour
from .layer import LEAST_SIDE, LearnedMONTE, check_tile
from .volume_step import LearnedVolumeMean, slices_apart

#: Slices more than this many pixels apart are denoised each on its own.
FARTHEST_SLICES = 20
# An axis whose spacing is this much coarser than the first one's is where the slices lie.
_COARSER = 1.2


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
            Tiles are smaller where memory asks for it. Without gradients, a GPU takes the largest
            that fit, unless you lower this. None turns tiles off.
        learnable: whether the network's parameters take gradients.
        backend: "auto" uses kernels where there are any, and "torch" never does.
    """

    step: LearnedVolumeMean  # type: ignore[assignment]
    _default_tile = 416
    #: What will be read of the result, in a copy that is called on a piece of a volume.
    _wanted: Window | None = None

    def __init__(
        self,
        widths: Sequence[int] = (48, 48, 48),
        depths: Sequence[int] = (1, 1, 2),
        dilations: Sequence[int] = (1, 2, 4, 2, 1),
        *,
        tile: int | None = _default_tile,
        learnable: bool = True,
        backend: str = "auto",
    ) -> None:
        step = LearnedVolumeMean(widths, depths, dilations)
        Denoiser.__init__(self, step, len(dilations), backend=backend)
        self.tile = check_tile(tile)
        self.requires_grad_(learnable)

    def _in_opponent_colours(self, drive: Runner, schedule: Schedule, state: State) -> Runner:
        separate = partial(per_channel, self._tiled(drive, schedule, state))
        return partial(colour.in_opponent_colours, separate)

    def _tiled(self, run: Runner, schedule: Schedule, state: State) -> Runner:
        tiled, spacing = partial(self._in_wanted_tiles, run, schedule), state.spacing
        if len(spacing) == 2:
            return partial(as_one_slice, partial(tiled, None))
        axis = axis_of_slices(spacing)
        order = axis, *range(axis), *range(axis + 1, 3)
        if slices_apart([spacing[k] for k in order]) > FARTHEST_SLICES:
            run = partial(slice_by_slice, partial(as_one_slice, partial(tiled, None)))
        else:
            run = partial(tiled, self._wanted and tuple(self._wanted[k] for k in order))
        return partial(with_axis_first, run, axis) if axis else run

    def _in_wanted_tiles(
        self, run: Runner, schedule: Schedule, wanted: Window | None, state: State
    ) -> Evolution:
        """`state` is a volume whose first axis crosses the slices."""
        if self._streams(schedule, state):
            whole = tuple(slice(0, size) for size in state.u.shape[2:])
            state = state.replaced(carry=Wanted(wanted or whole))
        return self._in_tiles(run, schedule, state)

    def _streams(self, schedule: Schedule, state: State) -> bool:
        in_one_run = self.steps == len(self.step.dilations) and not schedule.iterates
        with torch.no_grad():
            is_fused = schedule.kernels and in_one_run and not schedule.differentiable
            return is_fused and is_stock(self.step) and self.step.can_stream(state)

    def _tilings(
        self, side: int, budget: int, schedule: Schedule, state: State
    ) -> tuple[int, list[Tiling]]:
        streams = isinstance(state.carry, Wanted)
        (across, within, _), least = self.step.reach, side if streams else min(side, LEAST_SIDE)
        depth = state.u.shape[2]
        through = Tiling(depth, depth) if streams else Tiling(side, least, across)
        in_plane = Tiling(side, least, within, 2 * self.step.guide.period)
        return budget, [through, in_plane, in_plane]


def axis_of_slices(spacing: Sequence[float]) -> int:
    axis = 1 if spacing[1] >= spacing[2] else 2
    return 0 if spacing[axis] <= _COARSER * spacing[0] else axis
