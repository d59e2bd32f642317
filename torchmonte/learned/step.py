"""MONTE's weighted mean, with the weights chosen by a small network."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.state import State
from ..kernels import registry
from ..kernels.tracing import is_eager
from ..steps.base import Progress, Request, Step
from ..storage.registry import register
from . import walls
from .network import Guide, cropped


def weighted_mean(
    padded: Tensor, u0: Tensor, limits: Tensor, features: Tensor, matrix: Tensor, bias: Tensor
) -> Tensor:
    """`Σ softmax(logits)ₖ·vₖ` over nine neighbours and `u0`, with weights common to all channels.

    `padded` is the iterate with a border as wide as the neighbours are far apart. The logits of
    each 2×2 block are a linear function of its features. A neighbour that differs from the pixel
    by more than its limit counts as the pixel itself. `u0` has no limit: a network may take a pixel
    far away in one step, and back in a later one.
    """
    height, width = u0.shape[2:]
    gap = (padded.shape[3] - width) // 2
    offsets = 0, gap, 2 * gap
    neighbours = [padded[..., y : y + height, x : x + width] for y in offsets for x in offsets]
    weights = F.pixel_shuffle(F.linear(features, matrix, bias).permute(0, 3, 1, 2), 2).softmax(1)
    # As an increment, so that a constant stays exact.
    u = neighbours[4]
    differences = torch.stack(neighbours, 1) - u[:, None]
    differences = torch.where(differences.abs() > limits[:, None], 0, differences)
    return u + (weights[:, :9, None] * differences).sum(1) + weights[:, 9:] * (u0 - u)


class Guidance(NamedTuple):
    """What the first step works out for all of them. Its images have even sides."""

    features: Tensor
    u0: Tensor
    limits: Tensor


def _padded(u: Tensor, border: int = 0) -> Tensor:
    """`u` with a replicated border, and one more row or column to make its sides even."""
    right, bottom = border + u.shape[3] % 2, border + u.shape[2] % 2
    if is_eager(u) and not (right or bottom):
        return u
    return F.pad(u, (border, right, border, bottom), "replicate")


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
        if u.shape[0] == 0:
            return state.advanced(u.clone())
        guide = self.grey if u.shape[1] == 1 else self.colour
        if n == 0:
            sigma = state.sigma if state.sigma.shape[1] == 1 else state.sigma.mean(1, keepdim=True)
            walled = walls.walled_in(u0, state.mask)
            slopes, limits = walls.slopes_and_limits(walled, sigma, state.backend)
            guidance = Guidance(
                guide(slopes, state.backend), _padded(u0), _padded(limits).contiguous()
            )
        else:
            guidance = state.carry
        padded, means = _padded(walls.walled_in(u, state.mask), self.dilations[n]), []
        for k, group in enumerate([slice(0, 1), slice(1, 3)][: 1 + (u.shape[1] == 3)]):
            images = (image[:, group] for image in (padded, guidance.u0, guidance.limits))
            head = guide.head(n + k * len(self.dilations), u)
            means.append(_mean((*images, guidance.features, *head), state.backend))
        new = cropped(torch.cat(means, 1) if means[1:] else means[0], 2, *u.shape[2:])
        new = new if state.mask is None else torch.where(state.mask, new, u)
        return state.advanced(new, dt=1.0, carry=guidance)


def _mean(inputs: tuple[Tensor, ...], backend: str) -> Tensor:
    kernel = registry.find("weighted mean", backend, *inputs, differentiable=True)
    if kernel is None or kernel.rule is None:
        return weighted_mean(*inputs)
    return kernel.rule.apply(weighted_mean, inputs)[0]
