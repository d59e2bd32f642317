"""The learned network's convolutions, each with what follows it, on (N, H, W, C) features.

The 3×3 ones take 16 products for each 2×2 block of pixels, rather than 36: Lavin and Gray, *Fast
algorithms for convolutional neural networks*. Larger blocks would save more, but would let rounding
depend on pixels outside the 3×3 window, and tiles would no longer give the untiled result.

The gradient of a 3×3 convolution's input is a 3×3 convolution too, and takes the same kernel.
That of its weights also takes 16 products a block. Between the levels, the gradients are torch's.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Convolution
from . import pool
from .arrays import aligned_empty, to_arrays
from .jit import Pointer, at, inline, keep_alive, kernel
from .matrix import ROWS, add_outer_products, clear, product
from .memory import load, load_some, store, store_some
from .rows import aligned_zeros
from .vector import LANES, Vector, maximum, sign

_PACKED = WeakIdKeyDictionary()
# What becomes of a 3×3 convolution. The last two are then added to other features.
_AS_IT_IS, _MAGNITUDE, _ADDED, _RECTIFIED = range(4)
# A weight's gradient is summed in parts of this size, and so many blocks at a time.
_PIXELS_A_PART, _MOST_PARTS, _BLOCKS = 2048, 32, 32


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
def _three_by_three(start: int, stop: int, out: NDArray, x: NDArray, layer: tuple) -> None:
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
                            if ending >= _ADDED:
                                value = maximum(0, value) if ending == _RECTIFIED else value
                                value += load_some(at(onto, 0), k, count)
                            elif ending == _MAGNITUDE:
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
def _pull_back(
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


@inline
def _copy(target: Pointer, source: Pointer, count: int) -> None:
    for k in range(0, count, LANES):
        store_some(target, k, load_some(source, k, count - k), count - k)


@kernel
def _between_levels(start: int, stop: int, out: NDArray, x: NDArray, layer: tuple) -> None:
    """Halve `x` into `out`, or add it to `out` at twice the size. A unit is a coarse row."""
    (weights, bias, halves), channels, outputs = layer, x.shape[3], out.shape[3]
    width, (_, depth, padded) = min(x.shape[2], out.shape[2]), weights.shape
    scratch = aligned_zeros(ROWS * (padded + depth), x)
    products, inputs = at(scratch, 0), at(scratch, ROWS * padded)
    for unit in range(start, stop):
        for first in range(0, width, ROWS):
            count = min(ROWS, width - first)
            if halves:
                for k in range(2 * count):
                    source = at(x, ((2 * unit + k % 2) * width + first + k // 2) * 2 * channels)
                    _copy(at(inputs, k * 2 * channels), source, 2 * channels)
            else:
                _copy(inputs, at(x, (unit * width + first) * channels), count * channels)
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
                        p = at(out, pixel * outputs)
                        store_some(p, c, load_some(p, c, outputs - c) + value, outputs - c)
    keep_alive(scratch)


@kernel
def _across(start: int, stop: int, out: NDArray, slices: tuple, layer: tuple) -> None:
    """The slices are (pixels, C), and empty where they are missing. A unit is `ROWS` pixels."""
    (weights, bias), (pixels, channels), padded = layer, out.shape, layer[0].shape[2]
    scratch = aligned_zeros(ROWS * (padded + 3 * channels), out)
    products, inputs = at(scratch, 0), at(scratch, ROWS * padded)
    for first in range(start * ROWS, stop * ROWS, ROWS):
        count = min(ROWS, pixels - first)
        for z in range(3):
            for k in range(count if len(slices[z]) else 0):
                source = at(slices[z], (first + k) * channels)
                _copy(at(inputs, (3 * k + z) * channels), source, channels)
        product(products, inputs, at(weights, 0), (3 * channels, 3 * channels, padded))
        for k in range(count):
            for c in range(0, channels, LANES):
                value = maximum(0, load(products, k * padded + c) + load(at(bias, 0), c))
                value += load_some(inputs, (3 * k + 1) * channels + c, channels - c)
                store_some(at(out, (first + k) * channels), c, value, channels - c)
    keep_alive(scratch)


@kernel
def _unshuffle(start: int, stop: int, out: NDArray, x: NDArray) -> None:
    """From (N, C, 2H, 2W) planes to (N, H, W, 4C) features."""
    _, height, width, features = out.shape
    for unit in range(start, stop):
        image, y = divmod(unit, height)
        for pair in range(features // 2):
            source = at(
                x, ((image * x.shape[1] + pair // 2) * 2 * height + 2 * y + pair % 2) * 2 * width
            )
            for k in range(width):
                target = at(out, (unit * width + k) * features + 2 * pair)
                target[0], target[1] = source[2 * k], source[2 * k + 1]


def _unshuffled(x: Tensor) -> Tensor:
    (planes,), (count, channels, height, width) = to_arrays(x), x.shape
    out = np.empty((count, height // 2, width // 2, 4 * channels), planes.dtype)
    pool.run(_unshuffle, count * height // 2, out.size, out, planes)
    return torch.from_numpy(out)


@cache
def _weight_transform(dtype: torch.dtype) -> Tensor:
    along = np.array([[1, 0, 0], [0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0, 0, 1]])
    return torch.from_numpy(np.kron(along, along)).to(dtype)


def _pack(kind: Convolution, weight: Tensor, bias: Tensor, like: Tensor) -> tuple[NDArray, ...]:
    """The weights as (terms, inputs, outputs), and the bias, with outputs in whole vectors."""
    spare = 0, -len(weight) % LANES
    matrices = F.pad(weight.detach().to(like).permute(2, 3, 1, 0), spare).flatten(0, 1)
    if kind in (Convolution.STEM, Convolution.RESIDUAL):
        terms = _weight_transform(like.dtype) @ matrices.flatten(1)
        matrices = terms.view(16, *matrices.shape[1:])
    else:
        matrices = matrices.flatten(0, 1)[None]
    return to_arrays(matrices, F.pad(bias.detach().to(like), spare))


def _packed(kind: Convolution, weight: Tensor, bias: Tensor, like: Tensor) -> tuple[NDArray, ...]:
    """`_pack`, remembered. Values are compared: a change through `.data` leaves no other trace."""
    key = kind, *((a.dtype, a.tobytes()) for a in to_arrays(weight.to(like), bias.to(like)))
    known = _PACKED.get(weight)
    if known is None or known[0] != key:
        known = _PACKED[weight] = key, _pack(kind, weight, bias, like)
    packed: tuple[NDArray, ...] = known[1]
    return packed


def _run_across(slices: Sequence[Tensor | None], weight: Tensor, bias: Tensor) -> Tensor:
    own = slices[1]
    assert own is not None
    rows = to_arrays(*((own[:0] if x is None else x).flatten(0, 2) for x in slices))
    out, layer = (
        aligned_empty(rows[1].shape, rows[1]),
        _packed(Convolution.ACROSS, weight, bias, own),
    )
    pool.run(_across, -(-len(out) // ROWS), out.size, out, rows, layer)
    return torch.from_numpy(out).view(own.shape)


def _run_three_by_three(
    x: Tensor, layer: tuple[NDArray, ...], outputs: int, ending: int, onto: Tensor | None = None
) -> Tensor:
    """An ending that adds does so to `x`, unless `onto` is given."""
    (features,), (count, height, width, _) = to_arrays(x), x.shape
    out = aligned_empty((count, height, width, outputs), features)
    finished = *layer, ending, features if onto is None else to_arrays(onto)[0]
    pool.run(_three_by_three, count * -(-height // 2), out.size, out, features, finished)
    return torch.from_numpy(out)


def run(kind: Convolution, x: Any, weight: Tensor, bias: Tensor, onto: Tensor | None) -> Tensor:
    """`weight` is laid out as torch has it. `DOUBLE` adds to `onto`, in place.

    For `ACROSS`, `x` is three slices, of which the outer ones may be None.
    """
    if kind is Convolution.ACROSS:
        return _run_across(x, weight, bias)
    if kind is Convolution.STEM:
        planes = _unshuffled(x)
        return _run_three_by_three(planes, _packed(kind, weight, bias, x), len(weight), _MAGNITUDE)
    if kind is Convolution.RESIDUAL:
        return _run_three_by_three(x, _packed(kind, weight, bias, x), len(weight), _RECTIFIED)
    (features,), (count, height, width, _), halves = (
        to_arrays(x),
        x.shape,
        kind is Convolution.HALVE,
    )
    shape = count, height >> halves, width >> halves, len(weight)
    out = aligned_empty(shape, features) if onto is None else to_arrays(onto)[0]
    layer = *_packed(kind, weight, bias, x), halves
    pool.run(_between_levels, count * shape[1], out.size, out, features, layer)
    return torch.from_numpy(out)


def forward(inputs: Tensors, kind: Convolution) -> Tensors:
    """`run`, which changes no input, and what the gradient needs. The finer level comes last."""
    x, weight, bias, *finer = inputs
    if kind is Convolution.STEM:
        planes = _unshuffled(x)
        signed = _run_three_by_three(planes, _packed(kind, weight, bias, x), len(weight), _AS_IT_IS)
        return signed.abs(), signed, planes
    onto = finer[0].clone(memory_format=torch.contiguous_format) if finer else None
    out = run(kind, x, weight, bias, onto)
    return out, out.detach()


def _backward_three_by_three(
    inputs: Tensors, kept: Tensors, grad: Tensor, is_residual: bool
) -> tuple[Tensor | None, ...]:
    x, weight, bias = inputs
    arrays = to_arrays(x if is_residual else kept[1], kept[0], grad)
    (count, height, width, channels), outputs = arrays[0].shape, len(weight)
    # The parts depend on the shape alone, so that the threads do not change how the sums round.
    parts = min(_MOST_PARTS, -(-count * height * width // _PIXELS_A_PART))
    pitch, padded = channels + -channels % LANES, outputs + -outputs % LANES
    gated, sums = (
        aligned_empty(shape, arrays[0])
        for shape in (tuple(grad.shape), (parts, 16 * pitch + 1, padded))
    )
    pool.run(_pull_back, parts, gated.size, sums, gated, arrays, is_residual)
    total, of_x = torch.from_numpy(sums).sum(0)[:, :outputs], None
    terms = total[:-1].unflatten(0, (16, pitch))[:, :channels].flatten(1)
    of_weight = (_weight_transform(x.dtype).T @ terms).view(3, 3, channels, outputs)
    if x.requires_grad:
        turned = weight.transpose(0, 1).flip(2, 3)
        layer = _pack(Convolution.RESIDUAL, turned, bias.new_zeros(channels), x)
        ending = _ADDED if is_residual else _AS_IT_IS
        of_x = _run_three_by_three(torch.from_numpy(gated), layer, channels, ending, grad)
        of_x = of_x if is_residual else F.pixel_shuffle(of_x.movedim(3, 1), 2)
    return of_x, of_weight.permute(3, 2, 0, 1).contiguous(), total[-1]


def backward(
    inputs: Tensors, kept: Tensors, grad: Tensor, kind: Convolution
) -> tuple[Tensor | None, ...]:
    """The gradients of the inputs, given that of the result."""
    if kind in (Convolution.STEM, Convolution.RESIDUAL):
        return _backward_three_by_three(inputs, kept, grad, kind is Convolution.RESIDUAL)
    (x, weight, bias, *finer), planes = inputs, grad.contiguous().movedim(3, 1)
    planes = F.avg_pool2d(planes, 2, divisor_override=1) if finer else planes
    geometry = weight.shape[2:], [0, 0], [1, 1], False, [0, 0], 1
    of_x, *of_layer = torch.ops.aten.convolution_backward(
        planes, x.movedim(3, 1), weight, bias.shape, *geometry, [True] * 3
    )
    return of_x.movedim(1, 3), *of_layer, *[grad] * len(finer)


def _as_for_run(inputs: Tensors, kind: Convolution) -> tuple:
    return (kind, *inputs, None)[:5]


KERNEL = Kernel(run, Rule(forward, backward), as_for_run=_as_for_run)
