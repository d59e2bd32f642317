"""MONTE's weighted mean, with the weights chosen by a small network."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.state import State
from ..kernels import registry
from ..kernels.schemes import IN_PLANE
from ..steps.base import Progress, Request, Step
from ..storage.registry import register
from . import generations, walls
from .mean import Guidance, learned_step, padded_to_even, weighted_means
from .network import Guide, cropped


def _in_groups(image: Tensor) -> list[Tensor]:
    """Luminance and any colour differences. The gradient of a slice would be a whole image."""
    parts = [image] if image.shape[1] == 1 else image.split([1, 2], 1)
    # The CPU's kernel would copy them in both passes. A GPU's reads them where they are.
    return [part.contiguous() if part.is_cpu else part for part in parts]


@register
class LearnedMean(Step):
    """`u ← Σ wₖ·vₖ`, where the `vₖ` are the pixel, its eight neighbours at a dilation, and `u0`.

    The weights are a softmax, so the step is a convex combination whatever the network says. A
    `Guide` looks at the noisy image once, and gives the weights of every step. Images have one
    channel, or three with luminance first; the two others share their weights.

    Args:
        widths: the features of each level of the network.
        depths: the convolutions of each level.
        dilations: how far apart the neighbours are, in each step.
        colour_widths: the widths of the network for colour, if they are not `widths`.
        chroma_dilations: the dilations for the two colour differences, if they are not `dilations`.
    """

    chroma_dilations: tuple[int, ...] | None = None
    reads_sigma = True

    def __init__(
        self,
        widths: Sequence[int],
        depths: Sequence[int],
        dilations: Sequence[int],
        colour_widths: Sequence[int] | None = None,
        chroma_dilations: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        colour_widths, chroma = colour_widths or widths, chroma_dilations or dilations
        is_matched = len(widths) == len(colour_widths) == len(depths) > 0
        sizes = *widths, *colour_widths, *depths, *dilations, *chroma
        if not is_matched or len(chroma) != len(dilations) or min(sizes) < 1:
            raise ValueError(
                "give a width and a depth for each level and a dilation for each step, all positive"
            )
        self.dilations = tuple(dilations)
        self.chroma_dilations = tuple(chroma_dilations) if chroma_dilations else None
        self.grey = Guide(1, widths, depths, outputs=len(dilations))
        self.colour = Guide(3, colour_widths, depths, outputs=2 * len(dilations))

    def configuration(self) -> dict[str, Any]:
        widths, depths = zip(*self.grey.levels.sizes(), strict=True)
        colour_widths, _ = zip(*self.colour.levels.sizes(), strict=True)
        known: dict[str, Any] = {"widths": widths, "depths": depths, "dilations": self.dilations}
        if colour_widths != widths:
            known["colour_widths"] = colour_widths
        if self.chroma_dilations:
            known["chroma_dilations"] = self.chroma_dilations
        return known

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **named: Any) -> None:
        generations.follow(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **named)

    def _groups(self, channels: int) -> list[tuple[slice, tuple[int, ...]]]:
        """The channels that share their weights, and their dilations."""
        chroma = slice(1, 3), self.chroma_dilations or self.dilations
        return [(slice(0, 1), self.dilations), chroma][: 1 + (channels == 3)]

    def _takes(self, state: State) -> bool:
        return state.u.ndim == 4 and state.u.shape[1] in (1, 3) and state.n < len(self.dilations)

    def _features(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """`u0` with its holes walled in, each pixel's limit, and the network's features."""
        guide = self.grey if state.u.shape[1] == 1 else self.colour
        sigma = state.sigma if state.sigma.shape[1] == 1 else state.sigma.mean(1, keepdim=True)
        walled = walls.walled_in(state.u0, state.mask)
        slopes, limits = walls.slopes_and_limits(walled, sigma, state.backend)
        return walled, limits, guide(slopes, state.backend)

    def fused(self, state: State, request: Request) -> Progress | None:
        """A whole run at once. Otherwise `forward` finds the kernel for its means."""
        u, steps = state.u, len(self.dilations)
        if not self._takes(state) or state.n > 0 or request.steps != steps or u is not state.u0:
            return None
        kernel = registry.find(
            "learned run", state.backend, u, differentiable=request.differentiable
        )
        if kernel is None:
            return None
        guide = self.grey if u.shape[1] == 1 else self.colour
        groups = self._groups(u.shape[1])
        weights = [tensor for k in range(len(groups) * steps) for tensor in guide.head(k, u)]
        inputs = *self._features(state), *weights
        if request.differentiable and kernel.rule is not None:
            new, change, *_ = kernel.rule.apply(weighted_means, inputs, groups)
        else:
            new, change = kernel.run(inputs, groups)
        new = new if state.mask is None else torch.where(state.mask, new, u)
        return Progress(state.advanced(new, steps, dt=1.0), change)

    @property
    def reach(self) -> int:
        """No pixel farther away than this has any effect."""
        return max(max(self.grey.reach, own[0]) + sum(own[1:]) for _, own in self._groups(3))

    def forward(self, state: State) -> State:
        u, u0, n = state.u, state.u0, state.n
        if not self._takes(state):
            raise ValueError(
                f"this step takes (B, 1 or 3, H, W) images through {len(self.dilations)} steps at "
                f"most, not shape {tuple(u.shape)} through {n + 1}"
            )
        if u.shape[0] == 0:
            return state.advanced(u.clone())
        guide = self.grey if u.shape[1] == 1 else self.colour
        if n == 0:
            _, limits, features = self._features(state)
            parts = (_in_groups(padded_to_even(image)) for image in (u0, limits))
            guidance = tuple(Guidance(features, *own) for own in zip(*parts, strict=True))
        else:
            guidance = state.carry
        walled, means = walls.walled_in(u, state.mask), []
        if self.chroma_dilations:
            borders = self.dilations[n], self.chroma_dilations[n]
            padded = list(map(padded_to_even, _in_groups(walled), borders))
        else:
            padded = _in_groups(padded_to_even(walled, self.dilations[n]))
        for k, own in enumerate(guidance):
            images, head = (
                (padded[k], own.u0, own.limits),
                guide.head(n + k * len(self.dilations), u),
            )
            inputs = *(image[:, :, None] for image in images), own.features, *head
            means.append(learned_step(inputs, IN_PLANE, state.backend).squeeze(2))
        new = cropped(torch.cat(means, 1) if means[1:] else means[0], 2, *u.shape[2:])
        new = new if state.mask is None else torch.where(state.mask, new, u)
        return state.advanced(new, dt=1.0, carry=guidance)
