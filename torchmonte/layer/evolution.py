"""What a run produces."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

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
