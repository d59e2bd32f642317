"""Fitting a noise law to blocks, by least squares whose weights a small network chooses.

In each round the network looks at every block beside the law so far. It says what σ the block
shows and how far to trust that, since texture also has energy. A summary of all blocks then sets
how much the law may bend, and the law is fitted anew.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.tracing import is_exporting
from . import law
from .blocks import FEATURES, Blocks

Parameters = Mapping[str, Tensor]

ROUNDS = 4
_WIDE, _NARROW, _CONTEXT, _SUMMARY = 40, 16, 32, 64
_MISFITS, _FIT_STATISTICS = 3, 4
# The curve's slope and bend, each order of the field within a slice, and the field across slices.
_PENALTIES = 2 + law.PLANE_ORDER + 1


class NoiseTypeLogits(NamedTuple):
    """What the network makes of each image as a whole, as logits of shape (N,)."""

    by_brightness: Tensor
    by_position: Tensor
    by_depth: Tensor
    correlated: Tensor
    compressed: Tensor
    noiseless: Tensor


class Fit(NamedTuple):
    """A law for log σ, counted from the image's mean level."""

    coefficients: Tensor  #: (N, sum(law.SECTIONS))
    means: Tensor  #: (N, 3): the mean of each section of the law over the trusted blocks
    logits: Tensor  #: (N, len(NoiseTypeLogits._fields))
    fitted: Tensor  #: (N, n): the law at each block
    trust: Tensor  #: (N, n): each block's share of the weight


def layer_sizes() -> dict[str, tuple[int, int]]:
    """The outputs and inputs of each linear layer."""
    sizes: dict[str, tuple[int, int]] = {}
    for r in range(ROUNDS):
        sizes |= {
            f"{r}.context": (_WIDE, _CONTEXT + _FIT_STATISTICS),
            f"{r}.block": (_WIDE, FEATURES + 1 + _MISFITS),
            f"{r}.hidden": (_NARROW, _WIDE),
            f"{r}.reading": (2, _NARROW),
            f"{r}.summary": (_SUMMARY, 2 * _NARROW + 3 + _CONTEXT + _FIT_STATISTICS),
            f"{r}.digest": (_CONTEXT, _SUMMARY),
            f"{r}.penalties": (_PENALTIES, _CONTEXT),
        }
    last = {"review": (_SUMMARY, _CONTEXT + _FIT_STATISTICS)}
    return sizes | last | {"verdicts": (len(NoiseTypeLogits._fields), _SUMMARY)}


def dense(parameters: Parameters, name: str, x: Tensor) -> Tensor:
    return F.linear(x, parameters[f"{name}.weight"], parameters[f"{name}.bias"])


def _read_blocks(
    parameters: Parameters, r: int, known: Tensor, misfit: Tensor, context: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each block's correction to its own level, the trust in it, and its hidden features."""
    misfits = torch.stack([(3 * misfit).tanh(), misfit.tanh(), (misfit / 4).tanh()], 2)
    hidden = dense(parameters, f"{r}.block", torch.cat([known, misfits], 2))
    hidden = (hidden + dense(parameters, f"{r}.context", context)[:, None]).relu()
    hidden = dense(parameters, f"{r}.hidden", hidden).relu()
    correction, trust = dense(parameters, f"{r}.reading", hidden).unbind(2)
    return correction, trust.sigmoid(), hidden


class Prepared(NamedTuple):
    """The blocks as the rounds take them, with levels counted from their mean."""

    known: Tensor  #: (N, FEATURES + 1, n)
    level: Tensor
    usable: Tensor
    knots: Tensor
    field: Tensor  #: (terms, n)


def prepare(blocks: Blocks, scale: law.Scale, field: Tensor) -> tuple[Prepared, Tensor]:
    """The rounds' inputs, and the mean level of each image."""
    knots = scale.to_knots(blocks.mean)
    usable = blocks.usable * (law.KNOTS - knots).clamp(0, 1)
    start = (usable * blocks.level).sum(1, keepdim=True) / usable.sum(1, True).clamp_min(1e-3)
    level = usable.sign() * (blocks.level - start)
    features, odd = blocks.features.split([FEATURES - 2, 2], 1)
    brightness = knots.clamp_max(law.KNOTS)[:, None] / 3 - 1
    known = torch.cat([features, odd * scale.unit.sign()[:, None].to(odd), brightness.to(odd)], 1)
    return Prepared(known, level, usable, knots, field), start


def rounds(parameters: Parameters, inputs: Prepared, independent: float | Tensor) -> list[Fit]:
    """The fit after each round. Only the last one's logits mean anything."""
    known, level, usable, knots, field = inputs
    count = usable.sum(1, keepdim=True).clamp_min(1e-3)
    basis = torch.cat([law.curve_basis(knots), field.expand(knots.shape[0], -1, -1)], 1)
    forms = law.penalty_forms(level)
    ridge = 1e-4 * torch.eye(basis.shape[1], dtype=level.dtype, device=level.device)
    context = level.new_zeros(level.shape[0], _CONTEXT + _FIT_STATISTICS)
    fitted, fits = torch.zeros_like(level), []
    for r in range(ROUNDS):
        correction, trust, hidden = _read_blocks(parameters, r, known.mT, level - fitted, context)
        weights = trust * usable + 1e-6
        total = weights.sum(1, keepdim=True)
        shares, evidence = weights / total, total * independent
        pooled = (torch.stack([shares, usable / count], 1) @ hidden).flatten(1)
        amounts = [evidence.log1p() / 2 - 2, (count * independent).log1p() / 2 - 2]
        summary = torch.cat([pooled, *amounts, count / level.shape[1], context], 1)
        summary = dense(parameters, f"{r}.summary", summary).relu()
        digest = dense(parameters, f"{r}.digest", summary).tanh()

        strengths = (8 * (dense(parameters, f"{r}.penalties", digest) / 2).tanh()).exp()
        penalty = ((strengths / (evidence + 1)) @ forms.flatten(1)).unflatten(1, ridge.shape)
        weighted, readings = basis * shares[:, None], level + correction
        coefficients = _solve(weighted @ basis.mT + penalty + ridge, weighted @ readings[..., None])

        pieces = zip(coefficients.split(law.SECTIONS, 1), basis.split(law.SECTIONS, 1), strict=True)
        sections = torch.cat([own[:, None] @ functions for own, functions in pieces], 1)
        fitted, means = sections.sum(1), sections @ shares[..., None]
        spreads = torch.cat([sections - means, (readings - fitted)[:, None]], 1).square()
        statistics = ((spreads @ shares[..., None])[..., 0] + 1e-4).log() / 2 - math.log(0.1)
        context = torch.cat([digest, statistics], 1)
        logits = dense(parameters, "verdicts", dense(parameters, "review", context).relu())
        fits.append(Fit(coefficients, means[..., 0], logits, fitted, shares))
    return fits


def stacked(parameters: Parameters) -> dict[str, Tensor]:
    """The layers as a kernel takes them: (rounds, outputs, inputs + 1), with the bias last."""
    layers: dict[str, list[Tensor]] = {}
    for name in layer_sizes():
        matrix = torch.cat([parameters[f"{name}.weight"], parameters[f"{name}.bias"][:, None]], 1)
        layers.setdefault(name.rpartition(".")[2], []).append(matrix)
    return {name: torch.stack(matrices) for name, matrices in layers.items()}


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    if is_exporting():
        return _solve_by_squaring(matrix.double(), right.double()).to(matrix.dtype)
    # Unlike `cholesky`, this neither raises on an image with NaN nor waits for a GPU.
    factor, _ = torch.linalg.cholesky_ex(matrix)
    # On Apple's GPUs, torch 2.9 has no `cholesky_solve`.
    halfway = torch.linalg.solve_triangular(factor, right, upper=False)
    solution: Tensor = torch.linalg.solve_triangular(factor.mT, halfway, upper=True)
    return solution[..., 0]


def _solve_by_squaring(matrix: Tensor, right: Tensor) -> Tensor:
    """For ONNX, which factors no matrix: 2⁴⁰ rounds of `x ← x + (right − matrix·x)/trace`."""
    unit = torch.eye(matrix.shape[1] + 1, dtype=matrix.dtype, device=matrix.device)
    trace = (matrix * unit[1:, 1:]).sum((1, 2), keepdim=True)
    rounds = unit + F.pad(torch.cat([-matrix, right], 2) / trace, (0, 0, 0, 1))
    for _ in range(40):
        rounds = rounds @ rounds
    return rounds[:, :-1, -1]
