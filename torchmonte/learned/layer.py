"""The learned layer and its pretrained weights."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from ..core import memory
from ..core.checks import require_choice
from ..core.pieces import Tiling
from ..core.state import State
from ..kernels.registry import check_backend
from ..kernels.tracing import is_eager
from ..layer import driver
from ..layer.denoiser import Denoiser
from ..layer.driver import Schedule
from ..layer.evolution import Evolution, Runner, piece_by_piece
from ..layer.saving import load
from ..layer.slicing import per_channel, slice_by_slice
from ..layer.weights import pinned
from ..storage.registry import register
from . import colour
from .step import LearnedMean

PRETRAINED = ("instant", "fast", "best", "volume")
#: Memory bounds a tile, yet one shorter than this would be nearly all overlap.
LEAST_SIDE = 64


def check_tile(tile: int | None) -> int | None:
    if tile is not None and tile < 1:
        raise ValueError(f"tile must be a positive number of pixels, or None, not {tile}")
    return tile


@register
class LearnedMONTE(Denoiser):
    """`u ← Σ wₖ·vₖ`: a few means of neighbours and `u0`, weighted by a small network.

    The weights are non-negative and sum to 1, so the maximum principle holds for any parameters and
    any input. Scaling the image and sigma together scales the result; adding a constant shifts it.
    Nothing is averaged across a step of more than 40 σ, so a star does not touch its neighbours.

    Three channels are taken as RGB, unless their sigmas are far apart. Other channels go one by
    one, and volumes slice by slice.

    The constructor gives an untrained model; most users want `pretrained`.

    Args:
        widths, depths: the features and convolutions of each level of the network.
        dilations: how far apart the neighbours are, in each step.
        colour_widths: the widths of the network for colour, if they are not `widths`.
        chroma_dilations: the dilations for the two colour differences, if they are not `dilations`.
        tile: larger images are done in overlapping tiles of about this side, with the same result.
            Without gradients, a GPU takes the largest tiles that fit, unless you lower this. None
            turns tiles off.
        learnable: whether the network's parameters take gradients.
        backend: "auto" uses kernels where there are any, and "torch" never does.

    >>> import torch
    >>> LearnedMONTE.pretrained("fast")(torch.rand(1, 3, 32, 32), 0.1).shape
    torch.Size([1, 3, 32, 32])
    """

    step: LearnedMean
    tile: int | None = None
    relative_spacing = True
    _default_tile = 640
    #: Each channel's least and greatest value, in a copy that is called on a piece of an image.
    _range: tuple[Tensor, Tensor] | None = None

    def __init__(
        self,
        widths: Sequence[int] = (32, 48, 48),
        depths: Sequence[int] = (1, 1, 2),
        dilations: Sequence[int] = (1, 2, 4, 2, 1),
        *,
        colour_widths: Sequence[int] | None = None,
        chroma_dilations: Sequence[int] | None = None,
        tile: int | None = _default_tile,
        learnable: bool = True,
        backend: str = "auto",
    ) -> None:
        step = LearnedMean(widths, depths, dilations, colour_widths, chroma_dilations)
        super().__init__(step, len(dilations), backend=backend)
        self.tile = check_tile(tile)
        self.requires_grad_(learnable)

    @staticmethod
    def pretrained(
        name: str = "fast", *, learnable: bool = True, backend: str = "auto"
    ) -> "LearnedMONTE":
        """A shipped model. Each takes grey and colour.

        Args:
            name: "instant", "fast" or "best" for images, or "volume" for volumes.
            learnable: whether the network's parameters take gradients.
            backend: "auto" uses kernels where there are any, and "torch" never does.
        """
        require_choice("the model's name", name, PRETRAINED)
        layer = load(Path(__file__).parent / "weights" / f"{name}.safetensors")
        assert isinstance(layer, LearnedMONTE)
        layer.backend = check_backend(backend)
        return layer.requires_grad_(learnable)

    def extra_repr(self) -> str:
        count = sum(parameter.numel() for parameter in self.parameters())
        return f"dilations={self.step.dilations}, {count:,} parameters"

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "tile": self.tile}

    def _goes_in_groups(self, x: Tensor) -> bool:
        """The tiling makes the groups, from slices and channels as well as images."""
        return False

    def _runner(self, state: State, schedule: Schedule, rgb: bool | None) -> Runner:
        drive: Runner = partial(driver.run, self.step, schedule)
        drive = pinned(self.step, drive) if schedule.differentiable else drive  # tiles run again
        separate = partial(per_channel, self._tiled(drive, schedule, state))
        if state.u.shape[1] != 3 or rgb is False:
            return separate
        together = self._in_opponent_colours(drive, schedule, state)
        together = partial(colour.within_range, together, self._range)
        return together if rgb else partial(colour.by_evenness, together, separate)

    def _in_opponent_colours(self, drive: Runner, schedule: Schedule, state: State) -> Runner:
        """Each tile is transformed by itself, while it is in the cache."""
        return self._tiled(partial(colour.in_opponent_colours, drive), schedule, state)

    def _tiled(self, run: Runner, schedule: Schedule, state: State) -> Runner:
        run = partial(self._in_tiles, run, schedule)
        return partial(slice_by_slice, run) if state.u.ndim == 5 else run

    def _in_tiles(self, run: Runner, schedule: Schedule, state: State) -> Evolution:
        u, differentiable = state.u, schedule.differentiable
        if self.tile is None or not is_eager(u) or not u.numel():
            return run(state)
        # A GPU is fastest on the largest tiles that fit, unless the user asked for small ones.
        grows = not (u.is_cpu or differentiable) and self.tile >= self._default_tile
        side = max(u.shape[2:]) if grows else self.tile
        budget = memory.pixels_at_once(u.device, differentiable)
        budget, tilings = self._tilings(side, budget, schedule, state)
        return piece_by_piece(run, state, budget, tilings, recompute=differentiable)

    def _tilings(
        self, side: int, budget: int, schedule: Schedule, state: State
    ) -> tuple[int, list[Tiling]]:
        """The most pixels in a piece, and how each axis is cut."""
        least = side if state.u.is_cpu else min(side, LEAST_SIDE)
        if state.u.is_cpu and not schedule.differentiable:
            budget = side**2  # a CPU is fastest on as many images as fill a tile
        period = 2 * self.step.grey.period  # the kernel takes each level in blocks of 2×2
        return budget, 2 * [Tiling(side, least, self.step.reach, period)]
