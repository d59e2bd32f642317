"""The learned weighted mean in a volume."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.state import State
from ..steps.base import Progress, Request, Step
from ..storage.registry import register
from . import streaming, walls
from .mean import IN_VOLUME, Guidance, learned_step, padded_to_even
from .network import cropped
from .volume_network import SLICES_SEEN, VolumeGuide, rises


def slices_apart(spacing: Sequence[float]) -> float:
    """How many times as far apart the slices are as their pixels; at least 1."""
    return max(1.0, spacing[0] / math.sqrt(spacing[1] * spacing[2]))


def _as_slices(x: Tensor) -> Tensor:
    return x.transpose(1, 2).flatten(0, 1)


def _between_holes(x: Tensor, slices: int) -> Tensor:
    """Missing slices at both ends. Repeated ones would pass for fresh evidence."""
    return F.pad(x, (0, 0, 0, 0, slices, slices), value=walls.HOLE)


def _padded(x: Tensor, border: int = 0) -> Tensor:
    return padded_to_even(x[:, 0], border)[:, None]


@register
class LearnedVolumeMean(Step):
    """`u ← Σ wₖ·vₖ`, where the `vₖ` are the voxel, its 18 neighbours at a dilation, and `u0`.

    As in `LearnedMean`, the weights are a softmax, and a network works out those of every step
    from the noisy volume. Volumes have one channel.

    Args:
        widths, depths: the features and convolutions of each level of the network.
        dilations: how far apart the neighbours are, in each step.
    """

    reads_sigma = True

    def __init__(
        self, widths: Sequence[int], depths: Sequence[int], dilations: Sequence[int]
    ) -> None:
        super().__init__()
        if not len(widths) == len(depths) > 0 or min(*widths, *depths, *dilations) < 1:
            raise ValueError(
                "give a width and a depth for each level and a dilation for each step, all positive"
            )
        self.dilations = tuple(dilations)
        self.guide = VolumeGuide(widths, depths, len(dilations), len(IN_VOLUME) + 1)

    def configuration(self) -> dict[str, Any]:
        widths, depths = zip(*self.guide.levels.sizes(), strict=True)
        return {"widths": widths, "depths": depths, "dilations": self.dilations}

    @property
    def reach(self) -> tuple[int, int, int]:
        """Along each axis, no voxel farther away than this has any effect."""
        first, later = self.dilations[0], sum(self.dilations[1:])
        within = max(self.guide.reach, first) + later
        return max(self.guide.reach_across, first) + later, within, within

    def can_stream(self, state: State) -> bool:
        """Whether `fused` takes this volume slice after slice, when no gradient is wanted."""
        is_wide = math.prod(state.u.shape[3:]) >= streaming.LEAST_PIXELS
        return is_wide and self.guide.kernel_for(state.u, state.backend) is not None

    def fused(self, state: State, request: Request) -> Progress | None:
        is_whole_run = state.n == 0 and request.steps == len(self.dilations)
        if not is_whole_run or request.differentiable or not self._takes(state):
            return None  # `forward` finds the kernel for its means
        if not self.can_stream(state):
            return None
        apart = math.log(slices_apart(state.spacing))
        u, change = streaming.run(self.guide, self.dilations, state, apart)
        return Progress(state.advanced(u, request.steps, dt=1.0), change)

    def _takes(self, state: State) -> bool:
        return state.u.ndim == 5 and state.u.shape[1] == 1 and state.n < len(self.dilations)

    def _guidance(self, state: State) -> Guidance:
        walled, sigma = walls.walled_in(state.u0, state.mask), state.sigma
        count, _, depth = walled.shape[:3]
        levels = _as_slices(sigma.expand(count, 1, depth, -1, -1))
        slopes, limits = walls.slopes_and_limits(_as_slices(walled), levels, state.backend)
        farthest = max(SLICES_SEEN)
        longer = _between_holes(walled, farthest)
        others = [longer.narrow(2, farthest + k, depth) for k in SLICES_SEEN]
        seen = torch.cat([slopes, _as_slices(rises(walled, others, sigma))], 1)
        features = self.guide(seen, depth, math.log(slices_apart(state.spacing)))
        return Guidance(features, _padded(state.u0), _padded(limits.reshape(walled.shape)))

    def forward(self, state: State) -> State:
        u, n = state.u, state.n
        if not self._takes(state):
            raise ValueError(
                f"this step takes (B, 1, D, H, W) volumes through {len(self.dilations)} steps at "
                f"most, not shape {tuple(u.shape)} through {n + 1}"
            )
        if u.shape[0] == 0:
            return state.advanced(u.clone())
        guidance, gap = self._guidance(state) if n == 0 else state.carry, self.dilations[n]
        padded = _between_holes(_padded(walls.walled_in(u, state.mask), gap), gap)
        inputs = padded, guidance.u0, guidance.limits, guidance.features, *self.guide.head(n, u)
        new = cropped(learned_step(inputs, IN_VOLUME, state.backend), 3, *u.shape[3:])
        new = new if state.mask is None else torch.where(state.mask, new, u)
        return state.advanced(new, dt=1.0, carry=guidance)
