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
from .matrix import add_outer_products, add_product, add_transposed, clear
from .memory import (
    gather_tile,
    load,
    load_pairs,
    load_some,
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
    """Those to which a step adds its own."""

    padded: NDArray
    u0: NDArray
    features: NDArray


class Head(NamedTuple):
    """The matrix, with rows of whole vectors, and each image's sums for the weights' gradients."""

    matrix: NDArray
    to_matrix: NDArray
    to_bias: NDArray  #: lane by lane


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
def _quarter(logits: Pointer, k: int, quarter: int, pitch: int) -> tuple[Pointer, Pointer]:
    """Candidate k's logits for the even and odd pixels of one of a tile's four vectors."""
    even = at(logits, (4 * k + quarter // 2 * 2) * pitch + quarter % 2 * (LANES // 2))
    return even, at(even, pitch)


@inline
def _exponentials(out: Pointer, logits: Pointer, quarter: int, candidates: int) -> Vector:
    """Store the softmax's numerators, and return one over their sum."""
    top, total = splat(out, -np.inf), splat(out, 0)
    for k in range(candidates):
        logit = load_pairs(*_quarter(logits, k, quarter, LANES))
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
def _pull_pixels(
    pulls: Pointer, weights: Pointer, pixels: tuple, images: tuple, shares: tuple
) -> None:
    """From one vector of one channel's gradient to that of the logits, and the candidates' shares.

    After the neighbours' shares comes that of `u0`, and then all that was refused to them.
    """
    (scale, upstream, places, offsets, count), (own, pitch) = pixels, shares
    centre, limit, change = _change(weights, images, places, offsets, count)
    (pixel, middle), change, to_centre = places, scale * change, splat(pulls, 0)
    for k, offset in enumerate(offsets):
        share = upstream * scale * load(weights, k * LANES)
        difference = load_some(images[0], middle + offset, count) - centre
        counted = within(difference, limit)
        _add(pulls, k * LANES, share * (counted - change), LANES)
        refused = share * abs(sign(difference - counted))
        to_centre += refused
        store(own, k * pitch, share - refused)
    last = len(offsets)
    share = upstream * scale * load(weights, last * LANES)
    _add(pulls, last * LANES, share * (load_some(images[1], pixel, count) - centre - change), LANES)
    store(own, last * pitch, share)
    store(own, (last + 1) * pitch, to_centre)


@inline
def add_row(target: Pointer, source: Pointer, count: int) -> None:
    for k in range(0, count, LANES):
        _add(target, k, load_some(source, k, count - k), count - k)


@inline
def _hand_out(grads: Gradients, shares: tuple, places: tuple, offsets: tuple, width: int) -> None:
    """Whole rows at a time: a load that overlaps a recent store has to wait for it."""
    (own, pitch), (pixel, middle), last = shares, places, len(offsets)
    for k, offset in enumerate(offsets):
        add_row(at(grads.padded, middle + offset), at(own, k * pitch), width)
    add_row(at(grads.u0, pixel), at(own, last * pitch), width)
    add_row(at(grads.padded, middle), at(own, (last + 1) * pitch), width)


@inline
def _pull_head(sums: tuple, to_logits: tuple, row: tuple, matrix: NDArray, spare: Pointer) -> None:
    """From the gradients of a row's logits to those of the matrix, the bias and the features."""
    (pulled, pitch), (features, to_features, blocks, depth) = to_logits, row
    count, padded = matrix.shape
    is_whole = depth == padded and blocks == pitch  # or else the products work on copies
    for block in range(0 if is_whole else blocks):
        for k in range(0, depth, LANES):
            store(spare, block * padded + k, load_some(features, block * depth + k, depth - k))
    add_product(sums[0], pulled, features if is_whole else spare, (blocks, count, pitch, padded))
    for k in range(count):
        for first in range(0, blocks, LANES):  # beyond the row's end, they are 0
            _add(sums[1], k * LANES, load(pulled, k * pitch + first), LANES)
    if not is_whole:
        clear(spare, pitch * padded // LANES)
    target = to_features if is_whole else spare
    add_outer_products(target, pulled, at(matrix, 0), (count, blocks, pitch, padded))
    for block in range(0 if is_whole else blocks):
        add_row(at(to_features, block * depth), at(spare, block * padded), depth)


@inline
def pull_images(which: tuple, grads: Gradients, head: Head, inputs: Inputs, grad: NDArray) -> None:
    """Go back through the step, for the images in the range `which`."""
    (padded, u0, limits, features, _, _, offsets), (matrix, to_matrix, to_bias) = inputs, head
    (_, channels, slices, height, width), candidates = u0.shape, len(offsets) + 1
    blocks, depth = features.shape[2:]
    pitch = -(-blocks // LANES) * LANES
    of_tile, of_line = (6 * candidates + matrix.shape[1]) * LANES, (candidates + 1) * 2 * pitch
    of_row = (4 * candidates + matrix.shape[1]) * pitch
    scratch = aligned_zeros(of_tile + of_row + 2 * channels * of_line, u0)
    weights, pulls = at(scratch, 0), at(scratch, candidates * LANES)
    logits, tile = at(pulls, candidates * LANES), at(pulls, 5 * candidates * LANES)
    to_logits = at(scratch, of_tile)
    spare, lines = at(to_logits, 4 * candidates * pitch), at(to_logits, of_row)
    images = at(padded, 0), at(u0, 0), at(limits, 0)
    for unit in range(which[0] * slices * height // 2, which[1] * slices * height // 2):
        plane, row = divmod(unit, height // 2)
        image, z = divmod(plane, slices)
        for first in range(0, blocks, LANES):
            _tile_logits(logits, tile, inputs, unit, first)
            for quarter in range(4):
                y, x = 2 * row + quarter // 2, 2 * first + quarter % 2 * LANES
                scale = _exponentials(weights, logits, quarter, candidates)
                clear(pulls, candidates)
                for c in range(channels):
                    places = _places(padded.shape, u0.shape, image * channels + c, z, y, x)
                    upstream = load_some(at(grad, 0), places[0], width - x)
                    shares = at(lines, (2 * c + quarter // 2) * of_line + x), 2 * pitch
                    if width - x >= LANES:
                        pixels = scale, upstream, places, offsets, LANES
                        _pull_pixels(pulls, weights, pixels, images, shares)
                    else:
                        pixels = scale, upstream, places, offsets, width - x
                        _pull_pixels(pulls, weights, pixels, images, shares)
                for k in range(candidates):
                    pairs = _quarter(at(to_logits, first), k, quarter, pitch)
                    store_pairs(*pairs, load(pulls, k * LANES))
        for line in range(2 * channels):
            channel, y = image * channels + line // 2, 2 * row + line % 2
            places = _places(padded.shape, u0.shape, channel, z, y, 0)
            _hand_out(grads, (at(lines, line * of_line), 2 * pitch), places, offsets, width)
        sums = at(to_matrix, image * matrix.size), at(to_bias, image * len(matrix) * LANES)
        k = unit * blocks * depth
        own = at(features, k), at(grads.features, k), blocks, depth
        _pull_head(sums, (to_logits, pitch), own, matrix, spare)
    keep_alive(scratch)


@kernel
def _backward(start: int, stop: int, arguments: tuple) -> None:
    pull_images((start, stop), *arguments)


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


def head_of(matrix: NDArray, images: int) -> Head:
    """The `Head` of a matrix, or of a stack of them."""
    *stack, logits, depth = matrix.shape
    padded = np.zeros((*stack, logits, depth + -depth % LANES), matrix.dtype)
    padded[..., :depth] = matrix
    shapes = ((*stack, images, logits, width) for width in (padded.shape[-1], LANES))
    return Head(padded, *(np.zeros(shape, matrix.dtype) for shape in shapes))


def head_gradients(head: Head, depth: int) -> Tensors:
    return to_tensors(head.to_matrix[..., :depth].sum(-3), head.to_bias.sum(-3).sum(-1))


def backward(
    tensors: Tensors, _: Tensors, grad: Tensor, stencil: Stencil
) -> tuple[Tensor | None, ...]:
    """The gradients of the inputs, given that of the result."""
    inputs, images = _inputs(tensors, stencil), len(grad)
    grads = Gradients(*map(np.zeros_like, (inputs.padded, inputs.u0, inputs.features)))
    head = head_of(inputs.transposed.T, images)
    pool.run(_backward, images, inputs.features.size, (grads, head, inputs, *to_arrays(grad)))
    to_padded, to_u0, to_features = to_tensors(*grads)
    return to_padded, to_u0, None, to_features, *head_gradients(head, len(inputs.transposed))


KERNEL = Kernel(run, Rule(lambda tensors, stencil: (run(tensors, stencil),), backward))
