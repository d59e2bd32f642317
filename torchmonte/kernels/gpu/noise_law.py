"""The noise estimator's rounds of reading blocks and fitting a law, in two launches a round.

`noise.network.rounds` has the definition. A few programs to an image read its blocks, and sum the
weighted products of the law's terms, the readings and 1. One program then takes all that the round
needs from those moments. Nothing is atomic, and no image's arithmetic depends on its batch.
"""

from itertools import accumulate

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from ..rules import Tensors
from .elementary import clamp, product, tanh
from .jit import kernel

BLOCK, PARTS, WARPS = 32, 8, 8
# Vectors are padded to this length. A part sums its moments, and a row of pooled features.
SIZE = tl.constexpr(64)
SUMS = tl.constexpr(65 * 64)
_LOG_TENTH = tl.constexpr(-2.302585092994046)


@triton.jit
def _matrix(
    p: tl.tensor, i: tl.tensor, j: tl.tensor, rows: int, columns: int, pitch: int
) -> tl.tensor:
    inside = (i < rows)[:, None] & (j < columns)[None, :]
    return tl.load(p + i[:, None] * pitch + j[None, :], mask=inside, other=0)


@triton.jit
def _column(p: tl.tensor, i: tl.tensor, rows: int, pitch: int) -> tl.tensor:
    return tl.load(p + i * pitch, mask=i < rows, other=0)


@triton.jit
def _dense(layer: tl.tensor, r: tl.tensor, x: tl.tensor, outputs: int, inputs: int) -> tl.tensor:
    """Round r of a layer, for a vector that may be longer than SIZE, and is 0 in its padding."""
    i, layer = tl.arange(0, SIZE), layer + r * outputs * (inputs + 1)
    weight = _matrix(layer, i, tl.arange(0, x.shape[0]), outputs, inputs, inputs + 1)
    return tl.sum(weight * x[None, :], 1) + _column(layer + inputs, i, outputs, inputs + 1)


@triton.jit
def _relu(x: tl.tensor) -> tl.tensor:
    return tl.where(x < 0, 0, x)


@triton.jit
def _entry(x: tl.tensor, k: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, x.shape[0]) == k, x, 0))


@triton.jit
def _basis(
    knots: tl.tensor,
    field: tl.tensor,
    block: tl.tensor,
    n: tl.tensor,
    KNOTS: tl.constexpr,
    TERMS: tl.constexpr,
) -> tl.tensor:
    """(SIZE, blocks): the law's terms, and then zeros."""
    k = tl.arange(0, SIZE)[:, None]
    hats = _relu(1 - tl.abs(clamp(tl.load(knots + block), 0, KNOTS - 1)[None, :] - k))
    is_field = (k >= KNOTS) & (k < TERMS)
    terms = tl.load(field + (k - KNOTS) * n + block[None, :], mask=is_field, other=0)
    return tl.where(k < KNOTS, hats, terms)


@kernel()
def read_blocks_kernel(
    sums: tl.tensor,
    weights: tl.tensor,
    coefficients: tl.tensor,
    contexts: tl.tensor,
    known: tl.tensor,
    levels: tl.tensor,
    usables: tl.tensor,
    knots: tl.tensor,
    field: tl.tensor,
    of_context: tl.tensor,
    of_block: tl.tensor,
    of_hidden: tl.tensor,
    of_reading: tl.tensor,
    r: tl.tensor,
    n: tl.tensor,
    KNOWN: tl.constexpr,
    WIDE: tl.constexpr,
    NARROW: tl.constexpr,
    CONTEXT: tl.constexpr,
    KNOTS: tl.constexpr,
    TERMS: tl.constexpr,
    PARTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    image, first = program // PARTS, tl.program_id(0) % PARTS * BLOCK
    k, f, h = tl.arange(0, SIZE), tl.arange(0, 32), tl.arange(0, NARROW)
    law = tl.load(coefficients + image * TERMS + k, mask=(k < TERMS) & (r > 0), other=0)
    context = tl.load(contexts + image * SIZE + k, mask=(k < CONTEXT) & (r > 0), other=0)
    of_block += r * WIDE * (KNOWN + 4)
    of_hidden += r * NARROW * (WIDE + 1)
    of_reading += r * 2 * (NARROW + 1)
    shift = _dense(of_context, r, context, WIDE, CONTEXT)
    shift += _column(of_block + KNOWN + 3, k, WIDE, KNOWN + 4)

    moments, count = tl.zeros((SIZE, SIZE), law.dtype), tl.zeros((BLOCK,), law.dtype)
    trusted, plain = tl.zeros((NARROW, BLOCK), law.dtype), tl.zeros((NARROW, BLOCK), law.dtype)
    while first < n:
        wanted = first + tl.arange(0, BLOCK)
        block, live = tl.minimum(wanted, n - 1), wanted < n
        level = tl.load(levels + image * n + block)
        usable = tl.where(live, tl.load(usables + image * n + block), 0)
        basis = _basis(knots + image * n, field, block, n, KNOTS, TERMS)
        misfit = (level - tl.sum(basis * law[:, None], 0))[None, :]

        features = known + (image * KNOWN + f[:, None]) * n + block[None, :]
        x = tl.load(features, mask=f[:, None] < KNOWN, other=0)
        wide = product(_matrix(of_block, k, f, WIDE, KNOWN, KNOWN + 4), x) + shift[:, None]
        wide += _column(of_block + KNOWN, k, WIDE, KNOWN + 4)[:, None] * tanh(3 * misfit)
        wide += _column(of_block + KNOWN + 1, k, WIDE, KNOWN + 4)[:, None] * tanh(misfit)
        wide += _column(of_block + KNOWN + 2, k, WIDE, KNOWN + 4)[:, None] * tanh(misfit / 4)
        hidden = product(_matrix(of_hidden, h, k, NARROW, WIDE, WIDE + 1), _relu(wide))
        hidden = _relu(hidden + _column(of_hidden + WIDE, h, NARROW, WIDE + 1)[:, None])
        of_trust = of_reading + NARROW + 1
        reading = tl.sum(hidden * tl.load(of_reading + h)[:, None], 0) + tl.load(
            of_reading + NARROW
        )
        trust = tl.sum(hidden * tl.load(of_trust + h)[:, None], 0) + tl.load(of_trust + NARROW)
        weight = tl.where(live, usable / (1 + tl.exp(clamp(-trust, -80, 80))) + 1e-6, 0)
        tl.store(weights + image * n + block, weight, mask=live)

        basis = tl.where(k[:, None] == TERMS, (level + reading)[None, :], basis)
        basis = tl.where(k[:, None] == TERMS + 1, 1, basis)
        moments += product(basis * weight[None, :], tl.trans(basis))
        trusted += hidden * weight[None, :]
        plain += hidden * usable[None, :]
        count += usable
        first += PARTS * BLOCK
    sums += program * SUMS
    tl.store(sums + k[:, None] * SIZE + k[None, :], moments)
    tl.store(sums + SIZE * SIZE + h, tl.sum(trusted, 1))
    tl.store(sums + SIZE * SIZE + NARROW + h, tl.sum(plain, 1))
    tl.store(sums + SIZE * SIZE + 2 * NARROW, tl.sum(count))


@triton.jit
def _solve(system: tl.tensor, TERMS: tl.constexpr) -> tl.tensor:
    """By Gauss and Jordan, for a positive definite matrix with its right side in column TERMS."""
    k = tl.arange(0, SIZE)
    for pivot in range(TERMS):
        row = tl.sum(tl.where(k[:, None] == pivot, system, 0), 0)
        column = tl.sum(tl.where(k[None, :] == pivot, system, 0), 1)
        row = (row / _entry(row, pivot))[None, :]
        system = tl.where(k[:, None] == pivot, row, system - column[:, None] * row)
    return tl.where(k < TERMS, tl.sum(tl.where(k[None, :] == TERMS, system, 0), 1), 0)


@triton.jit
def _log_spread(moments: tl.tensor, mix: tl.tensor) -> tl.tensor:
    """From the weighted mean square of a mix of the rows of the basis."""
    square = tl.sum(tl.sum(moments * mix[None, :], 1) * mix)
    return tl.log(_relu(square) + 1e-4) / 2 - _LOG_TENTH


@kernel()
def fit_law_kernel(
    coefficients: tl.tensor,
    means: tl.tensor,
    logits: tl.tensor,
    contexts: tl.tensor,
    totals: tl.tensor,
    sums: tl.tensor,
    forms: tl.tensor,
    of_summary: tl.tensor,
    of_digest: tl.tensor,
    of_penalties: tl.tensor,
    of_review: tl.tensor,
    of_verdicts: tl.tensor,
    r: tl.tensor,
    n: tl.tensor,
    independent: float,
    NARROW: tl.constexpr,
    SUMMARY: tl.constexpr,
    DIGEST: tl.constexpr,
    PENALTIES: tl.constexpr,
    VERDICTS: tl.constexpr,
    KNOTS: tl.constexpr,
    IN_PLANE: tl.constexpr,
    TERMS: tl.constexpr,
    PARTS: tl.constexpr,
) -> None:
    image, k, j = tl.program_id(0).to(tl.int64), tl.arange(0, SIZE), tl.arange(0, 2 * SIZE)
    dtype = sums.dtype.element_ty
    moments, pooled = tl.zeros((SIZE, SIZE), dtype), tl.zeros((2 * SIZE,), dtype)
    for part in range(PARTS):
        own = sums + (image * PARTS + part) * SUMS
        moments += tl.load(own + k[:, None] * SIZE + k[None, :])
        pooled += tl.load(own + SIZE * SIZE + j, mask=j <= 2 * NARROW, other=0)
    first_moments = tl.sum(tl.where(k[None, :] == TERMS + 1, moments, 0), 1)
    total, count = _entry(first_moments, TERMS + 1), _entry(pooled, 2 * NARROW)
    count, evidence = clamp(count, 1e-3, float("inf")), total * independent
    moments, first_moments = moments / total, first_moments / total

    beyond = j - (2 * NARROW + 3)
    is_context = (beyond >= 0) & (beyond < DIGEST + 4) & (r > 0)
    x = tl.load(contexts + image * SIZE + beyond, mask=is_context, other=0)
    x = tl.where(j < 2 * NARROW, pooled / tl.where(j < NARROW, total, count), x)
    x = tl.where(beyond == -3, tl.log(1 + evidence) / 2 - 2, x)
    x = tl.where(beyond == -2, tl.log(1 + count * independent) / 2 - 2, x)
    x = tl.where(beyond == -1, count / n, x)
    summary = _relu(_dense(of_summary, r, x, SUMMARY, 2 * NARROW + 3 + DIGEST + 4))
    context = tl.where(k < DIGEST, tanh(_dense(of_digest, r, summary, DIGEST, SUMMARY)), 0)
    strengths = tl.exp(8 * tanh(_dense(of_penalties, r, context, PENALTIES, DIGEST) / 2))

    system = tl.where(k[:, None] == k[None, :], moments + 1e-4, moments)
    for p in range(PENALTIES):
        form = _matrix(forms + p * TERMS * TERMS, k, k, TERMS, TERMS, TERMS)
        system += _entry(strengths, p) / (evidence + 1) * form
    law = _solve(system, TERMS)

    section = (k >= KNOTS).to(tl.int32) + (k >= IN_PLANE).to(tl.int32)
    for s in range(3):
        terms = tl.where(section == s, law, 0)
        mean = tl.sum(terms * first_moments)
        tl.store(means + image * 3 + s, mean)
        # The curve's terms add up to 1, so taking the mean from each of them cancels no digits.
        is_constant = tl.where(s == 0, k < KNOTS, k == TERMS + 1)
        spread = _log_spread(moments, tl.where(is_constant, terms - mean, terms))
        context = tl.where(k == DIGEST + s, spread, context)
    misfit = _log_spread(moments, tl.where(k == TERMS, -1, law))
    context = tl.where(k == DIGEST + 3, misfit, context)

    review = _relu(_dense(of_review, 0, context, SUMMARY, DIGEST + 4))
    verdicts = _dense(of_verdicts, 0, review, VERDICTS, SUMMARY)
    tl.store(logits + image * VERDICTS + k, verdicts, mask=k < VERDICTS)
    tl.store(coefficients + image * TERMS + k, law, mask=k < TERMS)
    tl.store(contexts + image * SIZE + k, context)
    tl.store(totals + image, total)


@kernel()
def law_at_blocks_kernel(
    fitted: tl.tensor,
    shares: tl.tensor,
    weights: tl.tensor,
    coefficients: tl.tensor,
    totals: tl.tensor,
    knots: tl.tensor,
    field: tl.tensor,
    n: tl.tensor,
    KNOTS: tl.constexpr,
    TERMS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The law at each block, and the weights turned into shares."""
    tiles, k = tl.cdiv(n, BLOCK), tl.arange(0, SIZE)
    image = (tl.program_id(0) // tiles).to(tl.int64)
    block = tl.program_id(0) % tiles * BLOCK + tl.arange(0, BLOCK)
    own, live = image * n + block, block < n
    law = tl.load(coefficients + image * TERMS + k, mask=k < TERMS, other=0)
    basis = _basis(knots + image * n, field, tl.minimum(block, n - 1), n, KNOTS, TERMS)
    tl.store(fitted + own, tl.sum(basis * law[:, None], 0), mask=live)
    share = tl.load(weights + own, mask=live) / tl.load(totals + image)
    tl.store(shares + own, share, mask=live)


def fit(
    inputs: Tensors,
    forms: Tensor,
    layers: dict[str, Tensor],
    sections: list[int],
    independent: float,
) -> Tensors:
    """The fields of a `Fit`, for `inputs = (known, level, usable, knots, field)`."""
    like = layers["block"]
    *blocks, forms = (t.to(like.dtype).contiguous() for t in (*inputs, forms))
    (count, features, n), (knots, in_plane, terms) = blocks[0].shape, accumulate(sections)
    width = {name: layer.shape[1] for name, layer in layers.items()}
    sizes = terms, 3, width["verdicts"], n, n, n, SIZE.value, 1, PARTS * SUMS.value
    law, means, logits, fitted, shares, weights, contexts, totals, sums = (
        like.new_empty(count, size) for size in sizes
    )
    reads = sums, weights, law, contexts, *blocks
    reads += tuple(layers[name] for name in ("context", "block", "hidden", "reading"))
    of_reads = features, width["block"], width["hidden"], width["digest"] + 4, knots, terms
    fits: tuple[Tensor, ...] = law, means, logits, contexts, totals, sums, forms
    fits += tuple(layers[k] for k in ("summary", "digest", "penalties", "review", "verdicts"))
    of_fits = [width[name] for name in ("hidden", "summary", "digest", "penalties", "verdicts")]
    of_fits += [knots, in_plane, terms, PARTS]
    with torch.cuda.device_of(like):
        for r in range(len(like)):
            launch = read_blocks_kernel[(count * PARTS,)]
            launch(*reads, r, n, *of_reads, PARTS, BLOCK, num_warps=WARPS)
            fit_law_kernel[(count,)](*fits, r, n, float(independent), *of_fits, num_warps=WARPS)
        launch = law_at_blocks_kernel[(count * triton.cdiv(n, BLOCK),)]
        launch(fitted, shares, weights, law, totals, *blocks[3:], n, knots, terms, BLOCK)
    return law, means, logits, fitted, shares


KERNEL = Kernel(fit)
