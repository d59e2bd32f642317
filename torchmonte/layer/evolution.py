"""What a run produces, and how the runs on pieces make that on the whole."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..core.pieces import Piece, Tiling, Wanted, in_pieces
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


def piece_by_piece(
    run: Runner,
    state: State,
    budget: int,
    tilings: Sequence[Tiling] | None = None,
    recompute: bool = False,
) -> Evolution:
    """Hand `run` groups of images, and tiles if there are `tilings`, with the unsplit result.

    With `recompute`, the backward pass runs each piece again rather than keep its temporaries.
    """
    again = partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)

    def work(piece: Piece) -> tuple[Tensor | None, ...]:
        part = state.mapped(piece.crop)
        if isinstance(state.carry, Wanted):
            part = part.replaced(carry=state.carry.of(piece))
        own = (again if recompute and not piece.is_whole() else run)(part)
        return own.image, own.steps, own.converged, own.time_surface, own.iterates

    stitched: Any = in_pieces(work, state.u.shape, budget, tilings)
    return Evolution(*stitched)
