"""Running a local scheme on overlapping tiles, in any dimension, with the untiled result."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..core import memory
from ..core.state import State
from .evolution import Evolution, Runner, blank_like

_ALL = slice(None)


class Tiling(NamedTuple):
    """How one axis is cut."""

    side: int  #: about how long a tile is
    reach: int  #: no pixel farther away than this has any effect
    period: int = 1  #: tiles start at multiples of this


class Span(NamedTuple):
    """One tile's extent along one axis."""

    read: slice
    write: slice
    inner: slice  #: what is written, within what is read


def _spans(size: int, tiling: Tiling) -> Iterator[Span]:
    """Tiles of even length along an axis."""
    halo = math.ceil(tiling.reach / tiling.period) * tiling.period
    count = 1 if size <= tiling.side + 2 * halo else math.ceil(size / tiling.side)
    length = math.ceil(size / count / tiling.period) * tiling.period
    for start in range(0, size, length):
        stop, first = min(start + length, size), max(start - halo, 0)
        yield Span(
            slice(first, stop + halo), slice(start, stop), slice(start - first, stop - first)
        )


def _crop(window: tuple[slice, ...], x: Tensor) -> Tensor:
    return x[tuple(part if size > 1 else _ALL for part, size in zip(window, x.shape, strict=True))]


def in_tiles(
    run: Runner, tilings: Sequence[Tiling], differentiable: bool, state: State
) -> Evolution:
    """Hand `run` tiles of large images, and small images in groups."""
    count, _, *sizes = state.u.shape
    if count == 0:
        return run(state)
    spans = [list(_spans(size, tiling)) for size, tiling in zip(sizes, tilings, strict=True)]
    pixels = math.prod(
        min(size, along[0].read.stop) for size, along in zip(sizes, spans, strict=True)
    )
    # A CPU is fastest on as many images as fill a tile; with gradients, that saves nothing.
    in_cache = state.u.is_cpu and not differentiable
    budget = tilings[-1].side ** 2 if in_cache else memory.pixels_at_once(state.u.device)
    in_one_piece = all(len(along) == 1 for along in spans)
    piecewise = run
    if differentiable:
        piecewise = partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)
    whole: Evolution | None = None

    def run_group(batch: slice) -> None:
        nonlocal whole
        if in_one_piece and batch == slice(0, count):
            whole = run(state)
            return
        for place in itertools.product(*spans):
            read, write, inner = zip(*place, strict=True)
            tile = piecewise(state.mapped(partial(_crop, (batch, _ALL, *read))))
            whole = whole or blank_like(tile, state.u)
            for name in ("image", "time_surface", "iterates"):
                if (target := getattr(whole, name)) is not None:
                    target[(..., batch, _ALL, *write)] = getattr(tile, name)[(..., *inner)]
            whole.steps[batch] = tile.steps
            whole.converged[batch].logical_and_(tile.converged)

    memory.in_groups(run_group, count, budget // pixels)
    assert whole is not None
    return whole
