"""Kim and Kwon, *Explicit nonflat time evolution for PDE-based image restoration*."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core import stencil
from ..core.coefficient import POSITIVE, POSITIVE_FRACTION, Coefficient, number
from ..core.state import State
from ..equation import Equation
from ..kernels.schemes import (
    ConstantSpec,
    EquationNumbers,
    Explicit,
    FaceOperator,
    Monte,
    NoKernel,
    Number,
    Operator,
    ResidualSpec,
    Scaled,
)
from ..storage.registry import register
from . import fused
from .base import EquationStep, Progress, Request, worst_excess


def _on_faces(equation: EquationNumbers, flat: bool, pace: Number) -> Explicit:
    operator, modulation, constraint = equation
    constraint = constraint or ConstantSpec(Scaled(0.0))
    if modulation or not (
        isinstance(operator, FaceOperator) and isinstance(constraint, ConstantSpec)
    ):
        raise NoKernel("explicit steps on this combination of parts")
    return Explicit(operator, constraint.lam, flat, pace)


@register
class FlatExplicit(EquationStep):
    """`u += Δt·r` with `Δt = min 1/(F·s_C + R)` over each channel (19), or a given Δt below that.

    A given Δt above the limit is an error. Where the check would stall a GPU or break a traced
    graph, and for a learnable Δt, the limit is taken instead. The maximum principle holds.

    Args:
        equation: what is to be advanced.
        dt: Δt, or None for the longest step that is safe.
    """

    def __init__(self, equation: Equation, dt: float | None = None) -> None:
        super().__init__(equation)
        self.dt = None if dt is None else Coefficient("dt", dt, POSITIVE)

    def forward(self, state: State) -> State:
        terms = self.equation(state)
        stiffness = terms.stiffness()
        if state.mask is not None:
            stiffness = torch.where(state.mask, stiffness, 1e-12)
        dt = 1 / stiffness.amax(stencil.axes(state.u), keepdim=True)
        if self.dt is not None:
            given = self.dt(state)
            if self._has_set_dt(state) and (excess := worst_excess(given, dt, state.mask)):
                raise ValueError(
                    f"dt={excess[0]:g} is above the stability limit, 1/max(F·s_C + R) = "
                    f"{excess[1]:.4g}; lower it, or leave it out"
                )
            dt = torch.where(dt < given, dt, given)
        return state.advanced(state.u + dt * terms.rate(state), dt=dt, R=terms.R)

    def _has_set_dt(self, state: State) -> bool:
        """Whether Δt is the user's choice, rather than learned or absent."""
        if self.dt is None:
            return False
        return self.dt.raw is None or state.given(self.dt.name) is not None

    def describe(self, state: State, steps: int) -> Explicit:
        dt = math.inf if self.dt is None else number(self.dt, state, steps)
        return _on_faces(self.equation.describe(state, steps), True, dt)

    def fused(self, state: State, request: Request) -> Progress | None:
        scheme, launch = self.describe(state, request.steps), self._launch(state, request)
        outcome = fused.run("explicit", scheme, state, request, launch)
        if outcome is None:
            return None
        if self._has_set_dt(state):
            assert outcome.time_steps is not None
            if worst_excess(scheme.pace, outcome.time_steps, None):
                return None  # `forward` says what is wrong
        return Progress(state.advanced(outcome.u, request.steps), outcome.change)

    def configuration(self) -> dict[str, Any]:
        return {"equation": self.equation, "dt": None if self.dt is None else self.dt.fixed}


@register
class NonflatExplicit(EquationStep):
    """MONTE, (20) and (21): `u += ω·r/(F·s_C + R)`, a time step for each pixel.

    The maximum principle holds. ω is ours: the paper's ω = 1 leaves a checkerboard undamped.

    Args:
        equation: what is to be advanced.
        omega: ω, up to 1: the share of the longest safe step that each pixel takes.
    """

    def __init__(self, equation: Equation, omega: float = 1.0) -> None:
        super().__init__(equation)
        if equation.modulator is not None and equation.constraint is None:
            raise ValueError(
                "without a constraint, a modulator cancels out of the nonflat explicit step, "
                "F·S u/(F·s_C); add a constraint or drop the modulator"
            )
        self.omega = Coefficient("omega", omega, POSITIVE_FRACTION)

    def forward(self, state: State) -> State:
        terms = self.equation(state)
        dt = self.omega(state) / terms.stiffness()
        return state.advanced(state.u + dt * terms.rate(state), dt=dt, R=terms.R)

    def describe(self, state: State, steps: int) -> tuple[Monte, Tensor] | Explicit:
        """For MONTE's equation, the numbers of its kernel and its gain."""
        equation, omega = self.equation.describe(state, steps), number(self.omega, state, steps)
        match equation:
            case EquationNumbers(Operator(q, eps, None), None, ResidualSpec(eta1, constant, gain)):
                return Monte(q, eps, eta1, constant, omega), gain
        return _on_faces(equation, False, omega)

    def fused(self, state: State, request: Request) -> Progress | None:
        scheme, launch = self.describe(state, request.steps), self._launch(state, request)
        if not isinstance(scheme, Explicit):
            return fused.monte(*scheme, NonflatExplicit, state, request, launch)
        outcome = fused.run("explicit", scheme, state, request, launch)
        return outcome and Progress(state.advanced(outcome.u, request.steps), outcome.change)
