"""Learned MONTE: the layer, its colour space, its tiling and its pretrained weights."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from . import evolution
from .denoiser import Denoiser
from .evolution import Evolution, Plan
from .kernels.backend import check, is_eager, is_readable
from .part import require_choice
from .state import State
from .steps import LearnedMean

PRETRAINED = ("fast", "best")


def to_opponent(rgb: Tensor) -> Tensor:
    """Luminance, red − blue and green − magenta. The map is orthonormal, so σ is unchanged."""
    r, g, b = rgb.unbind(1)
    return torch.stack([(r + g + b) / 3**0.5, (r - b) / 2**0.5, (2 * g - r - b) / 6**0.5], 1)


def from_opponent(opponent: Tensor) -> Tensor:
    y, rb, gm = opponent[:, 0] / 3**0.5, opponent[:, 1] / 2**0.5, opponent[:, 2] / 6**0.5
    return torch.stack([y + rb - gm, y + 2 * gm, y - rb - gm], 1)


def _spans(size: int, tile: int, halo: int, period: int) -> Iterator[tuple[slice, slice, slice]]:
    """Even tiles along an axis: what each reads, what it writes, and that within its result."""
    count = 1 if size <= tile + 2 * halo else math.ceil(size / tile)
    length = math.ceil(size / count / period) * period
    for start in range(0, size, length):
        stop, first = min(start + length, size), max(start - halo, 0)
        yield slice(first, stop + halo), slice(start, stop), slice(start - first, stop - first)


class LearnedMONTE(Denoiser):
    """`u ← Σ wₖ·vₖ`: a few means of neighbours and `u0`, weighted by a small network.

    The weights are non-negative and sum to 1, so the maximum principle holds for any parameters and
    any input; for three channels, taken as RGB, it holds in each of `R + G + B`, `R − B` and
    `2G − R − B`. Scaling the image and sigma together scales the result; adding a constant shifts
    it. Other channel counts go channel by channel, and volumes slice by slice.

    The constructor gives an untrained model; most users want `pretrained`.

    Args:
        widths, depths: the features and convolutions of each level of the network.
        dilations: how far apart the neighbours are, in each step.
        tile: larger images are done in overlapping tiles of about this side, with the same result.
            None turns that off.
        learnable: whether the network's parameters take gradients.

    >>> import torch
    >>> LearnedMONTE.pretrained("fast")(torch.rand(1, 3, 32, 32), 0.1).shape
    torch.Size([1, 3, 32, 32])
    """

    step: LearnedMean

    def __init__(
        self,
        widths: Sequence[int] = (32, 48, 48),
        depths: Sequence[int] = (1, 1, 2),
        dilations: Sequence[int] = (1, 2, 4, 2, 1),
        *,
        tile: int | None = 640,
        learnable: bool = True,
        backend: str = "auto",
    ) -> None:
        super().__init__(LearnedMean(widths, depths, dilations), len(dilations), backend=backend)
        if tile is not None and tile < 1:
            raise ValueError(f"tile must be a positive number of pixels, or None, not {tile}")
        self.tile = tile
        self.requires_grad_(learnable)

    @staticmethod
    def pretrained(
        name: str = "fast", *, learnable: bool = True, backend: str = "auto"
    ) -> "LearnedMONTE":
        """The shipped "fast" or "best" model, for grey and colour and σ from 2/255 to 75/255."""
        from .saving import load

        require_choice("the model's name", name, PRETRAINED)
        layer = load(Path(__file__).parent / "weights" / f"{name}.safetensors")
        assert isinstance(layer, LearnedMONTE)
        layer.backend = check(backend)
        return layer.requires_grad_(learnable)

    def extra_repr(self) -> str:
        count = sum(parameter.numel() for parameter in self.parameters())
        return f"dilations={self.step.dilations}, {count:,} parameters for grey and colour"

    def _run(self, state: State, noisy: Tensor, plan: Plan) -> Evolution:
        u0, colour = state.u0, state.u0.shape[1] == 3

        def stack(x: Tensor) -> Tensor:
            """As (..., 1 or 3, H, W): slices, and channels that are not colour, join the batch."""
            return x.movedim(1, -3) if colour else x.unsqueeze(-3)

        images = stack(u0)
        sigma = stack(state.sigma.square().mean(1, keepdim=True).sqrt() if colour else state.sigma)
        sigma = sigma.expand(*images.shape[:-3], -1, -1, -1)
        frames, converged = self._run_tiled(images.flatten(0, -4), sigma.flatten(0, -4), plan)
        frames = frames.unflatten(1, images.shape[:-3])
        frames = frames.movedim(-3, 2) if colour else frames.squeeze(-3)
        if not (is_readable(noisy) and noisy.all()):
            frames = torch.where(noisy, frames, u0)
        active = noisy.flatten(1).any(1).expand(len(u0))
        return Evolution(
            frames[-1],
            active * plan.limit,
            converged.reshape(len(u0), math.prod(images.shape[1:-3])).all(1) | ~active,
            torch.zeros_like(u0) + noisy * plan.limit if plan.time_surface else None,
            frames if plan.iterates else None,
        )

    def _run_tiled(self, images: Tensor, sigma: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
        if self.tile is None or not is_eager(images):
            return self._run_tile(images, sigma, plan)
        count, _, height, width = images.shape
        period = self.step.grey.period
        halo = math.ceil(self.step.reach / period) * period
        rows, columns = (list(_spans(size, self.tile, halo, period)) for size in (height, width))
        # A CPU is fastest on as many images as fill a tile; with gradients, that saves nothing.
        grouped = is_readable(images) and not plan.differentiable
        group = max(1, self.tile**2 // (height * width) if grouped else count)
        if count == 0 or (len(rows) == len(columns) == 1 and count <= group):
            return self._run_tile(images, sigma, plan)
        sigma = sigma.expand(-1, -1, height, width)
        frames = images.new_empty(plan.limit + 1 if plan.iterates else 1, *images.shape)
        converged = images.new_ones(count, dtype=torch.bool)
        run = self._run_tile
        if plan.differentiable:
            run = partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)
        for first, y, x in itertools.product(range(0, count, group), rows, columns):
            batch = slice(first, first + group)
            result, settled = run(images[batch, :, y[0], x[0]], sigma[batch, :, y[0], x[0]], plan)
            frames[:, batch, :, y[1], x[1]] = result[..., y[2], x[2]]
            converged[batch] &= settled
        return frames, converged

    def _run_tile(self, images: Tensor, sigma: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
        """The result, or all the iterates, along a new first axis; and which images converged."""
        colour = images.shape[1] == 3
        u0 = to_opponent(images) if colour else images
        state = State(u0, u0, sigma, (1.0, 1.0), self.backend)
        everywhere = u0.new_ones((1, 1, 1, 1), dtype=torch.bool)
        run = evolution.run(self.step, state, everywhere, plan._replace(time_surface=False))
        frames = run.image[None] if run.iterates is None else run.iterates
        if colour:  # through the change alone, so that rounding does not move a constant
            change = from_opponent((frames - u0).flatten(0, 1))
            frames = images + change.unflatten(0, frames.shape[:2])
        return frames, run.converged
