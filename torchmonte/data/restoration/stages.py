"""Restoration around the stages of denoising: stripes go before them, and blur and holes after."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...core import holes, memory, ranges, stencil
from ...core.pieces import Piece, in_pieces
from ...core.state import State
from ...core.transfer import to_device, to_host
from ...noise.jets import MOST_WINDOWS, WindowGrid
from .. import mosaic, units
from ..choices import Choices
from ..images import Job, Outcome
from ..methods import resolve
from . import blur, filling, findings, guidance, stripes
from .scaled import Scale, as_prior, span_of

Stages = Callable[[State, Job], Outcome]
#: A result, and perhaps numbers for each image.
Work = Callable[[State, Job], list[Tensor]]

# A guide that only steers denoising averages over this many times as many pixels as one that fills.
_PILOT = 4.0


def left_as_given(mask: Tensor | None, choices: Choices) -> Tensor | None:
    """The mask of the result. A channel with no valid pixel has nothing to be filled from."""
    return mask.any(stencil.axes(mask), keepdim=True) if choices.fill and mask is not None else mask


def restored(stages: Stages, given: State, job: Job) -> Outcome:
    """`stages`, with whatever else the job's choices ask for."""
    choices, mask = job.choices, given.mask
    if not choices.restores:
        return stages(given, job)
    _refuse_mosaics(given, choices)
    found = findings.Findings(has_holes=choices.fill and mask is not None)
    if choices.destripe:
        x, had_stripes = _destriped(given, choices)
        given, found = given.replaced(u=x, u0=x), found._replace(had_stripes=had_stripes)

    is_rerun = choices.psf is not None or choices.guide is not None
    plain = replace(choices, destripe=False, fill=False, psf=None, guide=None)
    inner = job._replace(choices=plain, report=job.report or is_rerun)
    inner = inner._replace(keep_sigma=job.keep_sigma or is_rerun)
    x = given.u.clone() if is_rerun else given.u  # the stages may overwrite it
    result, reports, sigma = stages(given.replaced(u=x, u0=x), inner)

    others = {"psf": choices.psf, "guide": choices.guide}
    args = {name: _like(value, result) for name, value in others.items() if value is not None}
    batch = given.replaced(u=result, u0=given.u.to(result.dtype), sigma=sigma, args=args)
    if choices.psf is not None:
        result, *evidence = _in_groups(_deblurred, batch, job)
        found = found._replace(of_blur=blur.Evidence(*evidence))
    elif choices.guide is not None:
        result = _guided(stages, batch, job._replace(choices=plain))
    if found.has_holes and choices.psf is None:
        (result,) = _in_groups(_filled, batch.replaced(u=result), job)
    elif found.has_holes:
        result = result.where(mask, Scale.of(result, mask).within(result))
    largest = (result if mask is None else result.where(mask, 0)).detach().abs().amax()
    found, largest = to_host((found, largest), result.device)
    ranges.require_finite(float(largest), job.dtypes[1])
    return result, findings.amended(reports, found, choices), sigma if job.keep_sigma else None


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


def _in_groups(work: Work, batch: State, job: Job) -> list[Any]:
    """As many whole images at a time as memory allows."""

    def on_piece(piece: Piece) -> list[Tensor]:
        return work(batch.mapped(piece.rows_of), job)

    budget = memory.pixels_at_once(batch.u.device, batch.u.requires_grad)
    return list(in_pieces(on_piece, batch.u.shape, budget))


def _valid(batch: State) -> Tensor:
    everywhere = batch.u.new_ones((1,) * batch.u.ndim, dtype=torch.bool)
    return everywhere if batch.mask is None else batch.mask


def _spacing(batch: State) -> stencil.Spacing:
    return batch.spacing or (1.0,) * (batch.u.ndim - 2)


def _destriped(given: State, choices: Choices) -> tuple[Tensor, Tensor]:
    x, is_sure = given.u, choices.destripe is not True
    if min(x.shape[-2:]) < stripes.SHORTEST:
        raise ValueError(
            f"stripes cannot be told from the scene in {x.shape[-2]} by {x.shape[-1]} pixels; "
            f"destripe needs {stripes.SHORTEST} rows and columns"
        )
    scale, valid = Scale.of(x, given.mask), _valid(given).expand_as(x)
    if choices.frames > 1:  # stripes that a series shares have one unit
        series = [t.unflatten(0, (-1, choices.frames)) for t in (scale.low, scale.high)]
        low, high = (
            t.repeat_interleave(choices.frames, 0) for t in (series[0].amin(1), series[1].amax(1))
        )
        scale = Scale(low, high, (high - low).where(high > low, 1))
    u = before = scale.applied(x, given.mask)
    remove, found = partial(stripes.without_stripes, frames=choices.frames, is_sure=is_sure), []
    for lines, axis in ("columns", -1), ("rows", -2):
        if choices.destripe in (True, lines):
            u, had_any = remove(u.transpose(axis, -1), valid.transpose(axis, -1))
            u, found = u.transpose(axis, -1), [*found, had_any]
    # Through the change alone, so that a picture without stripes stays exact.
    result = scale.within(x.where(valid, scale.low) + (u - before) * scale.unit)
    return result.where(valid, x), torch.stack(found).any(0)


def _faces(batch: State) -> list[Tensor]:
    guide = batch.given("guide")
    assert guide is not None
    known = holes.with_unusable(None, guide)
    guide = holes.fill(Scale.of(guide, known, rgb=None).applied(guide, known), known)
    # Not the user's layer, which may be unable to take the guide's channels.
    calm = as_prior(resolve("auto", guide.device), batch, None)(
        guide, guidance.GRAIN * span_of(guide)
    )
    return guidance.conductances(calm, _spacing(batch))


def _guided(stages: Stages, batch: State, job: Job) -> Tensor:
    """Denoise again only what the guide does not explain, so that edges which it lacks survive."""
    x, first, valid = batch.u0, batch.u, _valid(batch)
    scale = Scale.of(first, batch.mask)
    pilot = guidance.spread(scale.applied(first, batch.mask), valid, _faces(batch), _PILOT)
    rest = (x - scale.undone(pilot)).where(valid, 0)
    choices = replace(job.choices, sigma=batch.sigma, noise=None)
    again = Job(job.layer, choices, (rest.dtype, rest.dtype), report=False, keep_sigma=False)
    denoised = stages(batch.replaced(u=rest, u0=rest, args=None), again)[0]
    # What the first run left alone, as signal or as free of noise, stays so.
    is_changed = ((first != x) & valid).any(stencil.axes(x), keepdim=True)
    result = Scale.of(x, batch.mask).within(scale.undone(pilot) + denoised)
    return result.where(is_changed & valid, first)


def _filled(batch: State, job: Job) -> list[Tensor]:
    x, valid, rgb = batch.u, _valid(batch), job.choices.rgb
    scale = Scale.of(x, valid, rgb)
    u = filling.spline(scale.applied(x, valid), valid, _spacing(batch))
    if batch.given("guide") is None:
        u = filling.inpaint(u, valid, span_of(u), as_prior(job.layer, batch, rgb))
    else:
        u = guidance.spread(u, valid, _faces(batch))
    return [x.where(valid, scale.within(scale.undone(u)))]


def _deblurred(batch: State, job: Job) -> list[Tensor]:
    x, mask, valid, choices = batch.u0, batch.mask, _valid(batch), job.choices
    kernel = batch.given("psf")
    assert kernel is not None
    if choices.is_complex and kernel.shape[1] > 1:
        kernel = kernel.repeat_interleave(2, 1)
    scale = Scale.of(x, mask, choices.rgb)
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
