"""Images, each on its own, through the three stages: plan, run and check."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from ..core import progress, ranges
from ..core.state import State
from ..kernels.tracing import uncompiled
from . import residual, signals
from .check import ImageReport, check, taken_back
from .choices import Choices
from .plan import Plan, make_plan
from .run import input_after, run


class Assignment(NamedTuple):
    """What is to be done to a batch."""

    layer: nn.Module
    choices: Choices
    dtypes: tuple[Any, Any]  #: of the data, and of the result
    report: bool
    keep_sigma: bool


#: Floats in the data's units, a report for each image, and σ if it was to be kept.
Outcome = tuple[Tensor, list[ImageReport], Tensor | None]


def planned(given: State, job: Assignment, needs_sigma: bool = False) -> tuple[Plan, State]:
    """The plan and its batch, which is in float64 if a noise model needs that."""
    asked = job.dtypes, job.layer, job.choices, job.report, needs_sigma
    with progress.watched(None):
        plan, batch = uncompiled(make_plan)(given, *asked)
    largest = (max(-image.low, image.high) for image in plan.images)
    if job.choices.noise is None or not any(ranges.needs_double(v, given.u.dtype) for v in largest):
        return plan, batch
    return planned(given.mapped(lambda t: t.double() if t.is_floating_point() else t), job)


def denoise_images(given: State, job: Assignment) -> Outcome:
    return carried_out(*planned(given, job), job)


def carried_out(plan: Plan, batch: State, job: Assignment) -> Outcome:
    """Run and check."""
    if job.keep_sigma and batch.sigma is None and plan.law is not None:
        batch = batch.replaced(sigma=plan.law.sigma(batch.u, batch.mask, batch.backend))
    x, sigma = batch.u, batch.sigma.clone() if job.keep_sigma and batch.sigma is not None else None
    before = plan.grid and residual.sample(x, plan.grid)
    output = run(plan, job.layer, batch)
    reports = uncompiled(check)(plan, output, batch.mask, job.layer, job.choices.sigma, before)
    result, choices = output.image, job.choices
    if plan.in_strips and choices.sigma is None and plan.law is not None and choices.strength > 0:
        given = input_after(plan, batch)
        reports = uncompiled(signals.checked)(reports, given, result, batch.mask, plan.may_keep)
    if any(report.kept for report in reports):
        kept, mask = [r.kept for r in reports], batch.mask if job.choices.despike else None
        result = taken_back(result, input_after(plan, batch), kept, mask)
    return result, reports, sigma
