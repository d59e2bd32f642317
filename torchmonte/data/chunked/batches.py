"""A `Stored` batch whose values Dask reads, or works out, box by box."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core import holes, stencil
from ...core.pieces import Piece, Tiling
from ...core.stored import Stored, Survey
from ..phases import split
from . import boxes
from .boxes import Box
from .engine import Graph, task, turn

# A pass reads cells of whole chunks, if those are within these bounds.
_LEAST_CELL, _MOST_CELL = 2**20, 2**22
_POINTS_AT_ONCE = 2**19
# Holes are filled from their whole plane up to this size, and beyond it from this far around.
_WHOLE_PLANE, _FILL_REACH = 2**23, 128


def cell_for(shape: Sequence[int], chunks: Sequence[int]) -> tuple[int, ...]:
    sides = list(chunks)
    for axis in reversed(range(len(shape))):
        times = math.ceil(_LEAST_CELL / math.prod(sides))
        sides[axis] = min(shape[axis], sides[axis] * times)
    for axis in range(len(shape)):
        times = math.ceil(math.prod(sides) / _MOST_CELL)
        sides[axis] = math.ceil(sides[axis] / times)
    return tuple(sides)


def fetch(value: Any, box: Box) -> Any:
    """The task for a box of a batch, or of a small tensor or None that goes with one."""
    if not isinstance(value, Tensor):
        return None if value is None else value.fetch(box)
    return value[tuple(s if n > 1 else slice(None) for s, n in zip(box, value.shape, strict=True))]


def piece_of(shape: Sequence[int], read: Box, write: Box) -> Piece:
    return Piece(tuple(shape), range(read[0].start, read[0].stop), read[2:], write[2:], read[1])


class StoredBatch(Stored):
    """`fetch` gives the task for a box, and `cell` is the shape of the boxes that are cheapest."""

    def __init__(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        fetch: Callable[[Box], Any],
        cell: Sequence[int],
        graph: Graph,
    ) -> None:
        self.shape, self.dtype, self.fetch = torch.Size(shape), dtype, fetch
        self.cell, self.graph = tuple(cell), graph
        #: By the mask that each was made with.
        self.surveys: dict[Any, Survey] = {}

    def _cells(self) -> Iterator[Box]:
        return (box for _, box in boxes.cells(boxes.edges_of(self.shape, self.cell)))

    def at(self, places: Sequence[Tensor]) -> Tensor:
        indices = np.broadcast_arrays(*(along.numpy() for along in places))
        values = torch.empty(indices[0].size, dtype=self.dtype, device="cpu")
        counts = [math.ceil(size / side) for size, side in zip(self.shape, self.cell, strict=True)]
        for start in range(0, len(values), _POINTS_AT_ONCE):
            points = [a.flat[start : start + _POINTS_AT_ONCE].astype(np.int32) for a in indices]
            cells = [along // side for along, side in zip(points, self.cell, strict=True)]
            owners = np.ravel_multi_index(cells, counts)
            order = np.argsort(owners, kind="stable")
            calls = []
            for own in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
                inside = [along[own] for along in points]
                box = tuple(slice(int(along.min()), int(along.max()) + 1) for along in inside)
                inside = [along - span.start for along, span in zip(inside, box, strict=True)]
                flat = np.ravel_multi_index(inside, boxes.shape_of(box)).astype(np.int32)
                calls.append(task(_picked, self.fetch(box), flat))
            values[start + torch.from_numpy(order)] = torch.cat(self.graph.compute(calls))
        return values.reshape(indices[0].shape)

    def gathered(self, look: Callable[..., Any], others: Sequence[Any]) -> list[tuple[Box, Any]]:
        cells = list(self._cells())
        calls = [task(_in_turn, look, *(fetch(v, box) for v in (self, *others))) for box in cells]
        return list(zip(cells, self.graph.compute(calls), strict=True))

    def survey(self, mask: Any = None) -> Survey:
        if mask not in self.surveys:
            shape = *self.shape[:2], *(1,) * (self.ndim - 2)
            starts = math.inf, -math.inf, 0, 0
            low, high, total, count = (torch.from_numpy(np.full(shape, v, "f8")) for v in starts)
            for box, own in self.gathered(_surveyed, [mask]):
                rows = box[:2]
                low[rows], high[rows] = low[rows].minimum(own[0]), high[rows].maximum(own[1])
                total[rows] += own[2]
                count[rows] += own[3]
            found = (t.where(count > 0, 0) for t in (low, high, total / count))
            dtype = self.dtype if self.is_floating_point() else torch.float32
            low, high, mean = (t.to(dtype) for t in found)
            self.surveys[mask] = Survey(low, high, mean, count)
        return self.surveys[mask]

    def derived(
        self,
        change: Callable[..., Tensor],
        others: Sequence[Any] = (),
        tilings: Sequence[Tiling] = (),
        dtype: torch.dtype | None = None,
    ) -> "StoredBatch":
        def own(box: Box) -> Any:
            read = boxes.grown(box, self.shape, tilings)
            given = (fetch(value, read) for value in (self, *others))
            piece = piece_of(self.shape, read, box)
            return task(_changed, change, piece, boxes.within(box, read), *given)

        return StoredBatch(self.shape, dtype or self.dtype, own, self.cell, self.graph)

    def members(self, rows: Tensor, channels: Tensor) -> "StoredBatch":
        pairs = torch.stack(torch.broadcast_tensors(rows, channels), 2)

        def own(box: Box) -> Any:
            chosen = pairs[box[:2]].flatten(0, 1).tolist()
            each = [self.fetch((slice(b, b + 1), slice(c, c + 1), *box[2:])) for b, c in chosen]
            return task(_stacked, boxes.shape_of(box), *each)

        shape = *pairs.shape[:2], *self.shape[2:]
        return StoredBatch(
            shape, self.dtype, own, cell_for(shape, (1, 1, *self.cell[2:])), self.graph
        )

    def phases(self, stride: int) -> "StoredBatch":
        count = stride**2

        def own(box: Box) -> Any:
            # With the line before, which a phase that falls short repeats.
            rows = slice(box[0].start // count, math.ceil(box[0].stop / count))
            sizes = zip(box[-2:], self.shape[-2:], strict=True)
            plane = [slice(max(0, s.start - 1) * stride, min(s.stop * stride, n)) for s, n in sizes]
            read = rows, *box[1:-2], *plane
            starts = (
                rows.start * count,
                *(s.start for s in box[1:-2]),
                *(s.start // stride for s in plane),
            )
            inner = boxes.within(box, tuple(slice(start, None) for start in starts))
            return task(_phases, stride, inner, self.fetch(read))

        shape = count * len(self), *self.shape[1:-2], *(-(-n // stride) for n in self.shape[-2:])
        cell = count, *self.cell[1:-2], *(-(-n // stride) for n in self.cell[-2:])
        return StoredBatch(shape, self.dtype, own, cell, self.graph)

    def filled(self, mask: Any) -> "StoredBatch":
        is_small = math.prod(self.shape[-2:]) <= _WHOLE_PLANE
        reach = max(self.shape[-2:]) if is_small else _FILL_REACH

        def own(box: Box) -> Any:
            read = boxes.grown(box, self.shape, 2 * [Tiling(0, 0, reach, _FILL_REACH)])
            both = task(_in_turn, holes.fill, self.fetch(read), mask.fetch(read))
            return task(Tensor.__getitem__, both, boxes.within(box, read))

        plane = self.shape[-2:] if is_small else (8 * _FILL_REACH,) * 2
        return StoredBatch(
            self.shape, self.dtype, own, (*(1,) * (self.ndim - 2), *plane), self.graph
        )

    def is_floating_point(self) -> bool:
        return self.dtype.is_floating_point

    def double(self) -> "StoredBatch":
        return self.derived(_double, dtype=torch.float64)


def _double(_: Piece, x: Tensor) -> Tensor:
    return x.double()


def _phases(stride: int, inner: Box, x: Tensor) -> Tensor:
    return split(stride, x.shape, x)[inner]


def _picked(x: Tensor, flat: np.ndarray) -> Tensor:
    return torch.from_numpy(x.numpy().flat[flat])


def _stacked(shape: Sequence[int], *members: Tensor) -> Tensor:
    return torch.cat(members).reshape(shape)


def _in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    with turn(is_large=False):
        return function(*arguments)


def _changed(change: Callable[..., Tensor], piece: Piece, inner: Box, x: Tensor, *more: Any) -> Any:
    return _in_turn(change, piece, x, *more).expand(x.shape)[inner]


def _surveyed(x: Tensor, mask: Tensor | None) -> list[Tensor]:
    x, axes = x if x.is_floating_point() else x.float(), stencil.axes(x)
    if (valid := holes.with_unusable(mask, x)) is None:
        low, high, mean = x.amin(axes, True), x.amax(axes, True), x.mean(axes, True).double()
        count = torch.full_like(mean, x[0, 0].numel())
        return [low, high, mean * count, count]
    low, high = (
        x.where(valid, math.inf).amin(axes, True),
        x.where(valid, -math.inf).amax(axes, True),
    )
    count = valid.expand_as(x).sum(axes, keepdim=True)
    return [low, high, x.where(valid, 0).sum(axes, keepdim=True).double(), count]
