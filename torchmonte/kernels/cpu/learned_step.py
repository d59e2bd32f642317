"""The learned step, `u ← Σ softmax(matrix·features + bias)ₖ · vₖ`, and its gradient.

`learned.mean` has the definition, and the inputs' shapes. The candidates `v` are a stencil's
neighbours, and then `u0`. Work goes by tiles of `LANES` blocks of 2×2 pixels, so the logits never
leave the cache.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Stencil
from . import pool
from .arrays import to_arrays, to_tensors
from .jit import Pointer, at, inline, keep_alive, kernel
from .matrix import add_product, add_transposed, clear
from .memory import (
    gather_tile,
    load,
    load_pairs,
    load_some,
    scatter_tile,
    store,
    store_pairs,
    store_some,
)
from .rows import aligned_zeros
from .vector import LANES, LN2, Vector, exp2, maximum, sign, splat, within


class Inputs(NamedTuple):
    padded: NDArray
    u0: NDArray
    limits: NDArray
    features: NDArray
    transposed: NDArray  #: the matrix, as (features, logits)
    bias: NDArray
    #: From a pixel to each neighbour in `padded`. A tuple's length is known at compilation.
    offsets: tuple[int, ...]


class Gradients(NamedTuple):
    padded: NDArray
    u0: NDArray
    features: NDArray
    matrix: NDArray  #: each image's, as (parts, logits, LANES): `LANES` features at a time
    bias: NDArray  #: each image's, lane by lane


@inline
def _tile_logits(logits: Pointer, tile: Pointer, inputs: Inputs, unit: int, first: int) -> None:
    """Gather the features of the blocks from `first` on in a row, and work out their logits."""
    features, bias, count = inputs.features, inputs.bias, 4 * (len(inputs.offsets) + 1)
    _, _, blocks, depth = features.shape
    for k in range(0, depth, LANES):
        source = at(features, (unit * blocks + first) * depth + k)
        gather_tile(at(tile, k * LANES), source, depth, blocks - first, depth - k)
    for k in range(count):
        store(logits, k * LANES, splat(logits, bias[k]))
    add_transposed(logits, (at(inputs.transposed, 0), count), tile, count, depth)


@inline
def _quarter(logits: Pointer, k: int, quarter: int) -> tuple[Pointer, Pointer]:
    """Candidate k's logits for the even and odd pixels of one of a tile's four vectors."""
    even = at(logits, (4 * k + quarter // 2 * 2) * LANES + quarter % 2 * (LANES // 2))
    return even, at(even, LANES)


@inline
def _exponentials(out: Pointer, logits: Pointer, quarter: int, candidates: int) -> Vector:
    """Store the softmax's numerators, and return one over their sum."""
    top, total = splat(out, -np.inf), splat(out, 0)
    for k in range(candidates):
        logit = load_pairs(*_quarter(logits, k, quarter))
        store(out, k * LANES, logit)
        top = maximum(top, logit)
    for k in range(candidates):
        numerator = exp2((load(out, k * LANES) - top) * (1 / LN2))
        store(out, k * LANES, numerator)
        total += numerator
    return 1 / total


@inline
def _places(padded: tuple, shape: tuple, channel: int, z: int, y: int, x: int) -> tuple:
    """A pixel's index in `u0` and in `padded`, from their shapes."""
    beyond, border = (padded[2] - shape[2]) // 2, (padded[3] - shape[3]) // 2
    centre = ((channel * padded[2] + z + beyond) * padded[3] + y + border) * padded[4] + x + border
    return ((channel * shape[2] + z) * shape[3] + y) * shape[4] + x, centre


@inline
def _change(weights: Pointer, images: tuple, places: tuple, offsets: tuple, count: int) -> tuple:
    """The pixels, their limits, and the weighted differences, which leave a constant exact."""
    (padded, u0, limits), (pixel, middle) = images, places
    centre, limit = load_some(padded, middle, count), load_some(limits, pixel, count)
    change = load(weights, len(offsets) * LANES) * (load_some(u0, pixel, count) - centre)
    for k, offset in enumerate(offsets):
        difference = load_some(padded, middle + offset, count) - centre
        change += load(weights, k * LANES) * within(difference, limit)
    return centre, limit, change


@kernel
def _forward(start: int, stop: int, out: NDArray, inputs: Inputs) -> None:
    padded, u0, features, offsets = inputs.padded, inputs.u0, inputs.features, inputs.offsets
    (_, channels, slices, height, width), candidates = u0.shape, len(offsets) + 1
    scratch = aligned_zeros((5 * candidates + features.shape[3] + LANES) * LANES, u0)
    weights, logits = at(scratch, 0), at(scratch, candidates * LANES)
    tile = at(logits, 4 * candidates * LANES)
    images = at(padded, 0), at(u0, 0), at(inputs.limits, 0)
    for unit in range(start, stop):
        plane, row = divmod(unit, height // 2)
        image, z = divmod(plane, slices)
        for first in range(0, width // 2, LANES):
            _tile_logits(logits, tile, inputs, unit, first)
            for quarter in range(4):
                y, x = 2 * row + quarter // 2, 2 * first + quarter % 2 * LANES
                scale = _exponentials(weights, logits, quarter, candidates)
                for channel in range(image * channels, (image + 1) * channels):
                    places = _places(padded.shape, u0.shape, channel, z, y, x)
                    if width - x >= LANES:  # said apart, so that no load has to ask
                        centre, _, change = _change(weights, images, places, offsets, LANES)
                    else:
                        centre, _, change = _change(weights, images, places, offsets, width - x)
                    store_some(at(out, 0), places[0], centre + scale * change, width - x)
    keep_alive(scratch)


@inline
def _add(target: Pointer, index: int, value: Vector, count: int) -> None:
    store_some(target, index, load_some(target, index, count) + value, count)


@inline
def _pull_back(
    pulls: Pointer, weights: Pointer, pixels: tuple, images: tuple, targets: tuple
) -> None:
    """Add one vector of one channel's gradient to those of its candidates and their logits."""
    scale, upstream, places, offsets, count = pixels
    centre, limit, change = _change(weights, images, places, offsets, count)
    (pixel, middle), change, to_centre = places, scale * change, splat(pulls, 0)
    for k, offset in enumerate(offsets):
        share = upstream * scale * load(weights, k * LANES)
        difference = load_some(images[0], middle + offset, count) - centre
        counted = within(difference, limit)
        _add(pulls, k * LANES, share * (counted - change), LANES)
        refused = share * abs(sign(difference - counted))
        to_centre += refused
        _add(targets[0], middle + offset, share - refused, count)
    _add(targets[0], middle, to_centre, count)
    last = len(offsets) * LANES
    share = upstream * scale * load(weights, last)
    _add(pulls, last, share * (load_some(images[1], pixel, count) - centre - change), LANES)
    _add(targets[1], pixel, share, count)


@inline
def _pull_back_head(grads: Gradients, inputs: Inputs, scratch: tuple, place: tuple) -> None:
    """From the gradients of a tile's logits to those of the bias, the matrix and the features."""
    (logits, tile, matrix), (image, unit, first) = scratch, place
    features, count = inputs.features, 4 * (len(inputs.offsets) + 1)
    blocks, depth = features.shape[2:]
    for k in range(0, count * LANES, LANES):
        _add(at(grads.bias, image * count * LANES), k, load(logits, k), LANES)
    for k in range(0, depth, LANES):
        corner, rows = (unit * blocks + first) * depth + k, blocks - first
        for lane in range(LANES):  # beyond the row's end, the logits' gradients are 0
            own = load_some(at(features, corner), min(lane, rows - 1) * depth, depth - k)
            store(tile, lane * LANES, own)
        sums = at(grads.matrix, (image * grads.matrix.shape[1] * LANES + k) * count)
        add_product(sums, logits, tile, count, LANES)
        clear(tile, LANES)
        add_transposed(tile, (at(matrix, k), matrix.shape[1]), logits, LANES, count)
        scatter_tile(at(grads.features, corner), tile, depth, rows, depth - k)


@kernel
def _backward(
    start: int, stop: int, grads: Gradients, inputs: Inputs, matrix: NDArray, grad: NDArray
) -> None:
    padded, u0, offsets = inputs.padded, inputs.u0, inputs.offsets
    (_, channels, slices, height, width), candidates = u0.shape, len(offsets) + 1
    scratch = aligned_zeros((6 * candidates + inputs.features.shape[3] + LANES) * LANES, u0)
    weights, pulls = at(scratch, 0), at(scratch, candidates * LANES)
    logits, tile = at(pulls, candidates * LANES), at(pulls, 5 * candidates * LANES)
    images = at(padded, 0), at(u0, 0), at(inputs.limits, 0)
    targets = at(grads.padded, 0), at(grads.u0, 0)
    for unit in range(start * slices * height // 2, stop * slices * height // 2):
        plane, row = divmod(unit, height // 2)
        image, z = divmod(plane, slices)
        for first in range(0, width // 2, LANES):
            _tile_logits(logits, tile, inputs, unit, first)
            for quarter in range(4):
                y, x = 2 * row + quarter // 2, 2 * first + quarter % 2 * LANES
                scale = _exponentials(weights, logits, quarter, candidates)
                clear(pulls, candidates)
                for channel in range(image * channels, (image + 1) * channels):
                    places = _places(padded.shape, u0.shape, channel, z, y, x)
                    upstream = load_some(at(grad, 0), places[0], width - x)
                    pixels = scale, upstream, places, offsets, width - x
                    _pull_back(pulls, weights, pixels, images, targets)
                for k in range(candidates):  # the logits give way to their gradients
                    store_pairs(*_quarter(logits, k, quarter), load(pulls, k * LANES))
            _pull_back_head(grads, inputs, (logits, tile, matrix), (image, unit, first))
    keep_alive(scratch)


def _inputs(tensors: Tensors, stencil: Stencil) -> Inputs:
    padded, u0, limits, features, matrix, bias = to_arrays(*tensors)
    _, _, slices, rows, pitch = padded.shape
    beyond, border = (slices - u0.shape[2]) // 2, (rows - u0.shape[3]) // 2
    offsets = tuple((z * beyond * rows + y * border) * pitch + x * border for z, y, x in stencil)
    return Inputs(padded, u0, limits, features, matrix.T.copy(), bias, offsets)


def run(tensors: Tensors, stencil: Stencil) -> Tensor:
    """The next iterate."""
    inputs = _inputs(tensors, stencil)
    out, features = np.empty_like(inputs.u0), inputs.features
    pool.run(_forward, len(features) * features.shape[1], features.size, out, inputs)
    return torch.from_numpy(out)


def backward(
    tensors: Tensors, _: Tensors, grad: Tensor, stencil: Stencil
) -> tuple[Tensor | None, ...]:
    """The gradients of the inputs, given that of the result."""
    inputs = _inputs(tensors, stencil)
    u0, features, (depth, logits) = inputs.u0, inputs.features, inputs.transposed.shape
    grads = Gradients(
        np.zeros_like(inputs.padded),
        np.zeros_like(u0),
        np.empty_like(features),
        np.zeros((len(u0), -(-depth // LANES), logits, LANES), u0.dtype),
        np.zeros((len(u0), logits, LANES), u0.dtype),
    )
    matrix = np.zeros((logits, depth + -depth % LANES), u0.dtype)
    matrix[:, :depth] = inputs.transposed.T
    pool.run(_backward, len(u0), features.size, grads, inputs, matrix, *to_arrays(grad))
    head = np.hstack(grads.matrix.sum(0))[:, :depth], grads.bias.sum(0).sum(1)
    of_images, others = (grads.padded, grads.u0), (grads.features, *head)
    return *to_tensors(*of_images), None, *to_tensors(*others)


KERNEL = Kernel(run, Rule(lambda tensors, stencil: (run(tensors, stencil),), backward))
