"""The convolutions that are plain matrix products: between two levels, and across slices."""

from numpy.typing import NDArray

from .jit import at, keep_alive, kernel
from .matrix import ROWS, add_outer_products, clear, product
from .memory import copy, load, load_some, store, store_some
from .rows import aligned_zeros
from .vector import LANES, maximum


@kernel
def between_levels(start: int, stop: int, out: NDArray, x: NDArray, layer: tuple) -> None:
    """Halve `x`, or add it to `onto` at twice the size. A unit is a coarse row."""
    (weights, bias, halves, onto), channels, outputs = layer, x.shape[3], out.shape[3]
    width, (_, depth, padded) = min(x.shape[2], out.shape[2]), weights.shape
    scratch = aligned_zeros(ROWS * (padded + depth), x)
    products, inputs = at(scratch, 0), at(scratch, ROWS * padded)
    for unit in range(start, stop):
        for first in range(0, width, ROWS):
            count = min(ROWS, width - first)
            if halves:
                for k in range(2 * count):
                    source = at(x, ((2 * unit + k % 2) * width + first + k // 2) * 2 * channels)
                    copy(at(inputs, k * 2 * channels), source, 2 * channels)
            else:
                copy(inputs, at(x, (unit * width + first) * channels), count * channels)
            product(products, inputs, at(weights, 0), (depth, depth, padded))
            for k in range(count):
                for c in range(0, outputs, LANES):
                    value = load(products, k * padded + c) + load(at(bias, 0), c)
                    if halves:
                        store_some(
                            at(out, (unit * width + first + k) * outputs), c, value, outputs - c
                        )
                        continue
                    for corner in range(4):
                        pixel = (2 * unit + corner // 2) * 2 * width + 2 * (first + k) + corner % 2
                        so_far = load_some(at(onto, pixel * outputs), c, outputs - c)
                        store_some(at(out, pixel * outputs), c, so_far + value, outputs - c)
    keep_alive(scratch)


@kernel
def pull_between(start: int, stop: int, sums: NDArray, arrays: tuple, layer: tuple) -> None:
    """A unit is a part of the coarse rows. Its sums are the weights' gradients, then the bias's."""
    (to_x, x, grad), (turned, halves), (parts, lines, padded) = arrays, layer, sums.shape
    channels, outputs, pitch = x.shape[3], grad.shape[3], lines - 1
    depth, width = channels * (4 if halves else 1), min(x.shape[2], grad.shape[2])
    rows = len(x) * min(x.shape[1], grad.shape[1])
    scratch = aligned_zeros(ROWS * (2 * pitch + padded), x)
    inputs, products = at(scratch, 0), at(scratch, ROWS * pitch)
    pulls = at(products, ROWS * pitch)
    for part in range(start, stop):
        own, bias = at(sums, part * lines * padded), at(sums, ((part + 1) * lines - 1) * padded)
        clear(own, lines * padded // LANES)
        for row in range(rows * part // parts, rows * (part + 1) // parts):
            for first in range(0, width, ROWS):
                count = min(ROWS, width - first)
                coarse, fine = row * width + first, 4 * row * width + 2 * first
                for k in range(count):
                    for c in range(0, outputs, LANES):
                        pixel, left = coarse + k if halves else fine + 2 * k, outputs - c
                        value = load_some(at(grad, pixel * outputs), c, left)
                        for corner in range(1, 1 if halves else 4):
                            beside = corner // 2 * 2 * width + corner % 2
                            value += load_some(at(grad, (pixel + beside) * outputs), c, left)
                        store(pulls, k * padded + c, value)
                        store(bias, c, load(bias, c) + value)
                product(products, pulls, at(turned, 0), (padded, outputs, pitch))
                # A coarse pixel sees two runs of two fine ones, or else itself.
                run = 2 * channels if halves else channels
                for k in range(count):
                    for below in range(depth // run):
                        pixel = fine + 2 * (k + below * width) if halves else coarse + k
                        place = k * pitch + below * run
                        copy(at(inputs, place), at(x, pixel * channels), run)
                        copy(at(to_x, pixel * channels), at(products, place), run)
                add_outer_products(own, inputs, pulls, (count, depth, pitch, padded))
    keep_alive(scratch)


@kernel
def across(start: int, stop: int, out: NDArray, slices: tuple, layer: tuple) -> None:
    """The slices are (pixels, C), and empty where they are missing. A unit is `ROWS` pixels."""
    (weights, bias), (pixels, channels), padded = layer, out.shape, layer[0].shape[2]
    scratch = aligned_zeros(ROWS * (padded + 3 * channels), out)
    products, inputs = at(scratch, 0), at(scratch, ROWS * padded)
    for first in range(start * ROWS, stop * ROWS, ROWS):
        count = min(ROWS, pixels - first)
        for z in range(3):
            for k in range(count if len(slices[z]) else 0):
                source = at(slices[z], (first + k) * channels)
                copy(at(inputs, (3 * k + z) * channels), source, channels)
        product(products, inputs, at(weights, 0), (3 * channels, 3 * channels, padded))
        for k in range(count):
            for c in range(0, channels, LANES):
                value = maximum(0, load(products, k * padded + c) + load(at(bias, 0), c))
                value += load_some(inputs, (3 * k + 1) * channels + c, channels - c)
                store_some(at(out, (first + k) * channels), c, value, channels - c)
    keep_alive(scratch)
