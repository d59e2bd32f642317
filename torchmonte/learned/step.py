"""MONTE's weighted mean, with the weights chosen by a small network."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.state import State
from ..kernels import registry
from ..steps.base import Progress, Request, Step
from ..storage.registry import register
from .network import Guide


def weighted_mean(
    padded: Tensor, u0: Tensor, features: Tensor, matrix: Tensor, bias: Tensor
) -> Tensor:
    """`Σ softmax(logits)ₖ·vₖ` over nine neighbours and `u0`, with weights common to all channels.

    `padded` is the iterate with a border as wide as the neighbours are far apart. The logits of
    each 2×2 block are a linear function of its features.
    """
    height, width = u0.shape[2:]
    gap = (padded.shape[3] - width) // 2
    offsets = 0, gap, 2 * gap
    neighbours = [padded[..., y : y + height, x : x + width] for y in offsets for x in offsets]
    u, candidates = neighbours[4], torch.stack([*neighbours, u0], 1)
    weights = F.pixel_shuffle(F.linear(features, matrix, bias).permute(0, 3, 1, 2), 2).softmax(1)
    # As an increment, so that a constant stays exact.
    return u + (weights[:, :, None] * (candidates - u[:, None])).sum(1)


@register
class LearnedMean(Step):
    """`u ← Σ wₖ·vₖ`, where the `vₖ` are the pixel, its eight neighbours at a dilation, and `u0`.

    The weights are a softmax, so the step is a convex combination whatever the network says. A
    `Guide` looks at the noisy image once, and gives the weights of every step. Images have one
    channel, or three with luminance first; the two others share their weights.
    """

    def __init__(
        self, widths: Sequence[int], depths: Sequence[int], dilations: Sequence[int]
    ) -> None:
        super().__init__()
        if len(widths) != len(depths) or min(*widths, *depths, *dilations, 1) < 1 or not widths:
            raise ValueError(
                "give a width and a depth for each level and a dilation for each step, all positive"
            )
        self.dilations = tuple(dilations)
        self.grey = Guide(1, widths, depths, outputs=len(dilations))
        self.colour = Guide(3, widths, depths, outputs=2 * len(dilations))

    def configuration(self) -> dict[str, Any]:
        widths, depths = zip(*self.grey.levels.sizes(), strict=True)
        return {"widths": widths, "depths": depths, "dilations": self.dilations}

    def fused(self, state: State, request: Request) -> Progress | None:
        return None  # `forward` finds the kernel for its means

    @property
    def reach(self) -> int:
        """No pixel farther away than this has any effect."""
        return max(self.grey.reach, self.dilations[0]) + sum(self.dilations[1:])

    def forward(self, state: State) -> State:
        u, u0, n = state.u, state.u0, state.n
        if u.ndim != 4 or u.shape[1] not in (1, 3) or n >= len(self.dilations):
            raise ValueError(
                f"this step takes (B, 1 or 3, H, W) images through {len(self.dilations)} steps at "
                f"most, not shape {tuple(u.shape)} through {n + 1}"
            )
        if len(u) == 0:
            return state.advanced(u.clone())
        guide = self.grey if u.shape[1] == 1 else self.colour
        features = guide(u0, state.sigma) if n == 0 else state.carry
        mean = partial(self._mean, dilation=self.dilations[n], backend=state.backend)
        if u.shape[1] == 1:
            u = mean(u, u0, (features, *guide.head(n, u)))
        else:
            luminance = mean(u[:, :1], u0[:, :1], (features, *guide.head(n, u)))
            chroma = mean(u[:, 1:], u0[:, 1:], (features, *guide.head(n + len(self.dilations), u)))
            u = torch.cat([luminance, chroma], 1)
        return state.advanced(u, dt=1.0, carry=features)

    @staticmethod
    def _mean(
        u: Tensor, u0: Tensor, guidance: tuple[Tensor, ...], dilation: int, backend: str
    ) -> Tensor:
        height, width = u.shape[2:]
        right, bottom = width % 2, height % 2
        padded = F.pad(u, (dilation, dilation + right, dilation, dilation + bottom), "replicate")
        if right or bottom:
            u0 = F.pad(u0, (0, right, 0, bottom), "replicate")
        inputs = padded, u0, *guidance
        kernel = registry.find("weighted mean", backend, *inputs, differentiable=True)
        if kernel is None or kernel.rule is None:
            u = weighted_mean(*inputs)
        else:
            (u,) = kernel.rule.apply(weighted_mean, inputs)
        return u[..., :height, :width] if right or bottom else u
