"""Boxes of an array, grids of them, and what two of them share."""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...core.pieces import Tiling

Box = tuple[slice, ...]
#: Along each axis, where the cells start, and then where the last one ends.
Edges = Sequence[Sequence[int]]


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def size_of(box: Box) -> int:
    return math.prod(shape_of(box))


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def within(box: Box, outer: Box) -> Box:
    """`box`, counted from the corner of `outer`."""
    pairs = zip(box, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def shared(one: Box, other: Box) -> Box:
    pairs = zip(one, other, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


def grown(box: Box, shape: Sequence[int], tilings: Sequence[Tiling]) -> Box:
    """With a halo along the last axes, which starts and ends at multiples of their periods."""
    spans = list(box)
    for axis, (*_, reach, period) in enumerate(tilings, len(box) - len(tilings)):
        start, stop = max(0, box[axis].start - reach), box[axis].stop + reach
        spans[axis] = slice(start - start % period, min(stop + -stop % period, shape[axis]))
    return tuple(spans)


def edges_of(shape: Sequence[int], sides: Sequence[int]) -> Edges:
    return [[*range(0, size, side), size] for size, side in zip(shape, sides, strict=True)]


def cell(edges: Edges, index: Sequence[int]) -> Box:
    return tuple(slice(along[k], along[k + 1]) for along, k in zip(edges, index, strict=True))


def cells(edges: Edges, box: Box | None = None) -> Iterator[tuple[tuple[int, ...], Box]]:
    """The index and the box of each cell, or of those that `box` touches."""
    box = box or whole([along[-1] for along in edges])
    spans = (
        range(bisect_right(along, span.start) - 1, bisect_left(along, span.stop))
        for along, span in zip(edges, box, strict=True)
    )
    return ((index, cell(edges, index)) for index in itertools.product(*spans))


def longest_axis(edges: Edges) -> int:
    return max(range(len(edges)), key=lambda axis: len(edges[axis]))


def in_a_sweep(edges: Edges) -> list[Box]:
    """The cells, along the axis that has the most. So the fewest wait for a neighbour."""
    axis = longest_axis(edges)
    return [box for _, box in sorted(cells(edges), key=lambda cell: cell[0][axis])]


def cut(values: Any, box: Box) -> Any:
    """A copy, so that the rest can be freed."""
    return values if shape_of(box) == values.shape else values[box].copy()


def joined(shape: Sequence[int], boxes: Sequence[Box], *parts: Any) -> Any:
    """The array that these parts make up."""
    if len(parts) == 1:
        return parts[0]
    values = np.empty(shape, parts[0].dtype)
    for box, part in zip(boxes, parts, strict=True):
        values[box] = part
    return values
