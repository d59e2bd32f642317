"""What a run produces."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.state import State


@dataclass(frozen=True)
class Evolution:
    """What a run produced."""

    image: Tensor  #: like the input
    steps: Tensor  #: (B,), the steps that each image took
    converged: Tensor  #: (B,), whether its last step changed no pixel by more than `tol`
    time_surface: Tensor | None = None  #: like the input: the sum of each pixel's time steps
    iterates: Tensor | None = None  #: (steps + 1, B, C, ...), starting with the input


#: The driver on some step, or a function that hands it the image piece by piece.
Runner = Callable[[State], Evolution]


def map_images(run: Evolution, change: Callable[[Tensor], Tensor]) -> Evolution:
    """The run with `change` applied to its result and to each of its iterates."""
    iterates = None if run.iterates is None else torch.stack([change(u) for u in run.iterates])
    return replace(run, image=change(run.image), iterates=iterates)
