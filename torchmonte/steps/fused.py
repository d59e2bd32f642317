"""Handing a described scheme to its kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.coefficient import Coefficient
from ..core.state import State
from ..core.stencil import Spacing
from ..equation import CCAD, Equation, Residual
from ..kernels import registry
from ..kernels.rules import Rule
from ..kernels.schemes import (
    EdgeSpec,
    Explicit,
    Form,
    Launch,
    Monte,
    Outcome,
    ResidualSpec,
    Splitting,
    Wave,
    table_of,
)
from .base import EquationStep, Progress, Request

#: Builds the step whose `forward` defines what a kernel computes.
Definition = Callable[[Equation], EquationStep]

_SPACING = 2.0, 1.0, 0.5  # of the trials
_HOLE = 0.25  # a trial's values up to this are masked


def _find(
    operation: str, launch: Launch, state: State, request: Request, trial: registry.Trial | None
) -> registry.Kernel | None:
    wanted = request.differentiable
    return registry.find(
        operation, state.backend, state.u, differentiable=wanted, trial=trial, forms=launch.forms()
    )


def _monte_reference(
    definition: Definition,
    u: Tensor,
    u0: Tensor,
    gain: Tensor,
    table: Tensor,
    spacing: Spacing,
    mask: Tensor | None = None,
    coupled: bool = False,
) -> Tensor:
    """The plain-torch steps, as a function of the kernel's inputs."""
    step = definition(Equation(CCAD(coupled=coupled), None, Residual()))
    pixels = u.shape[2:] if gain.shape[1] > 1 else (1,) * len(spacing)
    # The gain may be 0, which no σ gives, so it goes into η₁.
    state = State(u, u0, u.new_ones(()), spacing, mask=mask)
    gain = gain.reshape(*u.shape[:2], *pixels)
    for row in table:
        numbers = dict(zip(Monte._fields, row, strict=True))
        state = step(state.replaced(args=numbers | {"eta1": numbers["eta1"] * gain}))
    return state.u


def _monte_trial(
    definition: Definition, kernel: registry.Kernel, x: Tensor, form: frozenset[Form]
) -> tuple[Tensor, Tensor]:
    table = x.new_tensor([[1.0, 0.01, 0.4, 0.0, 1.0], [1.8, 0.05, 0.3, 0.1, 0.9]])
    x, spacing = x.transpose(0, 1) if form else x, _SPACING[5 - x.ndim :]  # as two channels
    inputs = x, x.flip(0, 1), x.new_tensor([[9.0], [4.0]]), table
    reference = partial(_monte_reference, definition)
    if not form:
        assert kernel.rule is not None
        return kernel.rule.compare_with_reference(reference, inputs, spacing)
    mask, coupled = x > _HOLE if Form.MASKED in form else None, Form.COUPLED in form
    outcome = kernel.run(inputs, Launch(spacing, mask=mask, coupled=coupled))
    return outcome.u, reference(*inputs, spacing, mask, coupled)


def monte(
    numbers: Monte,
    gain: Tensor,
    definition: Definition,
    state: State,
    request: Request,
    launch: Launch,
) -> Progress | None:
    """All the requested steps at once."""
    trial = partial(_monte_trial, definition, form=frozenset(launch.forms()))
    kernel = registry.find(
        "monte",
        state.backend,
        state.u,
        gain,
        differentiable=request.differentiable,
        trial=trial,
        forms=launch.forms(),
    )
    if kernel is None:
        return None
    inputs = state.u, state.u0, gain, table_of(numbers, request.steps, state.u)
    if request.differentiable and kernel.rule is not None:
        reference = partial(_monte_reference, definition)
        u, change, *_ = kernel.rule.apply(reference, inputs, state.spacing)
        return Progress(request.undo_stopped(state.advanced(u, request.steps), state), change)
    outcome = kernel.run(inputs, launch)
    return Progress(state.advanced(outcome.u, request.steps), outcome.change)


def _splitting_reference(
    step: EquationStep, names: list[str], start: State, remembers: bool, *arguments: Any
) -> Tensor:
    """The plain-torch step, as a function of the images, σ, the call's values and learned ones."""
    u, u0, R, _, _, _, _, sigma, *values = arguments
    given = dict(zip(start.args or (), values, strict=False))
    learned = dict(zip(names, values[len(given) :], strict=False))
    state = start.replaced(u=u, u0=u0, sigma=sigma, R=R, args=given)
    new = torch.func.functional_call(step, learned, (state,))
    return torch.stack([new.u, torch.zeros_like(u) + new.R][: 1 + remembers])


def _recorded_splitting(
    rule: Rule, scheme: Splitting, step: EquationStep, state: State
) -> Progress:
    """The kernel's gradient goes to the maps and the numbers; a second one, to their sources."""
    u, nothing, first = state.u, state.u.new_empty(0), state.n == 0
    remembers = isinstance(scheme.constraint, EdgeSpec)
    R = state.R if remembers and isinstance(state.R, Tensor) else nothing
    maps, given = [nothing if rows is None else rows for rows in scheme.maps()], state.args or {}
    sigma = state.sigma if isinstance(scheme.constraint, ResidualSpec) else nothing
    learnable = {
        f"{path}.raw": module.raw
        for path, module in step.named_modules()
        if isinstance(module, Coefficient) and module.raw is not None
    }
    numbers = table_of(list(scheme.numbers(first).values()), 1, u)[0]
    start = State(nothing, nothing, nothing, state.spacing, state.backend, state.n)
    start = start.replaced(args=dict.fromkeys(given, nothing))
    reference = partial(_splitting_reference, step, list(learnable), start, remembers)
    inputs = u, state.u0, R, *maps, numbers, sigma, *given.values(), *learnable.values()
    result, change, *_ = rule.apply(reference, inputs, scheme, first, state.spacing)
    # Unlike the views of `unbind`, these may be changed in place. No rule keeps its result.
    new, *kept = result.flatten(0, 1).unsafe_chunk(len(result))
    return Progress(state.advanced(new, R=kept[0] if remembers else 0.0), change)


def _two_steps(kernel: registry.Kernel, step: Any, state: State) -> tuple[Tensor, Tensor]:
    """Two steps, as the first leaves something to the second: by the kernel, and in plain torch."""
    u, work, launch = state.u, None, Launch(state.spacing, mask=state.mask)
    for _ in range(2):
        u, _, work, _ = kernel.run((u, state.u0), step.describe(state, 1), launch, work)
        state = step(state)
    return u, state.u


@torch.enable_grad()
def _two_recorded_steps(rule: Rule, step: Any, state: State) -> list[tuple[Tensor, Tensor]]:
    """Likewise, with the gradients of the image, σ and every coefficient."""
    for module in step.modules():
        if isinstance(module, Coefficient):
            module.learn()
    step.to(state.u)
    x, sigma = state.u.clone().requires_grad_(), state.sigma.clone().requires_grad_()
    ours = plain = state.replaced(u=x, u0=x, sigma=sigma)
    for _ in range(2):
        ours, plain = _recorded_splitting(rule, step.describe(ours, 1), step, ours)[0], step(plain)
    leaves, grad = [x, sigma, *step.parameters()], state.u.flip(-1) / 4
    gradients = (
        torch.autograd.grad(end.u, leaves, grad, materialize_grads=True) for end in (ours, plain)
    )
    return [(ours.u, plain.u), *zip(*gradients, strict=True)]


def _splitting_trial(
    examples: Callable[[], list[Any]], kernel: registry.Kernel, x: Tensor, form: str
) -> tuple[Tensor, Tensor]:
    pairs, state = [], State.start(x, 0.3, _SPACING[5 - x.ndim :])
    state = state.replaced(backend="torch", mask=x > _HOLE if form == "masked" else None)
    for step in examples():
        if form == "gradients":
            assert kernel.rule is not None
            pairs += _two_recorded_steps(kernel.rule, step, state)
        else:
            pairs.append(_two_steps(kernel, step, state))
    ours, plain = (torch.cat([t.flatten() for t in side]) for side in zip(*pairs, strict=True))
    return ours, plain


def splitting(
    scheme: Splitting,
    step: EquationStep,
    examples: Callable[[], list[Any]],
    state: State,
    request: Request,
    launch: Launch,
) -> Progress | None:
    """One AOS or ADI step. `examples` builds the steps that a kernel is tried on."""
    form = "gradients" if request.differentiable else "plain" if launch.mask is None else "masked"
    trial = partial(_splitting_trial, examples, form=form)
    kernel = _find("splitting", launch, state, request, trial)
    if kernel is None:
        return None
    if request.differentiable and kernel.rule is not None:
        new, change = _recorded_splitting(kernel.rule, scheme, step, state)
        return Progress(request.undo_stopped(new, state), change)
    with torch.no_grad():
        outcome = kernel.run((state.u, state.u0), scheme, launch, state.carry)
    return Progress(state.advanced(outcome.u, carry=outcome.workspace), outcome.change)


def run(
    operation: str, scheme: Explicit | Wave, state: State, request: Request, launch: Launch
) -> Outcome | None:
    """All the requested steps at once, in a kernel that has no derivative."""
    kernel = _find(operation, launch, state, request, None)
    if kernel is None:
        return None
    outcome: Outcome = kernel.run((state.u, state.u0), scheme, request.steps, launch, state.carry)
    return outcome
