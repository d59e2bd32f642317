"""The noise estimator's rounds of reading blocks and fitting a law, an image to a thread.

`noise.network` has the definition. Blocks go a vector at a time. What concerns the whole image is
small, and is worked out in double precision. No image's arithmetic depends on its batch.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..rules import Tensors
from . import pool
from .arrays import to_arrays, to_tensors
from .jit import Pointer, at, inline, keep_alive, kernel
from .matrix import add_product, clear
from .memory import load, store
from .vector import LANES, LN2, Vector, exp2, lane_sum, maximum, splat

# The law's terms, the readings and the weights themselves fit into this many rows.
ROWS = 48
PARTS = ROWS // LANES


class Layers(NamedTuple):
    """Each is (rounds, outputs, inputs + 1), with the bias last. The last two have one round."""

    context: NDArray
    block: NDArray
    hidden: NDArray
    reading: NDArray
    summary: NDArray
    digest: NDArray
    penalties: NDArray
    review: NDArray
    verdicts: NDArray


class Evidence(NamedTuple):
    """The last axis is the blocks, padded with zeros to whole vectors."""

    known: NDArray  #: (N, features, n)
    level: NDArray
    usable: NDArray
    knots: NDArray
    field: NDArray  #: (terms, n)
    real: NDArray  #: (n,): 1, and 0 in the padding
    forms: NDArray  #: (penalties, terms, terms)
    ends: NDArray  #: where the law's three sections begin, and the last ends
    independent: float


class Findings(NamedTuple):
    coefficients: NDArray
    means: NDArray
    verdicts: NDArray
    fitted: NDArray
    weights: NDArray


@inline
def _tanh(x: Vector) -> Vector:
    return 1 - 2 / (exp2(x * (2 / LN2)) + 1)


@inline
def _apply(layer: NDArray, x: NDArray, floor: float) -> NDArray:
    out = np.empty(len(layer))
    for i in range(len(layer)):
        total = np.float64(layer[i, -1])
        for j in range(len(x)):
            total += layer[i, j] * x[j]
        out[i] = floor if total < floor else total
    return out


@inline
def _apply_to_blocks(out: Pointer, layer: NDArray, x: Pointer, floor: float) -> None:
    """`x` ends in a vector of ones, and so will `out`, which holds what is to be added."""
    rows, columns = layer.shape
    add_product(out, at(layer, 0), x, (columns, rows, columns, LANES))
    for k in range(0, rows * LANES, LANES):
        store(out, k, maximum(floor, load(out, k)))
    store(out, rows * LANES, splat(out, 1))


@inline
def _read(
    image: int, r: int, shift: NDArray, work: tuple, layers: Layers, given: Evidence
) -> NDArray:
    """Set each block's weight and reading; return two sums of hidden features, and the weight."""
    weights, readings, fitted = work
    (features, n), wide, narrow = given.known.shape[1:], len(shift), layers.hidden.shape[1]
    scratch = np.zeros((features + wide + 3 * narrow + 16) * LANES, weights.dtype)
    x, first = at(scratch, 0), at(scratch, (features + 4) * LANES)
    second = at(first, (wide + 1) * LANES)
    last = at(second, (narrow + 1) * LANES)
    sums = at(last, 9 * LANES)
    for i in range(0, n, LANES):
        for k in range(features):
            store(x, k * LANES, load(at(given.known, (image * features + k) * n), i))
        level, usable = load(at(given.level, image * n), i), load(at(given.usable, image * n), i)
        misfit = level - load(at(fitted, 0), i)
        inputs = _tanh(3 * misfit), _tanh(misfit), _tanh(misfit / 4), splat(x, 1)
        for k, value in enumerate(inputs):
            store(x, (features + k) * LANES, value)
        for k in range(wide):
            store(first, k * LANES, splat(x, shift[k]))
        clear(second, narrow + 9)
        _apply_to_blocks(first, layers.block[r], x, 0)
        _apply_to_blocks(second, layers.hidden[r], first, 0)
        _apply_to_blocks(last, layers.reading[r], second, -math.inf)
        weight = usable / (1 + exp2(load(last, LANES) * (-1 / LN2)))
        weight += load(at(given.real, 0), i) * 1e-6
        store(at(weights, 0), i, weight)
        store(at(readings, 0), i, level + load(last, 0))
        for k in range(0, narrow * LANES, LANES):
            store(sums, k, load(sums, k) + weight * load(second, k))
            store(
                sums, k + narrow * LANES, load(sums, k + narrow * LANES) + usable * load(second, k)
            )
        store(sums, 2 * narrow * LANES, load(sums, 2 * narrow * LANES) + weight)
    totals = np.empty(2 * narrow + 1)
    for k in range(len(totals)):
        totals[k] = lane_sum(load(sums, k * LANES))
    keep_alive(scratch)
    return totals


@inline
def _moments(basis: NDArray, columns: NDArray, weights: NDArray, weighted: NDArray) -> NDArray:
    """`(basis·weights) · basisᵀ`, as (PARTS, ROWS, LANES). `columns` is the basis, in parts."""
    n = len(weights)
    for k in range(ROWS):
        for i in range(0, n, LANES):
            store(at(weighted, k * n), i, load(at(basis, k * n), i) * load(at(weights, 0), i))
    out = np.zeros((PARTS, ROWS, LANES), basis.dtype)
    for part in range(PARTS):  # the rows above the diagonal are not needed
        top = part * LANES
        target, rows = at(out, (part * ROWS + top) * LANES), at(weighted, top * n)
        add_product(target, rows, at(columns, part * n * LANES), (n, ROWS - top, n, LANES))
    return out


@inline
def _solve(system: NDArray) -> NDArray:
    """By Cholesky's method, in place. The right side is the row below the lower triangle."""
    terms = system.shape[1]
    for j in range(terms):
        for i in range(j, terms + 1):
            value = system[i, j]
            for k in range(j):
                value -= system[i, k] * system[j, k]
            system[i, j] = math.sqrt(value) if i == j else value / system[j, j]
    x = system[terms]
    for i in range(terms - 1, -1, -1):
        for k in range(i + 1, terms):
            x[i] -= system[k, i] * x[k]
        x[i] /= system[i, i]
    return x


@inline
def _evaluate(
    coefficients: NDArray, means: NDArray, basis: NDArray, work: tuple, ends: NDArray
) -> NDArray:
    """Set the law at each block; return the weighted squares of its sections and its residual."""
    weights, readings, fitted = work
    n, scratch = len(weights), np.zeros(4 * LANES, weights.dtype)
    sums = at(scratch, 0)
    for i in range(0, n, LANES):
        weight, total = load(at(weights, 0), i), splat(sums, 0)
        for s in range(4):
            value = splat(sums, 0)
            if s < 3:
                for k in range(ends[s], ends[s + 1]):
                    value += load(at(basis, k * n), i) * coefficients[k]
                total += value
            deviation = value - means[s] if s < 3 else load(at(readings, 0), i) - total
            store(sums, s * LANES, load(sums, s * LANES) + weight * deviation * deviation)
        store(at(fitted, 0), i, total)
    return scratch


@kernel
def _fit(start: int, stop: int, found: Findings, layers: Layers, given: Evidence) -> None:
    n, knots, terms = len(given.real), given.ends[1], given.ends[3]
    narrow, digits = layers.hidden.shape[1], layers.digest.shape[1]
    basis, weighted = np.zeros((ROWS, n), given.real.dtype), np.empty((ROWS, n), given.real.dtype)
    columns = np.zeros((PARTS, n, LANES), basis.dtype)
    for image in range(start, stop):
        count = 0.0
        for i in range(n):
            place = min(given.knots[image, i], knots - 1)
            for k in range(terms):
                value = max(0, 1 - abs(place - k)) if k < knots else given.field[k - knots, i]
                basis[k, i] = columns[k // LANES, i, k % LANES] = value
            basis[terms + 1, i] = 1
            count += given.usable[image, i]
        count = max(count, 1e-3)
        work = found.weights[image], basis[terms], found.fitted[image]
        summary = np.zeros(2 * narrow + 3 + digits + 4)
        context, means = summary[2 * narrow + 3 :], found.means[image]
        for r in range(len(layers.block)):
            sums = _read(
                image, r, _apply(layers.context[r], context, -math.inf), work, layers, given
            )
            total, evidence = sums[-1], sums[-1] * given.independent
            for k in range(2 * narrow):
                summary[k] = sums[k] / (total if k < narrow else count)
            summary[2 * narrow] = math.log1p(evidence) / 2 - 2
            summary[2 * narrow + 1] = math.log1p(count * given.independent) / 2 - 2
            summary[2 * narrow + 2] = count / given.real.sum()
            digest = _apply(layers.digest[r], _apply(layers.summary[r], summary, 0), -math.inf)
            for k in range(digits):
                context[k] = math.tanh(digest[k])
            strengths = _apply(layers.penalties[r], context[:digits], -math.inf)
            for p in range(len(strengths)):
                strengths[p] = math.exp(8 * math.tanh(strengths[p] / 2)) / (evidence + 1)

            moments, system = (
                _moments(basis, columns, work[0], weighted),
                np.zeros((terms + 1, terms)),
            )
            for j in range(terms):
                system[j, j] = 1e-4
                for i in range(j, terms + 1):
                    system[i, j] += moments[j // LANES, i, j % LANES] / total
                    for p in range(len(strengths) * (i < terms)):
                        system[i, j] += strengths[p] * given.forms[p, i, j]
            coefficients = _solve(system)
            for s in range(3):
                means[s] = 0
                for k in range(given.ends[s], given.ends[s + 1]):
                    means[s] += coefficients[k] * moments[k // LANES, terms + 1, k % LANES] / total
                    found.coefficients[image, k] = coefficients[k]
            squares = _evaluate(coefficients, means, basis, work, given.ends)
            for s in range(4):
                spread = lane_sum(load(at(squares, 0), s * LANES)) / total
                context[digits + s] = math.log(spread + 1e-4) / 2 - math.log(0.1)
            keep_alive(squares)
        verdicts = _apply(layers.verdicts[0], _apply(layers.review[0], context, 0), -math.inf)
        for k in range(len(verdicts)):
            found.verdicts[image, k] = verdicts[k]


def fit(
    inputs: Tensors,
    forms: Tensor,
    layers: dict[str, Tensor],
    sections: list[int],
    independent: float,
) -> Tensors:
    """The `Findings`, for `inputs = (known, level, usable, knots, field)`."""
    arrays, weights = to_arrays(*inputs), Layers(*to_arrays(*(layers[k] for k in Layers._fields)))
    (count, n), dtype = arrays[1].shape, weights.block.dtype

    def padded(array: NDArray) -> NDArray:
        out = np.zeros((*array.shape[:-1], n + -n % LANES), dtype)
        out[..., :n] = array
        return out

    known, level, usable, knots, field = map(padded, arrays)
    numbers = to_arrays(forms)[0], np.cumsum([0, *sections]), independent
    given = Evidence(known, level, usable, knots, field, padded(np.ones(n)), *numbers)
    reading = np.zeros((len(weights.reading), 8, weights.reading.shape[2]), dtype)
    reading[:, :2] = weights.reading  # products go eight rows at a time
    sizes = sum(sections), 3, weights.verdicts.shape[1]
    coefficients, means, verdicts = (np.empty((count, size)) for size in sizes)
    found = Findings(coefficients, means, verdicts, np.zeros_like(level), np.empty_like(level))
    pool.run(_fit, count, count * pool.GRAIN, found, weights._replace(reading=reading), given)
    fitted, trust = (array[:, :n].astype(np.float64) for array in (found.fitted, found.weights))
    return to_tensors(coefficients, means, verdicts, fitted, trust / trust.sum(1, keepdims=True))


KERNEL = Kernel(fit)
