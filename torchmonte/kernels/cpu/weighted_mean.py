"""The learned step, `u ← Σ softmax(matrix·features + bias)ₖ · vₖ`, and its gradient.

The inputs are `(padded, u0, limits, features, matrix, bias)`. The ten candidates `v` are the 3×3
neighbours at a dilation, and `u0`; a neighbour that differs from the pixel by more than its limit
counts as the pixel itself. `u0` is (N, C, H, W) with H and W even; `padded` is `u` with a border as
wide as the dilation. `features` is (N, H/2, W/2, F), and gives each 2×2 block 10·2·2 logits, which
serve all C channels. Work goes by tiles of `LANES` blocks, so the logits never leave the cache.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from . import pool
from .arrays import to_arrays, to_tensors
from .jit import Pointer, at, inline, keep_alive, kernel
from .matrix import add_product, clear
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
from .vector import LANES, LN2, Vector, exp2, maximum, sign, splat, within

CANDIDATES = 10
LOGITS = 4 * CANDIDATES


class Inputs(NamedTuple):
    padded: NDArray
    u0: NDArray
    limits: NDArray
    features: NDArray
    matrix: NDArray
    bias: NDArray


class Gradients(NamedTuple):
    padded: NDArray
    u0: NDArray
    features: NDArray
    matrix: NDArray  #: each image's, as (parts, LOGITS, LANES): `LANES` features at a time
    bias: NDArray  #: each image's, lane by lane


@inline
def _tile_logits(logits: Pointer, tile: Pointer, inputs: Inputs, unit: int, first: int) -> None:
    """Gather the features of the blocks from `first` on in a row, and work out their logits."""
    _, _, _, features, matrix, bias = inputs
    _, _, blocks, depth = features.shape
    for k in range(0, depth, LANES):
        source = at(features, (unit * blocks + first) * depth + k)
        gather_tile(at(tile, k * LANES), source, depth, blocks - first, depth - k)
    for k in range(LOGITS):
        store(logits, k * LANES, splat(logits, bias[k]))
    add_product(logits, at(matrix, 0), tile, LOGITS, depth)


@inline
def _quarter(logits: Pointer, k: int, quarter: int) -> tuple[Pointer, Pointer]:
    """Candidate k's logits for the even and odd pixels of one of a tile's four vectors."""
    even = at(logits, (4 * k + quarter // 2 * 2) * LANES + quarter % 2 * (LANES // 2))
    return even, at(even, LANES)


@inline
def _exponentials(out: Pointer, logits: Pointer, quarter: int) -> Vector:
    """Store the softmax's ten numerators, and return one over their sum."""
    top, total = splat(out, -np.inf), splat(out, 0)
    for k in range(CANDIDATES):
        top = maximum(top, load_pairs(*_quarter(logits, k, quarter)))
    for k in range(CANDIDATES):
        numerator = exp2((load_pairs(*_quarter(logits, k, quarter)) - top) * (1 / LN2))
        store(out, k * LANES, numerator)
        total += numerator
    return 1 / total


@inline
def _places(padded_shape: tuple, shape: tuple, plane: int, y: int, x: int) -> tuple:
    """A pixel's index in `u0`; its first neighbour's in `padded`; the steps down and across."""
    corner = (plane * padded_shape[2] + y) * padded_shape[3] + x
    dilation = (padded_shape[3] - shape[3]) // 2
    return (plane * shape[2] + y) * shape[3] + x, corner, dilation * padded_shape[3], dilation


@inline
def _candidate(k: int, images: tuple, places: tuple) -> Pointer:
    padded, u0, (pixel, corner, down, across) = images[0], images[1], places
    return at(u0, pixel) if k == 9 else at(padded, corner + k // 3 * down + k % 3 * across)


@inline
def _counted(k: int, difference: Vector, limit: Vector) -> Vector:
    return difference if k == 9 else within(difference, limit)


@inline
def _change(weights: Pointer, scale: Vector, images: tuple, places: tuple, count: int) -> tuple:
    """The pixels, their limits, and the increment to the mean, which leaves a constant exact."""
    centre, change = load_some(_candidate(4, images, places), 0, count), splat(weights, 0)
    limit = load_some(images[2], places[0], count)
    for k in range(CANDIDATES):
        value = load_some(_candidate(k, images, places), 0, count)
        change += load(weights, k * LANES) * _counted(k, value - centre, limit)
    return centre, limit, scale * change


@kernel
def _forward(start: int, stop: int, out: NDArray, inputs: Inputs) -> None:
    padded, u0, features = inputs.padded, inputs.u0, inputs.features
    _, channels, height, width = u0.shape
    scratch = np.empty((CANDIDATES + LOGITS + features.shape[3] + LANES) * LANES, u0.dtype)
    weights, logits = at(scratch, 0), at(scratch, CANDIDATES * LANES)
    tile, images = at(logits, LOGITS * LANES), (at(padded, 0), at(u0, 0), at(inputs.limits, 0))
    for unit in range(start, stop):
        image, row = divmod(unit, height // 2)
        for first in range(0, width // 2, LANES):
            _tile_logits(logits, tile, inputs, unit, first)
            for quarter in range(4):
                y, x = 2 * row + quarter // 2, 2 * first + quarter % 2 * LANES
                scale = _exponentials(weights, logits, quarter)
                for plane in range(image * channels, (image + 1) * channels):
                    places = _places(padded.shape, u0.shape, plane, y, x)
                    centre, _, change = _change(weights, scale, images, places, width - x)
                    store_some(at(out, 0), places[0], centre + change, width - x)
    keep_alive(scratch)


@inline
def _pull_back(
    pulls: Pointer, weights: Pointer, pixel: tuple, images: tuple, targets: tuple
) -> None:
    """Add one vector of one channel's gradient to those of its candidates and their logits."""
    scale, upstream, places, count = pixel
    centre, limit, change = _change(weights, scale, images, places, count)
    to_centre = splat(pulls, 0)
    for k in range(CANDIDATES):
        share = upstream * scale * load(weights, k * LANES)
        difference = load_some(_candidate(k, images, places), 0, count) - centre
        counted = _counted(k, difference, limit)
        store(pulls, k * LANES, load(pulls, k * LANES) + share * (counted - change))
        refused = share * abs(sign(difference - counted))
        to_centre += refused
        target = _candidate(k, targets, places)
        store_some(target, 0, load_some(target, 0, count) + (share - refused), count)
    target = _candidate(4, targets, places)
    store_some(target, 0, load_some(target, 0, count) + to_centre, count)


@kernel
def _backward(
    start: int, stop: int, grads: Gradients, inputs: Inputs, transposed: NDArray, grad: NDArray
) -> None:
    padded, u0, features = inputs.padded, inputs.u0, inputs.features
    _, channels, height, width = u0.shape
    blocks, depth = features.shape[2:]
    scratch = np.empty((2 * CANDIDATES + LOGITS + depth + LANES) * LANES, u0.dtype)
    weights, pulls = at(scratch, 0), at(scratch, CANDIDATES * LANES)
    logits, tile = at(pulls, CANDIDATES * LANES), at(pulls, (CANDIDATES + LOGITS) * LANES)
    images, targets = (
        (at(padded, 0), at(u0, 0), at(inputs.limits, 0)),
        (at(grads.padded, 0), at(grads.u0, 0)),
    )
    for unit in range(start * height // 2, stop * height // 2):
        image, row = divmod(unit, height // 2)
        for first in range(0, blocks, LANES):
            _tile_logits(logits, tile, inputs, unit, first)
            for quarter in range(4):
                y, x = 2 * row + quarter // 2, 2 * first + quarter % 2 * LANES
                scale = _exponentials(weights, logits, quarter)
                clear(pulls, CANDIDATES)
                for plane in range(image * channels, (image + 1) * channels):
                    places = _places(padded.shape, u0.shape, plane, y, x)
                    upstream = load_some(at(grad, 0), places[0], width - x)
                    _pull_back(
                        pulls, weights, (scale, upstream, places, width - x), images, targets
                    )
                for k in range(CANDIDATES):  # the logits give way to their gradients
                    store_pairs(*_quarter(logits, k, quarter), load(pulls, k * LANES))
            sums = at(grads.bias, image * LOGITS * LANES)
            for k in range(0, LOGITS * LANES, LANES):
                store(sums, k, load(sums, k) + load(logits, k))
            for k in range(0, depth, LANES):
                corner, rows = (unit * blocks + first) * depth + k, blocks - first
                for lane in range(LANES):  # beyond the row's end, the logits' gradients are 0
                    own = load_some(at(features, corner), min(lane, rows - 1) * depth, depth - k)
                    store(tile, lane * LANES, own)
                sums = at(grads.matrix, (image * grads.matrix.shape[1] * LANES + k) * LOGITS)
                add_product(sums, logits, tile, LOGITS, LANES)
                clear(tile, LANES)
                add_product(tile, at(transposed, k * LOGITS), logits, LANES, LOGITS)
                scatter_tile(at(grads.features, corner), tile, depth, rows, depth - k)
    keep_alive(scratch)


def run(tensors: Tensors) -> Tensor:
    """The next iterate."""
    inputs = Inputs(*to_arrays(*tensors))
    out, features = np.empty_like(inputs.u0), inputs.features
    pool.run(_forward, len(out) * features.shape[1], features.size, out, inputs)
    return torch.from_numpy(out)


def backward(tensors: Tensors, _: Tensors, grad: Tensor) -> tuple[Tensor | None, ...]:
    """The gradients of the inputs, given that of the result."""
    inputs = Inputs(*to_arrays(*tensors))
    padded, u0, _limits, features, matrix, _bias = inputs
    depth = matrix.shape[1]
    grads = Gradients(
        np.zeros_like(padded),
        np.zeros_like(u0),
        np.empty_like(features),
        np.zeros((len(u0), -(-depth // LANES), LOGITS, LANES), u0.dtype),
        np.zeros((len(u0), LOGITS, LANES), u0.dtype),
    )
    transposed = np.ascontiguousarray(np.pad(matrix.T, ((0, LANES), (0, 0))))
    pool.run(_backward, len(u0), features.size, grads, inputs, transposed, *to_arrays(grad))
    head = np.hstack(grads.matrix.sum(0))[:, :depth], grads.bias.sum(0).sum(1)
    of_images, others = (grads.padded, grads.u0), (grads.features, *head)
    return *to_tensors(*of_images), None, *to_tensors(*others)


KERNEL = Kernel(run, Rule(lambda tensors: (run(tensors),), backward))
