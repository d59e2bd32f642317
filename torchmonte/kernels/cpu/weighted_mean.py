"""The learned step: `u ← Σ softmax(logits)ₖ · vₖ`, and its gradient.

The ten candidates `v` are the 3×3 neighbours at a dilation, and `u0`. `u0` is (N, C, H, W) with H
and W even; `padded` is `u` with a border as wide as the dilation. Logits are (N, 10·2·2, H/2, W/2),
as they are before a pixel shuffle, and serve all C channels.
"""

import numpy as np
from numpy.typing import NDArray

from . import pool
from .jit import Pointer, at, inline, keep_alive, kernel
from .memory import load, load_pairs, load_some, store, store_pairs, store_some
from .vector import LANES, LN2, Vector, exp2, maximum, splat

CANDIDATES = 10


@inline
def _logit_row(shape: tuple, image: int, y: int) -> tuple[int, int]:
    """Where the first candidate's logits for the even pixels of row y start, and a plane's size."""
    _, planes, height, width = shape
    return ((image * planes + 2 * (y % 2)) * height + y // 2) * width, height * width


@inline
def _exponentials(out: Pointer, logits: Pointer, plane: int, pairs: int) -> Vector:
    """Store the softmax's ten numerators, and return one over their sum."""
    top = splat(out, -np.inf)
    for k in range(CANDIDATES):
        logit = load_pairs(at(logits, 4 * k * plane), at(logits, (4 * k + 1) * plane), pairs)
        store(out, k * LANES, logit)
        top = maximum(top, logit)
    total = splat(out, 0)
    for k in range(CANDIDATES):
        numerator = exp2((load(out, k * LANES) - top) * (1 / LN2))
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
    (padded, u0), (pixel, corner, down, across) = images, places
    return at(u0, pixel) if k == 9 else at(padded, corner + k // 3 * down + k % 3 * across)


@inline
def _mean(weights: Pointer, scale: Vector, images: tuple, places: tuple, count: int) -> Vector:
    # As an increment, so that a constant stays exact.
    centre, change = load_some(_candidate(4, images, places), 0, count), splat(weights, 0)
    for k in range(CANDIDATES):
        value = load_some(_candidate(k, images, places), 0, count)
        change += load(weights, k * LANES) * (value - centre)
    return centre + scale * change


@kernel
def _forward(start: int, stop: int, out: NDArray, inputs: tuple) -> None:
    padded, u0, logits = inputs
    _, channels, height, width = u0.shape
    scratch = np.empty(CANDIDATES * LANES, u0.dtype)
    weights, images, result = at(scratch, 0), (at(padded, 0), at(u0, 0)), at(out, 0)
    for unit in range(start, stop):
        image, y = divmod(unit, height)
        first, plane_size = _logit_row(logits.shape, image, y)
        row = at(logits, first)
        for x in range(0, width, LANES):
            count = width - x
            scale = _exponentials(weights, at(row, x // 2), plane_size, count // 2)
            for plane in range(image * channels, (image + 1) * channels):
                places = _places(padded.shape, u0.shape, plane, y, x)
                store_some(result, places[0], _mean(weights, scale, images, places, count), count)
    keep_alive(scratch)


@kernel
def _backward(start: int, stop: int, grads: tuple, inputs: tuple, grad: NDArray) -> None:
    padded, u0, logits = inputs
    _, channels, height, width = u0.shape
    scratch = np.empty(2 * CANDIDATES * LANES, u0.dtype)
    weights, pulls = at(scratch, 0), at(scratch, CANDIDATES * LANES)
    images, to_images = (at(padded, 0), at(u0, 0)), (at(grads[0], 0), at(grads[1], 0))
    for unit in range(start * height, stop * height):
        image, y = divmod(unit, height)
        first, plane_size = _logit_row(logits.shape, image, y)
        for x in range(0, width, LANES):
            count = width - x
            scale = _exponentials(weights, at(logits, first + x // 2), plane_size, count // 2)
            for k in range(CANDIDATES):
                store(pulls, k * LANES, splat(pulls, 0))
            for plane in range(image * channels, (image + 1) * channels):
                places = _places(padded.shape, u0.shape, plane, y, x)
                mean = _mean(weights, scale, images, places, count)
                upstream = scale * load_some(at(grad, 0), places[0], count)
                for k in range(CANDIDATES):
                    share = upstream * load(weights, k * LANES)
                    value = load_some(_candidate(k, images, places), 0, count)
                    store(pulls, k * LANES, load(pulls, k * LANES) + share * (value - mean))
                    target = _candidate(k, to_images, places)
                    store_some(target, 0, load_some(target, 0, count) + share, count)
            for k in range(CANDIDATES):
                even = at(grads[2], first + x // 2 + 4 * k * plane_size)
                store_pairs(even, at(even, plane_size), load(pulls, k * LANES), count // 2)
    keep_alive(scratch)


def forward(inputs: tuple[NDArray, ...]) -> tuple[NDArray, ...]:
    """The next iterate, from `inputs = (padded, u0, logits)`."""
    _, u0, logits = inputs
    out = np.empty_like(u0)
    pool.run(_forward, len(u0) * u0.shape[2], logits.size, out, inputs)
    return (out,)


def backward(inputs: tuple[NDArray, ...], _: tuple[NDArray, ...], grad: NDArray) -> tuple:
    """The gradients of the inputs, given that of the result."""
    padded, u0, logits = inputs
    grads = np.zeros_like(padded), np.zeros_like(u0), np.empty_like(logits)
    pool.run(_backward, len(u0), logits.size, grads, inputs, grad)
    return grads
