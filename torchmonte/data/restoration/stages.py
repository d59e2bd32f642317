"""Restoration around the stages of denoising: stripes go before them, and blur and holes after."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...core import holes, memory, ranges, stencil
from ...core.pieces import Piece, in_pieces
from ...core.state import GUIDE, State
from ...core.transfer import to_device, to_host
from ...noise.jets import MOST_WINDOWS, WindowGrid
from .. import mosaic, units
from ..choices import Choices
from ..images import Assignment, Outcome
from ..methods import resolve
from . import blur, filling, findings, guidance, stripes
from .evidence import BlurEvidence
from .scaled import UnitRange, as_prior, span_of

Stages = Callable[[State, Assignment], Outcome]
#: A result, and perhaps numbers for each image.
Work = Callable[[State, Assignment], list[Tensor]]

# A guide that spans less or more than this is not in the units that the papers' schemes expect.
_NOMINAL = 1 / 16, 4


def left_as_given(mask: Tensor | None, choices: Choices) -> Tensor | None:
    """The mask of the result."""
    return _reached(mask) if choices.fill and mask is not None else mask


def _reached(mask: Tensor) -> Tensor:
    """A channel with no valid pixel has nothing to be filled from."""
    return mask.any(stencil.axes(mask), keepdim=True)


def restored(stages: Stages, given: State, job: Assignment) -> Outcome:
    """`stages`, with whatever else the job's choices ask for."""
    choices, mask, found = job.choices, given.mask, findings.Repairs()
    if not choices.restores:
        return stages(given, job)
    _refuse_mosaics(given, choices)
    if choices.destripe:
        x, found = _destriped(given, choices)
        given = given.replaced(u=x, u0=x)
    guide = None if choices.guide is None else _nominal(choices.guide, given.u)
    result, reports, sigma = _denoised(stages, given, job, guide)

    batch = given.replaced(u=result, u0=given.u.to(result.dtype), sigma=sigma)
    if choices.psf is not None:
        batch = batch.replaced(args={"psf": _like(choices.psf, result)})
        result, *evidence = _in_groups(_deblurred, batch, job)
        found = found._replace(of_blur=BlurEvidence(*evidence))
    if choices.fill and mask is not None:
        if choices.psf is None:  # which has given them values already
            args = None if guide is None else {GUIDE: guide.to(result.dtype)}
            (result,) = _in_groups(_filled, batch.replaced(args=args), job)
        result = result.where(mask, UnitRange.of(result, mask).within(result))
        before, after = (~m.flatten(1).all(1).expand(len(result)) for m in (mask, _reached(mask)))
        found = found._replace(had_holes=before, has_holes=after)
    largest = result.detach().abs().where(_valid(left_as_given(mask, choices), result), 0).amax()
    found, largest = to_host((found, largest), result.device)
    ranges.require_finite(float(largest), job.dtypes[1])
    return result, findings.amended(reports, found, choices), sigma if job.keep_sigma else None


def _denoised(stages: Stages, given: State, job: Assignment, guide: Tensor | None) -> Outcome:
    choices = job.choices
    plain = replace(choices, destripe=False, fill=False, psf=None, guide=None)
    if choices.psf is not None:  # which needs σ, and the data, which the stages may overwrite
        x, job = given.u.clone(), job._replace(report=True, keep_sigma=True)
        given = given.replaced(u=x, u0=x)
    elif guide is not None and any(getattr(m, "reads_guide", False) for m in job.layer.modules()):
        given, plain = given.replaced(args={GUIDE: guide}), replace(plain, joint=False)
    elif guide is not None and not choices.fill:
        raise ValueError(
            "this method follows a guide only where it fills holes; pass fill=True (--fill), or "
            "denoise with a method that finds edges, such as 'perona-malik', 'tv' or 'monte'"
        )
    return stages(given, job._replace(choices=plain))


def _nominal(guide: Any, x: Tensor) -> Tensor:
    """Without holes, and with a range of about 1."""
    values = _like(guide, x) / units.full_scale(guide.dtype)
    known = holes.with_unusable(None, values)
    span = UnitRange.of(values, known).unit.amax(1, keepdim=True)
    return holes.fill(values, known) / span.where((span < _NOMINAL[0]) | (span > _NOMINAL[1]), 1)


def _like(value: Any, x: Tensor) -> Tensor:
    return to_device(units.to_float(value).to(x.dtype), x.device)


def _refuse_mosaics(given: State, choices: Choices) -> None:
    x, grid = given.u, WindowGrid.over(given.u.shape, MOST_WINDOWS)
    if x.shape[1] > 1 or choices.rgb is False:
        return
    if choices.header.is_mosaic or (grid and mosaic.are_mosaics(x, given.mask, grid).any()):
        raise ValueError(
            "this looks like a colour camera's raw mosaic, whose colours destripe, fill, psf and "
            "guide would mix; give its four sites as channels, or if it is a grey picture, pass "
            "rgb=False (--no-rgb)"
        )


def _in_groups(work: Work, batch: State, job: Assignment) -> list[Any]:
    """As many whole images at a time as memory allows."""

    def on_piece(piece: Piece) -> list[Tensor]:
        return work(batch.mapped(piece.rows_of), job)

    budget = memory.pixels_at_once(batch.u.device, batch.u.requires_grad)
    return list(in_pieces(on_piece, batch.u.shape, budget))


def _valid(mask: Tensor | None, x: Tensor) -> Tensor:
    return x.new_ones((1,) * x.ndim, dtype=torch.bool) if mask is None else mask


def _spacing(batch: State) -> stencil.Spacing:
    return batch.spacing or (1.0,) * (batch.u.ndim - 2)


def _destriped(given: State, choices: Choices) -> tuple[Tensor, findings.Repairs]:
    x, is_sure = given.u, isinstance(choices.destripe, str)
    if min(x.shape[-2:]) < stripes.SHORTEST:
        raise ValueError(
            f"stripes cannot be told from the scene in {x.shape[-2]} by {x.shape[-1]} pixels; "
            f"destripe needs {stripes.SHORTEST} rows and columns"
        )
    scale = UnitRange.of(x, given.mask).shared(choices.frames)
    valid = _valid(given.mask, x).expand_as(x)
    u = before = scale.applied(x, given.mask)
    lone: dict[str, Tensor] = {}
    found = []
    for lines, axis in ("columns", -1), ("rows", -2):
        if choices.destripe in (True, lines):
            u, known = u.transpose(axis, -1), valid.transpose(axis, -1)
            u, had_any = stripes.without_stripes(u, known, choices.frames, is_sure)
            u, lone[lines] = u.transpose(axis, -1), stripes.lone_lines(u, known)
            found.append(had_any)
    # Through the change alone, so that a picture without stripes stays exact.
    result = scale.within(x.where(valid, scale.low) + (u - before) * scale.unit)
    return result.where(valid, x), findings.Repairs(torch.stack(found).any(0), lone_lines=lone)


def _faces(guide: Tensor, batch: State) -> list[Tensor]:
    guide = UnitRange.of(guide, None, rgb=None).applied(guide, None)
    # Not the user's layer, which may be unable to take the guide's channels.
    denoise = as_prior(resolve("auto", guide.device), batch, rgb=None)
    return guidance.conductances(denoise(guide, guidance.GRAIN * span_of(guide)), _spacing(batch))


def _filled(batch: State, job: Assignment) -> list[Tensor]:
    x, valid, rgb = batch.u, _valid(batch.mask, batch.u), job.choices.rgb
    scale = UnitRange.of(x, valid, rgb)
    u = filling.spline(scale.applied(x, valid), valid, _spacing(batch))
    if (guide := batch.given(GUIDE)) is None:
        u = filling.inpaint(u, valid, span_of(u), as_prior(job.layer, batch, rgb))
    else:
        u = guidance.spread(u, valid, _faces(guide, batch))
    return [x.where(valid, scale.undone(u))]


def _deblurred(batch: State, job: Assignment) -> list[Tensor]:
    x, mask, valid, choices = batch.u0, batch.mask, _valid(batch.mask, batch.u), job.choices
    kernel = batch.given("psf")
    assert kernel is not None
    if choices.is_complex and kernel.shape[1] > 1:
        kernel = kernel.repeat_interleave(2, 1)
    scale = UnitRange.of(x, mask, choices.rgb)
    data, start = scale.applied(x, mask), scale.applied(batch.u, mask)
    sigma = choices.strength * batch.sigma / scale.unit
    if mask is not None:
        start, sigma = (
            filling.spline(start, mask, _spacing(batch)),
            holes.fill(sigma.expand_as(x), mask),
        )
    if choices.despike:
        valid = valid & ((data - start).abs() <= blur.SPIKE * sigma)
    floor = (-scale.low / scale.unit).where(scale.low >= 0, -torch.inf)
    seen = blur.Blurred(data, valid.expand_as(x), sigma, start, span_of(start), floor)
    kernel = kernel / kernel.sum(stencil.axes(kernel), keepdim=True)
    sharp, evidence = blur.deblur(seen, kernel, as_prior(job.layer, batch, choices.rgb))
    sharp = scale.undone(sharp)
    return [sharp.relu().where(scale.low >= 0, sharp), *evidence]
