"""The 3×3 convolutions of (N, H, W, C) features, and the gradients of their weights.

They take 16 products for each 2×2 block of pixels, rather than 36: Lavin and Gray, *Fast
algorithms for convolutional neural networks*. Larger blocks would save more, but would let rounding
depend on pixels outside the 3×3 window, and tiles would no longer give the untiled result.

The gradient of a 3×3 convolution's input is a 3×3 convolution too, and takes the same kernel.
That of its weights also takes 16 products a block.
"""

from numpy.typing import NDArray

from .jit import Pointer, at, inline, keep_alive, kernel
from .matrix import ROWS, add_outer_products, clear, product
from .memory import load, load_some, store, store_some
from .rows import aligned_zeros
from .vector import LANES, Vector, maximum, sign

# What becomes of a convolution. The last two are then added to other features.
AS_IT_IS, MAGNITUDE, ADDED, RECTIFIED = range(4)
_BLOCKS = 32  # at a time, for a weight's gradient


@inline
def _whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


@inline
def _mixed(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple:
    return a - c, b + c, c - b, b - d


@inline
def _mixed_column(rows: tuple, k: int, count: int) -> tuple:
    a, b = load_some(rows[0], k, count), load_some(rows[1], k, count)
    return _mixed(a, b, load_some(rows[2], k, count), load_some(rows[3], k, count))


@inline
def _transform_inputs(out: Pointer, rows: tuple, blocks: tuple, sizes: tuple) -> None:
    """The 16 terms of each of some blocks in a row. Two neighbours share two columns."""
    (first, stop), (width, channels, pitch, term) = blocks, sizes
    for c in range(0, channels, LANES):
        # A count of 0 reads zeros, which is the padding.
        left = _mixed_column(rows, (2 * first - 1) * channels + c, (channels - c) * (first > 0))
        own = _mixed_column(rows, 2 * first * channels + c, channels - c)
        for block in range(first, stop):
            k, count = (2 * block + 1) * channels + c, channels - c
            second = _mixed_column(rows, k, count * (2 * block + 1 < width))
            right = _mixed_column(rows, k + channels, count * (2 * block + 2 < width))
            target = at(out, (block - first) * pitch + c)
            for i in range(4):
                terms = _mixed(left[i], own[i], second[i], right[i])
                for j in range(4):
                    store(target, (4 * i + j) * term, terms[j])
            left, own = second, right


@inline
def _combined(p: Pointer, step: int) -> tuple:
    second, third = load(p, step), load(p, 2 * step)
    return load(p, 0) + second + third, second - third - load(p, 3 * step)


@inline
def _transform_outputs(p: Pointer, term: int) -> tuple:
    """A block's two rows of two pixels, from its 16 products."""
    a, b = _combined(p, 4 * term), _combined(at(p, term), 4 * term)
    c, d = _combined(at(p, 2 * term), 4 * term), _combined(at(p, 3 * term), 4 * term)
    return (a[0] + b[0] + c[0], b[0] - c[0] - d[0]), (a[1] + b[1] + c[1], b[1] - c[1] - d[1])


@inline
def _four_rows(x: NDArray, image: int, y: int, zeros: Pointer) -> tuple:
    """Those that the blocks in rows `y` and `y + 1` see."""
    height, line = x.shape[1], x.shape[2] * x.shape[3]
    row = at(x, (image * height + y) * line)
    above, below = at(row, -line) if y > 0 else zeros, at(row, line) if y + 1 < height else zeros
    return above, row, below, at(row, 2 * line) if y + 2 < height else zeros


@kernel
def three_by_three(start: int, stop: int, out: NDArray, x: NDArray, layer: tuple) -> None:
    (weights, bias, ending, onto), (_, height, width, channels) = layer, x.shape
    outputs, pitch, padded = out.shape[3], _whole_vectors(channels), weights.shape[2]
    # The spare vector keeps a block's terms out of one cache set.
    term_in, term_out, blocks = ROWS * pitch + LANES, ROWS * padded + LANES, -(-width // 2)
    scratch = aligned_zeros(16 * (term_in + term_out) + width * channels, x)
    inputs, products = at(scratch, 0), at(scratch, 16 * term_in)
    zeros = at(products, 16 * term_out)
    for unit in range(start, stop):
        image, pair = divmod(unit, -(-height // 2))
        y = 2 * pair
        rows = _four_rows(x, image, y, zeros)
        for first in range(0, blocks, ROWS):
            last = min(first + ROWS, blocks)
            _transform_inputs(inputs, rows, (first, last), (width, channels, pitch, term_in))
            for t in range(16):
                own = at(weights, t * channels * padded)
                product(
                    at(products, t * term_out),
                    at(inputs, t * term_in),
                    own,
                    (pitch, channels, padded),
                )
            for block in range(first, last):
                for c in range(0, outputs, LANES):
                    pixels = _transform_outputs(
                        at(products, (block - first) * padded + c), term_out
                    )
                    for i in range(2):
                        for j in range(2):
                            count = (outputs - c) * (y + i < height) * (2 * block + j < width)
                            k = ((image * height + y + i) * width + 2 * block + j) * outputs + c
                            value = pixels[i][j] + load(at(bias, 0), c)
                            if ending >= ADDED:
                                value = maximum(0, value) if ending == RECTIFIED else value
                                value += load_some(at(onto, 0), k, count)
                            elif ending == MAGNITUDE:
                                value = abs(value)
                            store_some(at(out, 0), k, value, count)
    keep_alive(scratch)


@inline
def _spread(first: Vector, second: Vector) -> tuple:
    """The transpose of `_combined`."""
    return first, first + second, first - second, -second


@inline
def _gated(pointers: tuple, k: int, count: int, is_residual: bool) -> Vector:
    """Store and return the gradient before the rectifier or the magnitude."""
    gated, x, after, grad = pointers
    rise = load_some(after, k, count)
    if is_residual:
        rise -= load_some(x, k, count)
    value = sign(rise) * load_some(grad, k, count)
    store_some(gated, k, value, count)
    return value


@kernel
def pull_back(
    start: int, stop: int, sums: NDArray, gated: NDArray, arrays: tuple, is_residual: bool
) -> None:
    """A unit is a part of the rows. Its sums are the gradients of the 16 terms, then the bias's."""
    x, outputs, (parts, lines, padded) = arrays[0], gated.shape[3], sums.shape
    images, height, width, channels = x.shape
    pitch, pairs, blocks = _whole_vectors(channels), -(-height // 2), -(-width // 2)
    term_in, term_out = _BLOCKS * pitch + LANES, _BLOCKS * padded + LANES
    scratch = aligned_zeros(16 * (term_in + term_out) + width * channels, x)
    inputs, pulls = at(scratch, 0), at(scratch, 16 * term_in)
    pointers = at(gated, 0), at(x, 0), at(arrays[1], 0), at(arrays[2], 0)
    for part in range(start, stop):
        own, bias = at(sums, part * lines * padded), at(sums, ((part + 1) * lines - 1) * padded)
        clear(own, lines * padded // LANES)
        for unit in range(images * pairs * part // parts, images * pairs * (part + 1) // parts):
            image, y = unit // pairs, unit % pairs * 2
            rows = _four_rows(x, image, y, at(pulls, 16 * term_out))
            for first in range(0, blocks, _BLOCKS):
                last = min(first + _BLOCKS, blocks)
                _transform_inputs(inputs, rows, (first, last), (width, channels, pitch, term_in))
                for block in range(first, last):
                    right, below = 2 * block + 1 < width, y + 1 < height
                    for c in range(0, outputs, LANES):
                        k, n = ((image * height + y) * width + 2 * block) * outputs + c, outputs - c
                        under = k + width * outputs
                        west = _spread(
                            _gated(pointers, k, n, is_residual),
                            _gated(pointers, under, n * below, is_residual),
                        )
                        east = _spread(
                            _gated(pointers, k + outputs, n * right, is_residual),
                            _gated(pointers, under + outputs, n * right * below, is_residual),
                        )
                        store(bias, c, load(bias, c) + (west[1] + east[1]))
                        target = at(pulls, (block - first) * padded + c)
                        for i in range(4):
                            terms = _spread(west[i], east[i])
                            for j in range(4):
                                store(target, (4 * i + j) * term_out, terms[j])
                for t in range(16):
                    left, pulled = at(inputs, t * term_in), at(pulls, t * term_out)
                    sizes = last - first, channels, pitch, padded
                    add_outer_products(at(own, t * pitch * padded), left, pulled, sizes)
    keep_alive(scratch)
