"""All the learned steps of a 2D image in one pass through the cache.

Each step keeps a few rows of its input in a ring, and runs as many rows behind the step before it
as its neighbours are far apart. A row is held as its even pixels and then its odd ones. One lane
is then one 2×2 block for the features, the logits and every neighbour, and nothing is shuffled
between the first step and the last. A thread recomputes the rows of its neighbours that it needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Groups, heads_by_group
from . import learned_gradient, pool
from .arrays import to_arrays, to_tensors
from .jit import Pointer, at, inline, keep_alive, kernel
from .matrix import add_9_by_1
from .memory import (
    first_lanes,
    gather_tile,
    load,
    load_pairs,
    load_some,
    store,
    store_pairs,
    store_some,
)
from .rows import aligned_zeros
from .vector import (
    LANES,
    LN2,
    Vector,
    exp2,
    lane_magnitude,
    larger_magnitude,
    maximum,
    splat,
    within,
)

#: The candidates but the pixel itself, whose logit is taken from theirs. The last one is `u0`.
_OTHERS = 0, 1, 2, 3, 5, 6, 7, 8, 9
_CENTRE, _COUNT = 4, len(_OTHERS)


class Steps(NamedTuple):
    out: NDArray
    iterates: NDArray  #: (steps − 1, N, channels, H, W), or empty if they are not kept
    changes: NDArray  #: the last step's largest, in each row of each image
    u0: NDArray
    limits: NDArray
    features: NDArray
    #: (steps, 4 places in a block, 9 candidates, features and the bias), giving binary logits
    heads: NDArray
    dilations: NDArray
    first: int  #: of the channels that share these weights
    channels: int


class _Rings(NamedTuple):
    """Ring 0 has the limits, 1 has `u0`, and each further one the result of a step."""

    start: Pointer
    rows: int  #: of each ring
    half: int  #: from an even pixel to the odd one beside it
    channels: int


@inline
def _row(rings: _Rings, ring: int, slot: int, channel: int) -> Pointer:
    return at(rings.start, ((ring * rings.rows + slot) * rings.channels + channel) * 2 * rings.half)


@inline
def _place(x: int, half: int) -> int:
    return (x & 1) * half + (x >> 1)


@inline
def _split(row: Pointer, source: Pointer, width: int, half: int) -> None:
    for x in range(0, width, LANES):
        store_pairs(at(row, x // 2), at(row, half + x // 2), load_some(source, x, width - x))


@inline
def _replicate(row: Pointer, width: int, half: int, border: int) -> None:
    first, last = row[0], at(row, _place(width - 1, half))[0]
    for k in range(border):
        at(row, _place(-1 - k, half))[0], at(row, _place(width + k, half))[0] = first, last


@inline
def _take_in(rings: _Rings, job: Steps, image: int, y: int) -> None:
    _, channels, height, width = job.u0.shape
    for channel in range(job.channels):
        k = ((image * channels + job.first + channel) * height + y) * width
        noisy = _row(rings, 1, y % rings.rows, channel)
        _split(_row(rings, 0, y % rings.rows, channel), at(job.limits, k), width, rings.half)
        _split(noisy, at(job.u0, k), width, rings.half)
        _replicate(noisy, width, rings.half, job.dilations[0])


@inline
def _transpose_features(tiles: Pointer, features: NDArray, image: int, row: int) -> None:
    """For every `LANES` blocks of a row, a vector for each feature."""
    _, rows, blocks, depth = features.shape
    for first in range(0, blocks, LANES):
        for k in range(0, depth, LANES):
            source = at(features, ((image * rows + row) * blocks + first) * depth + k)
            tile = at(tiles, first * depth + k * LANES)
            gather_tile(tile, source, depth, blocks - first, depth - k)


@inline
def _softmax(weights: Pointer, head: Pointer, tiles: Pointer, features: NDArray) -> None:
    """For the even or the odd pixels of a row, nine numerators and one over their denominator."""
    blocks, depth = features.shape[2:]
    for first in range(0, blocks, LANES):
        own = at(weights, first * (_COUNT + 1))
        for k in range(_COUNT):
            store(own, k * LANES, splat(own, head[k * (depth + 1) + depth]))
        add_9_by_1((own, LANES), (head, depth + 1), (at(tiles, first * depth), LANES), depth)
    for first in range(0, blocks, LANES):
        own, top = at(weights, first * (_COUNT + 1)), splat(weights, 0)
        for k in range(_COUNT):
            top = maximum(top, load(own, k * LANES))
        total = exp2(-top)
        for k in range(_COUNT):
            numerator = exp2(load(own, k * LANES) - top)
            store(own, k * LANES, numerator)
            total += numerator
        store(own, _COUNT * LANES, 1 / total)


@inline
def _mean(target: Pointer, weights: Pointer, sources: tuple, places: tuple, count: int) -> Vector:
    """The even or the odd pixels of a row. Returns their largest changes."""
    (above, own, below, u0, limits), (west, here, east) = sources, places
    beside = at(above, west), at(above, here), at(above, east), at(own, west)
    neighbours = (*beside, at(own, east), at(below, west), at(below, here), at(below, east))
    largest = splat(target, 0)
    for x in range(0, count, LANES):
        w, centre, limit = (
            at(weights, x * (_COUNT + 1)),
            load(own, here + x),
            load(limits, here + x),
        )
        change = load(w, (_COUNT - 1) * LANES) * (load(u0, here + x) - centre)
        for k in range(_COUNT - 1):
            change += load(w, k * LANES) * within(load(neighbours[k], x) - centre, limit)
        change *= load(w, _COUNT * LANES)
        store(target, here + x, centre + change)
        largest = larger_magnitude(largest, first_lanes(change, count - x))
    return largest


@inline
def _step_row(rings: _Rings, job: Steps, scratch: tuple, place: tuple, is_own: bool) -> None:
    """`is_own` is false for a row of another thread's band."""
    image, step, y = place
    (weights, tiles), (_, channels, height, width) = scratch, job.u0.shape
    d, half, largest = job.dilations[step], rings.half, splat(weights, 0)
    above, own = max(y - d, 0) % rings.rows, y % rings.rows
    below = min(y + d, height - 1) % rings.rows
    for odd in range(2):
        head = at(job.heads, (4 * step + y % 2 * 2 + odd) * _COUNT * job.heads.shape[3])
        _softmax(weights, head, tiles, job.features)
        places = _place(odd - d, half), _place(odd, half), _place(odd + d, half)
        for c in range(job.channels):
            ring = step + 1
            rows = (
                _row(rings, ring, above, c),
                _row(rings, ring, own, c),
                _row(rings, ring, below, c),
            )
            sources = (*rows, _row(rings, 1, own, c), _row(rings, 0, own, c))
            target = _row(rings, ring + 1, own, c)
            moved = _mean(target, weights, sources, places, (width + 1 - odd) // 2)
            largest = larger_magnitude(largest, moved)
    for c in range(job.channels):
        new = _row(rings, step + 2, own, c)
        out = at(job.out, ((image * channels + job.first + c) * height + y) * width)
        if step + 1 < len(job.dilations):
            _replicate(new, width, half, job.dilations[step + 1])
            if not (len(job.iterates) and is_own):
                continue
            plane = (step * len(job.u0) + image) * job.channels + c
            out = at(job.iterates, (plane * height + y) * width)
        else:
            job.changes[image, y] = lane_magnitude(largest)
        for x in range(0, width, LANES):
            store_some(out, x, load_pairs(at(new, x // 2), at(new, half + x // 2)), width - x)


@kernel
def _sweep(start: int, stop: int, job: Steps) -> None:
    height, (blocks, depth), steps = job.u0.shape[2], job.features.shape[2:], len(job.dilations)
    lag = farthest = 0
    for d in job.dilations:
        lag, farthest = lag + d, max(farthest, d)
    blocks, margin = -(-blocks // LANES) * LANES, (farthest // (2 * LANES) + 1) * LANES
    half, rows, pitch = blocks + 2 * margin, lag + farthest + 1, blocks * depth + LANES * LANES
    of_weights, of_tiles = blocks * (_COUNT + 1), (lag // 2 + 2) * pitch
    of_rings = (steps + 2) * rows * job.channels * 2 * half
    scratch = aligned_zeros(of_weights + of_tiles + margin + of_rings, job.u0)
    rings = _Rings(at(scratch, of_weights + of_tiles + margin), rows, half, job.channels)
    for image in range(start // height, (stop - 1) // height + 1):
        top, bottom = max(start - image * height, 0), min(stop - image * height, height)
        begin = max(top - lag, 0)
        for front in range(begin, bottom + lag):
            if front < height:
                _take_in(rings, job, image, front)
                if front == begin or front % 2 == 0:
                    tiles = at(scratch, of_weights + front // 2 * pitch % of_tiles)
                    _transpose_features(tiles, job.features, image, front // 2)
            y = front
            for step in range(steps):
                y -= job.dilations[step]
                to_come = lag - (front - y)
                if max(top - to_come, 0) <= y < height:
                    tiles = at(scratch, of_weights + y // 2 * pitch % of_tiles)
                    _step_row(
                        rings, job, (at(scratch, 0), tiles), (image, step, y), top <= y < bottom
                    )
    keep_alive(scratch)


def _packed(heads: Sequence[tuple[Tensor, Tensor]]) -> NDArray:
    joined = np.stack([np.column_stack(to_arrays(*head)) for head in heads])
    by_place = joined.reshape(len(heads), _COUNT + 1, 4, -1).swapaxes(1, 2)
    return np.ascontiguousarray((by_place[:, :, _OTHERS] - by_place[:, :, [_CENTRE]]) * (1 / LN2))


def forward(inputs: Tensors, groups: Groups, keep: bool = True) -> Tensors:
    """The result, each image's last change, and each group's iterates in between.

    The inputs are `u0`, the limits, the features, and then each step's matrix and bias.
    """
    (u0, limits, features), kept = to_arrays(*inputs[:3]), []
    out, changes = np.empty_like(u0), np.empty((len(groups), len(u0), u0.shape[2]), u0.dtype)
    for own, (channels, dilations), heads in zip(
        changes, groups, heads_by_group(inputs[3:], groups), strict=True
    ):
        steps = _packed(heads), np.array(dilations, np.int64)
        count = channels.stop - channels.start
        kept.append(np.empty((keep * (len(heads) - 1), *u0[:, channels].shape), u0.dtype))
        job = Steps(out, kept[-1], own, u0, limits, features, *steps, channels.start, count)
        bounds = pool.split(own.size, features.size, least=2 * sum(dilations))
        pool.run_between(_sweep, bounds, job)
    return to_tensors(out, changes.max((0, 2)), *kept)


def run(inputs: Tensors, groups: Groups) -> Tensors:
    return forward(inputs, groups, keep=False)[:2]


KERNEL = Kernel(run, Rule(forward, learned_gradient.backward))
