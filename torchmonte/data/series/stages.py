"""Series, each on its own, through the three stages: plan, run and check."""

from collections import Counter
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...core import checks, holes, progress, ranges, stencil
from ...core.state import State
from ...core.transfer import to_host
from ...kernels.tracing import uncompiled
from ...noise import Rician, rician
from ...noise.resolve import resolve_noise
from .. import doubts, residual, units
from ..check import ImageReport, check, taken_back
from ..choices import Choices
from ..images import Assignment, Outcome, denoise_images
from ..run import Output
from .members import sampled
from .plan import SeriesPlan, mixes_channels, plan_series
from .run import denoise_jointly

_APART = (
    "the frames or bands share too little, or are too small, to inform each other, so each is "
    "denoised by itself; joint=False (--no-joint) does the same without this note"
)
_SHARED_GRAIN = doubts.Doubt(
    "much of the grain remains; if the frames or bands share it, as with a detector's fixed "
    "pattern or compressed video, it passes for the scene, so try joint=False (--no-joint)"
)
_HUGE = 1e5  # times the span of most values
_MEASURED = "what the frames or bands do not share"


def is_series(shape: torch.Size, job: Assignment) -> bool:
    """Whether members of a batch may inform each other."""
    choices = job.choices
    is_wanted = choices.joint is not False and choices.strength > 0
    return is_wanted and (choices.frames > 1 or mixes_channels(shape[1], job))


def denoise_series(given: State, job: Assignment) -> Outcome:
    frames, shape = job.choices.frames, given.u.shape

    def rows(start: int, x: Tensor) -> Tensor:
        return x.expand(shape[0], *x.shape[1:])[start : start + frames]

    each = (given.mapped(partial(rows, k)) for k in progress.steps(range(0, shape[0], frames)))
    with checks.full_precision(given.u):
        outcomes = [uncompiled(_one)(series, job) for series in each]
    if len(outcomes) == 1:
        return outcomes[0]
    images, reports, sigmas = zip(*outcomes, strict=True)
    sigma = None
    if job.keep_sigma:
        sigma = torch.cat([s.expand_as(x).to(given.u) for s, x in zip(sigmas, images, strict=True)])
    return torch.cat([x.to(given.u) for x in images]), [r for own in reports for r in own], sigma


def _one(given: State, job: Assignment) -> Outcome:
    x, choices, known = given.u, job.choices, given.mask
    if choices.despike:
        known = resolve_noise(given, choices.model, despike=True)[1].mask
    x = x if known is None else x.where(known, 0)
    valid = _without_huge(x.detach(), known)
    usual = x if valid is known or valid is None else x.where(valid, 0)
    series = given.replaced(u=usual, u0=usual, mask=valid)
    planning = job._replace(choices=replace(choices, despike=False))
    with progress.watched(None):
        plan = plan_series(series, planning)
    if plan is None:
        result, reports, level = denoise_images(given, job)
        notes = notes_if_apart(choices)
        return result, [r._replace(notes=r.notes + notes) for r in reports], level
    sigma = plan.sigma(series).to(x.dtype)
    result, steps = denoise_jointly(
        plan, job.layer, series.replaced(sigma=choices.strength * sigma)
    )
    result = result.clamp(*holes.extremes(x, valid, stencil.axes(x)))
    if isinstance(choices.model, Rician):
        result = rician.without_bias(result, sigma)
    report = _checked(plan, series, result, job)._replace(steps=steps)
    result = result if valid is known or valid is None else result.where(valid, x)
    result = holes.fill(result, known) if choices.despike else result
    result = taken_back(result, x, [report.kept], known) if report.kept else result
    levels = sigma.detach().flatten(1).mean(1).expand(len(x)).tolist()
    reports = [report._replace(sigma=level) for level in levels]
    return result, reports, sigma if job.keep_sigma else None


def notes_if_apart(choices: Choices) -> tuple[str, ...]:
    return (_APART,) * (choices.frames > 1 or bool(choices.joint or choices.axes))


def _without_huge(x: Tensor, known: Tensor | None) -> Tensor | None:
    """Such values would leave float32 no digits for the others, so they stay as they are."""
    whole = x[None], None if known is None else known.expand_as(x)[None]
    values, low, high = to_host((units.sample_of(*whole), x.amin(), x.amax()), x.device)
    if (usual := usual_values(values, float(low), float(high))) is None:
        return known
    is_usual = (x - usual[0]).abs() <= usual[1]
    return is_usual if known is None else known & is_usual


def usual_values(sample: Tensor, low: float, high: float) -> tuple[float, float] | None:
    """Their middle and their greatest distance from it, if some values lie beyond that."""
    bottom, middle, top = sample.nanquantile(sample.new_tensor([0.01, 0.5, 0.99])).tolist()
    limit = _HUGE * (top - bottom)
    return (middle, limit) if 0 < limit < max(high - middle, middle - low) else None


def _checked(plan: SeriesPlan, series: State, result: Tensor, job: Assignment) -> ImageReport:
    shape, sample, result = result.shape, plan.sample, result.detach()
    ranges.require_finite(float(torch.maximum(-result.amin(), result.amax())), job.dtypes[1])
    some = series.mapped(lambda x: sampled(x, plan.chosen, shape))
    before = sample.grid and residual.sample(some.u, sample.grid)
    output = Output(sampled(result, plan.chosen, shape), None, None)
    reports = check(sample, output, some.mask, job.layer, job.choices.sigma, before)
    return summed_up(plan, reports, shape[1])


def summed_up(plan: SeriesPlan, reports: list[ImageReport], channels: int) -> ImageReport:
    """One report for the series, of what the check finds in most of the sampled members."""
    half, kind = len(reports) / 2, doubts.topic_of
    votes = [
        sum(bool(r.kept) and r.kept[c] for r in reports) for c in range(plan.chosen[1].shape[1])
    ]
    kept = tuple(votes[c % len(votes)] > half for c in range(channels))
    counts = Counter(kind(note) for report in reports for note in report.notes)
    notes = {kind(n): n for r in reports for n in r.notes if counts[kind(n)] > half and not r.kept}
    risky = [n for r in reports for n in r.notes if isinstance(n, doubts.DoubtOnSignal)]
    if any(kept):
        notes = {"": next(n for r in reports if r.kept for n in r.notes if n in risky)}
    elif len(risky) > half and not any(note in risky for note in notes.values()):
        notes[""] = doubts.on_signal((), torch.nan, None)
    swapped: dict[str, str] = {doubts.GRAINY: _SHARED_GRAIN} if plan.is_measured else {}
    noise = _MEASURED if plan.is_measured else ""
    own = tuple(swapped.get(note, note) for note in notes.values())
    return ImageReport(0.0, 0, noise or reports[plan.typical].noise, own, kept * any(kept))
