"""The driver: the one loop over steps, with per-image stopping."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..core.checks import warn
from ..core.holes import any_by_image
from ..core.part import is_stock
from ..core.state import State
from ..kernels.schemes import NoKernel
from ..kernels.tracing import read_any
from ..steps.base import Progress, Request, Step
from .evolution import Evolution
from .weights import pinned


class Schedule(NamedTuple):
    """How long to run and what to keep."""

    limit: int
    tol: float
    stop_early: bool
    differentiable: bool
    checkpoint: bool
    kernels: bool  #: whether to offer the work to `Step.fused`
    statistics: bool = True  #: without them, `converged` need not be worked out
    time_surface: bool = False
    iterates: bool = False


def _advance(step: Step, state: State, request: Request, schedule: Schedule) -> Progress:
    if schedule.kernels:
        try:
            if not is_stock(step):
                raise NoKernel("it has a part, a subclass or a hook of your own")
            if (progress := step.fused(state, request)) is not None:
                return progress
        except NoKernel as reason:
            if state.backend == "fused" and state.n == 0:
                warn(f"this scheme has no fused kernel ({reason}), and runs in plain torch")
    if schedule.checkpoint and schedule.differentiable:
        new = checkpoint(pinned(step, step), state, use_reentrant=False, preserve_rng_state=False)
    else:
        new = step(state)
    if new.args is None and state.args is not None:  # a user's step may build its state afresh
        new = new.replaced(args=state.args)
    return Progress(request.undo_stopped(new, state))


def run(step: Step, schedule: Schedule, state: State) -> Evolution:
    """Advance `state` by `step`."""
    u0 = state.u0
    active = u0.new_ones(u0.shape[0], dtype=torch.bool)
    fixed = 0 if schedule.stop_early else schedule.limit - state.n
    steps, converged = torch.full_like(active, fixed, dtype=torch.long), ~active
    time, iterates = (torch.zeros_like(u0) if schedule.time_surface else None), [u0]

    while state.n < schedule.limit:
        count = 1 if schedule.stop_early or schedule.iterates else schedule.limit - state.n
        measure = schedule.stop_early or schedule.statistics
        still_running = active if schedule.stop_early and state.n > 0 else None
        request = Request(count, still_running, schedule.differentiable, measure)
        new, change = _advance(step, state, request, schedule)
        if schedule.stop_early:
            steps = steps + active
        if time is not None:
            time = time + torch.where(active.reshape(-1, *(1,) * (u0.ndim - 1)), new.dt, 0)
        if schedule.iterates:
            iterates.append(new.u.clone() if schedule.kernels else new.u)  # a kernel reuses it
        if schedule.stop_early or (measure and new.n == schedule.limit):
            change = _largest_change(new.u, state.u) if change is None else change
            converged = converged | (active & (change <= schedule.tol))
            active = active & (change > schedule.tol)  # false for NaN, which so ends its run
        if schedule.stop_early and state.n == 0 and (present := new.noise_present()) is not None:
            active = active & any_by_image(present if new.mask is None else present & new.mask)
        state = new
        if schedule.stop_early and not read_any(active):
            break

    image = state.u.clone() if state.n == 0 else state.u
    kept = torch.stack(iterates) if schedule.iterates else None
    return Evolution(image, steps, converged, time, kept)


def _largest_change(new: Tensor, old: Tensor) -> Tensor:
    return (new - old).detach().abs().flatten(1).amax(1)
