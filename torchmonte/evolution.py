"""The driver: the one loop over steps, with per-image stopping."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .kernels.backend import is_readable, pick, read_any
from .state import State
from .steps.base import Progress, Request, Step


@dataclass(frozen=True)
class Evolution:
    """What a run produced."""

    image: Tensor  #: like the input
    steps: Tensor  #: (B,), the steps that each image took
    converged: Tensor  #: (B,), whether its last step changed no pixel by more than `tol`
    time_surface: Tensor | None = None  #: like the input: the sum of each pixel's time steps
    iterates: Tensor | None = None  #: (steps + 1, B, C, ...), starting with the input


class Plan(NamedTuple):
    """How long to run and what to keep."""

    limit: int
    tol: float
    stop_early: bool
    differentiable: bool
    checkpoint: bool
    statistics: bool = True  #: without them, `converged` need not be worked out
    time_surface: bool = False
    iterates: bool = False


def _each(flags: Tensor, like: Tensor) -> Tensor:
    return flags.reshape(len(flags), *(1,) * (like.ndim - 1))


def _advance(step: Step, state: State, request: Request | None, plan: Plan) -> Progress:
    progress = None if request is None else step.fused(state, request)
    if progress is not None:
        return progress
    if state.backend == "fused" and state.n == 0 and request is not None and not step.calls_kernels:
        warnings.warn("this scheme has no fused kernel, and runs in plain torch", stacklevel=2)
    if plan.checkpoint and plan.differentiable:
        return Progress(checkpoint(step, state, use_reentrant=False, preserve_rng_state=False))
    return Progress(step(state))


def run(step: Step, state: State, noisy: Tensor, plan: Plan) -> Evolution:
    """Advance `state` by `step`. Where `noisy`, a mask that broadcasts, is false, u0 is kept."""
    u0 = state.u0
    kernels = None if plan.time_surface else pick(state.backend, u0, state.sigma)
    active = noisy.flatten(1).any(1).expand(len(u0))
    steps, converged = torch.zeros_like(active, dtype=torch.long), ~active
    time, iterates = (torch.zeros_like(u0) if plan.time_surface else None), [u0]

    while state.n < plan.limit:
        count = 1 if plan.stop_early or plan.iterates else plan.limit - state.n
        if plan.statistics and kernels == "triton" and count > 1:
            count -= 1  # these kernels report no change, so the last step is taken alone
        skippable = active if plan.stop_early and state.n > 0 else None
        request = Request(kernels, count, skippable, plan.differentiable) if kernels else None
        new, change, masked = _advance(step, state, request, plan)
        if plan.stop_early and not masked:
            new = replace(new, u=torch.where(_each(active, u0), new.u, state.u))
        steps = steps + active * (new.n - state.n)
        if time is not None:
            time = time + torch.where(_each(active, u0) & noisy, new.dt, 0)
        if plan.iterates:
            iterates.append(torch.where(noisy, new.u, u0))
        if plan.stop_early or (plan.statistics and new.n == plan.limit):
            if change is None:
                change = (new.u - state.u).detach().abs().flatten(1).amax(1)
            converged = converged | (active & (change <= plan.tol))
            active = active & (change > plan.tol)  # false for NaN, which so ends its image's run
        state = new
        if plan.stop_early and not read_any(active):
            break

    untouched = state.n == 0 or not (is_readable(noisy) and noisy.all())
    image = torch.where(noisy, state.u, u0) if untouched else state.u
    return Evolution(
        image, steps, converged, time, torch.stack(iterates) if plan.iterates else None
    )
