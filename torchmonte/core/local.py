"""Work whose temporaries are many times its input, done in pieces so that they stay small."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.tracing import is_eager
from . import memory, progress
from .pieces import Piece, Tiling, Window, in_pieces
from .stored import Stored

#: What filling a hole reads to give the values that valid pixels see, and the grid that it uses.
FILL_REACH = FILL_PERIOD = 16
_CPU_PIXELS, _LEAST_SIDE = 2**18, 256


def _budget(x: Tensor) -> int:
    return _CPU_PIXELS if x.is_cpu else memory.pixels_at_once(x.device)


def _is_one_piece(x: Tensor, others: Sequence[Any]) -> bool:
    tensors = [x, *(t for t in others if t is not None)]
    if not is_eager(*tensors) or (
        torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
    ):
        return True
    return x.numel() <= _budget(x)


def locally(
    change: Callable[..., Tensor],
    x: Tensor,
    others: Sequence[Any] = (),
    reach: int = 0,
    period: int = 1,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """`change(piece, x, *others)`, which reads no farther than `reach` within each slice.

    The piece is None for the whole. Of a stored batch, the result is a stored one of that `dtype`.
    """
    in_plane = [Tiling(size, _LEAST_SIDE, reach, period) for size in x.shape[-2:]]
    if isinstance(x, Stored):
        return x.derived(change, others, in_plane, dtype)
    if _is_one_piece(x, others):
        return change(None, x, *others)

    def work(piece: Piece) -> list[Tensor]:
        own, *more = (None if t is None else piece.crop(t) for t in (x, *others))
        return [change(piece, own, *more)]

    tilings = [*(Tiling(size, 1) for size in x.shape[2:-2]), *in_plane]
    with progress.watched(None):
        (whole,) = in_pieces(work, x.shape, _budget(x), tilings)
    assert whole is not None
    return whole


def gathered(
    look: Callable[..., Any], x: Tensor, others: Sequence[Any]
) -> list[tuple[Window, Any]]:
    """Boxes that cover a batch, each with what `look(x, *others)` gives for it."""
    if isinstance(x, Stored):
        return x.gathered(look, others)
    rows = max(1, _budget(x) * x.shape[-2] // math.prod(x.shape))
    bands = [
        (slice(None),) * (x.ndim - 2) + (slice(k, k + rows),) for k in range(0, x.shape[-2], rows)
    ]
    return [(band, look(x[band], *(t[band] for t in others))) for band in bands]
