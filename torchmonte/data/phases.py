"""Every f-th pixel as a picture of its own, in which coarse grain is fine and a mosaic is plain."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..core import progress
from ..core.state import State
from ..core.stored import Stored
from ..layer.evolution import Evolution, Runner

# The share of σ that is left between neighbours, which were denoised in different pictures.
_SEAMS = 0.4
STRIP = 4


def by_phase(stride: int, run: Runner, state: State) -> Evolution:
    """Hand `run` each of the stride² phases of the rows and columns as an image."""
    shape, spacing = state.u.shape, state.spacing
    if len(spacing) == 3 and spacing[0] > max(spacing[1:]):  # thick slices are now less so
        spacing = max(spacing[0] / stride, *spacing[1:]), *spacing[1:]
    phases = run(state.mapped(partial(split, stride, shape), spacing=spacing))
    steps, converged = (t.reshape(shape[0], -1) for t in (phases.steps, phases.converged))
    image = joined(stride, shape, phases.image)
    return replace(phases, image=image, steps=steps.amax(1), converged=converged.all(1))


def at_scale(stride: int, run: Runner, state: State) -> Evolution:
    """Remove coarse noise phase by phase, and then what still tells the phases apart."""
    (first,) = (by_phase(stride, run, state) for _ in progress.steps([0], 0.5))
    sigma = None if state.sigma is None else _SEAMS * state.sigma
    second = run(state.replaced(u=first.image, u0=first.image, sigma=sigma))
    return replace(second, steps=first.steps + second.steps)


def as_strip(run: Runner, state: State) -> Evolution:
    """Hand `run` signals of one row as strips, in which each column holds a few values in a row.

    A network that learned from pictures then finds the neighbours that it is used to. The mean
    over every place for the folds has no ripple from them.
    """
    count, length = len(state.u), state.u.shape[-1]
    if state.u.shape[-2] > 1 or length < 4 * STRIP:
        return run(state)
    span = STRIP * (math.ceil(length / STRIP) + 1)

    def folded(x: Tensor) -> Tensor:
        x = x.expand(count, *x.shape[1:-1], length)[..., 0, :]
        x = torch.cat([x[..., :STRIP].flip(-1), x, x[..., -2 * STRIP :].flip(-1)], -1)
        shifted = torch.cat([x.narrow(-1, STRIP - k, span) for k in range(STRIP)])
        return shifted.unflatten(-1, (-1, STRIP)).mT.contiguous()

    strips = run(state.mapped(folded))
    lines = strips.image.mT.flatten(-2).chunk(STRIP)
    mean = torch.stack([line.narrow(-1, k, length) for k, line in enumerate(lines)]).mean(0)
    return Evolution(mean[..., None, :], strips.steps[:count], strips.converged[:count])


def split(stride: int, shape: torch.Size, x: Tensor) -> Tensor:
    """(stride² B, C, ..., H/stride, W/stride). A phase that falls short repeats its last line."""
    if isinstance(x, Stored):
        return x.phases(stride)
    if x.shape[-2:] == (1, 1):
        return x.expand(shape[0], *x.shape[1:]).repeat_interleave(stride**2, 0)
    x = x.expand(shape[0], x.shape[1], *shape[2:])
    for axis in (-2, -1):
        if short := -shape[axis] % stride:
            x = torch.cat([x, x.narrow(axis, -stride, short)], axis)
    phases = [x[..., i::stride, j::stride] for i in range(stride) for j in range(stride)]
    return torch.stack(phases, 1).flatten(0, 1)


def joined(stride: int, shape: torch.Size, phases: Tensor) -> Tensor:
    """The inverse of `split`."""
    phases = phases.unflatten(0, (-1, stride**2)).movedim(1, -3)
    whole = torch.pixel_shuffle(phases, stride).squeeze(-3)
    return whole[..., : shape[-2], : shape[-1]].contiguous()
