"""What a run produces."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core import memory
from ..core.state import State


@dataclass(frozen=True)
class Evolution:
    """What a run produced.

    Attributes:
        image: the result, like the input.
        steps: (B,), the steps that each image took.
        converged: (B,), whether its last step changed no pixel by more than `tol`.
        time_surface: like the input: the sum of each pixel's time steps.
        iterates: (steps + 1, B, C, ...), starting with the input.
    """

    image: Tensor
    steps: Tensor
    converged: Tensor
    time_surface: Tensor | None = None
    iterates: Tensor | None = None


#: The driver on some step, or a function that hands it the image piece by piece.
Runner = Callable[[State], Evolution]


def map_images(run: Evolution, change: Callable[[Tensor], Tensor]) -> Evolution:
    """The run with `change` applied to its result and to each of its iterates."""
    iterates = None if run.iterates is None else torch.stack([change(u) for u in run.iterates])
    return replace(run, image=change(run.image), iterates=iterates)


def blank_like(piece: Evolution, u: Tensor) -> Evolution:
    """Room for a run on all of `u`, with the fields that the run on a piece of it has."""
    return Evolution(
        memory.empty_like(u),
        piece.steps.new_empty(len(u)),
        u.new_ones(len(u), dtype=torch.bool),
        None if piece.time_surface is None else u.new_empty(u.shape),
        None if piece.iterates is None else u.new_empty(len(piece.iterates), *u.shape),
    )
