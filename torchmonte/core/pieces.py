"""The one splitter: a batch in groups of images, and large images in overlapping tiles."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels.self_check import is_out_of_memory
from . import memory, progress
from .transfer import to_device

_ALL = slice(None)
Window = tuple[slice, ...]


class Tiling(NamedTuple):
    """How one spatial axis may be cut."""

    side: int  #: about the longest that a tile is
    least: int  #: about the shortest, however little memory there is
    reach: int = 0  #: no pixel farther away than this has any effect
    period: int = 1  #: tiles start at multiples of this

    def halo(self) -> int:
        return math.ceil(self.reach / self.period) * self.period


class Piece(NamedTuple):
    """Some images of a batch, and a window of them."""

    shape: tuple[int, ...]  #: of the whole batch
    images: Sequence[int]
    read: Window
    write: Window  #: what is read, less the halo
    channels: slice | None = None  #: unless it has all

    def is_whole(self) -> bool:
        sizes = (len(self.images), *(part.stop - part.start for part in self.read))
        return sizes == (self.shape[0], *self.shape[2:])

    def rows_of(self, x: Tensor) -> Tensor:
        """This piece's rows of a tensor that has one for each image, or one for all."""
        x = x if self.channels is None or x.shape[1] == 1 else x[:, self.channels]
        return x if len(x) == 1 else x[self._index(x.device)]

    def crop(self, x: Tensor) -> Tensor:
        """This piece of a tensor that broadcasts against the batch."""
        if self.is_whole():
            return x
        sizes = zip(self.read, x.shape[2:], strict=True)
        return self.rows_of(x[(_ALL, _ALL, *(part if n > 1 else _ALL for part, n in sizes))])

    def _index(self, device: torch.device) -> slice | Tensor:
        first, last = self.images[0], self.images[-1]
        if last - first + 1 == len(self.images):
            return slice(first, last + 1)
        return to_device(torch.tensor(self.images, device="cpu"), device)


class Wanted(NamedTuple):
    """As the first step's carry: the window of the result that will be read. The rest is halo."""

    window: Window

    def of(self, piece: Piece) -> "Wanted":
        """What a piece writes of it, counted from the corner of what the piece reads."""
        spans = []
        for own, write, read in zip(self.window, piece.write, piece.read, strict=True):
            start = min(max(own.start, write.start), write.stop)
            stop = max(start, min(own.stop, write.stop))
            spans.append(slice(start - read.start, stop - read.start))
        return Wanted(tuple(spans))


def _spans(size: int, tiling: Tiling) -> Iterator[tuple[slice, slice]]:
    """What tiles of even length read and write along an axis."""
    halo = tiling.halo()
    count = 1 if size <= tiling.side + 2 * halo else math.ceil(size / tiling.side)
    length = math.ceil(size / count / tiling.period) * tiling.period
    for start in range(0, size, length):
        stop = min(start + length, size)
        yield slice(max(start - halo, 0), min(stop + halo, size)), slice(start, stop)


def _tiles(
    sizes: Sequence[int], tilings: Sequence[Tiling], budget: int
) -> tuple[list[list[tuple[slice, slice]]], int]:
    """The spans along each axis, as long as the budget allows, and the largest tile's pixels."""
    tilings = [t._replace(side=min(t.side, n)) for t, n in zip(tilings, sizes, strict=True)]
    while True:
        spans = [list(_spans(size, tiling)) for size, tiling in zip(sizes, tilings, strict=True)]
        pixels = math.prod(max(read.stop - read.start for read, _ in along) for along in spans)
        can_shrink = [axis for axis, tiling in enumerate(tilings) if tiling.side > tiling.least]
        if pixels <= budget or not can_shrink:
            return spans, pixels
        # Cutting costs least where the halo is the smallest share of a tile.
        axis = max(can_shrink, key=lambda k: tilings[k].side / (tilings[k].halo() + 1e-3))
        side = max(tilings[axis].least, tilings[axis].side * 7 // 8)
        tilings[axis] = tilings[axis]._replace(side=side)


def _store(whole: Tensor | None, part: Tensor, piece: Piece) -> Tensor:
    images = piece._index(part.device)
    if part.ndim == 1:
        whole = part.new_empty(piece.shape[0]) if whole is None else whole
        if any(span.start for span in piece.write):  # not the first of these images' tiles
            part = (torch.minimum if part.dtype == torch.bool else torch.maximum)(
                whole[images], part
            )
        whole[images] = part
        return whole
    if whole is None:
        whole = memory.empty((*part.shape[: -len(piece.shape)], *piece.shape), part)
    spans = zip(piece.read, piece.write, strict=True)
    inner = [slice(write.start - read.start, write.stop - read.start) for read, write in spans]
    target: Any = ..., images, _ALL, *piece.write
    source: Any = ..., *inner
    whole[target] = part[source]
    return whole


def in_pieces(
    work: Callable[[Piece], Sequence[Tensor | None]],
    shape: Sequence[int],
    budget: int,
    tilings: Sequence[Tiling] | None = None,
    group_keys: Sequence[Hashable] | None = None,
) -> Sequence[Tensor | None]:
    """Call `work` on pieces that cover a (B, C, ...) batch, and stitch what it returns.

    A piece has at most `budget` pixels of up to three channels, if the tilings allow. Without them,
    images stay whole. Only images with equal `group_keys` share a piece. If memory runs out, the
    pieces are halved and tried again.

    `work` returns tensors that end in the piece's shape, or vectors with a value for each image.
    Over an image's tiles, a flag has to hold in all, and of a count the largest is kept.
    """
    count, channels, *sizes = shape = tuple(shape)
    if count == 1 and tilings is None:  # the commonest call has nothing to split
        window = tuple(slice(0, size) for size in sizes)
        return work(Piece(shape, range(1), window, window))
    tilings = tilings or [Tiling(size, size) for size in sizes]
    budget //= math.ceil(channels / 3)
    groups = defaultdict(list)
    for image, key in enumerate(group_keys or ()):
        groups[key].append(image)
    results: list[Tensor | None] = []
    left: Sequence[int]
    done = 0
    for left in groups.values() or [range(count)]:
        while left:
            spans, pixels = _tiles(sizes, tilings, budget)
            images = left[: max(1, budget // pixels)]
            try:
                places = list(itertools.product(*spans))
                for place in progress.steps(places, len(images) / (count - done)):
                    piece = Piece(shape, images, *zip(*place, strict=True))
                    if piece.is_whole() and piece.read == piece.write:
                        return work(piece)
                    results = [
                        None if part is None else _store(whole, part, piece)
                        for whole, part in itertools.zip_longest(results, work(piece))
                    ]
            except (RuntimeError, MemoryError) as error:
                budget = len(images) * pixels // 2
                is_smallest = len(images) == 1 and _tiles(sizes, tilings, budget)[1] == pixels
                if is_smallest or not is_out_of_memory(error):
                    raise
            else:
                left, done = left[len(images) :], done + len(images)
    return results
