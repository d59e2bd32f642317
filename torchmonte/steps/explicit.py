"""Kim and Kwon, *Explicit nonflat time evolution for PDE-based image restoration*."""

from typing import Any

import torch
from torch import Tensor

from ..core import stencil
from ..core.coefficient import POSITIVE, POSITIVE_FRACTION, Coefficient, number
from ..core.state import State
from ..equation import Equation
from ..kernels.schemes import Monte, NoKernel, ResidualPull
from ..kernels.tracing import is_readable
from ..storage.registry import register
from . import fused
from .base import EquationStep, Progress, Request


@register
class FlatExplicit(EquationStep):
    """`u += Δt·r` with `Δt = min 1/(F·s_C + R)` over each channel (19), or a given Δt below that.

    A given Δt above the limit is an error. Where the check would stall a GPU or break a traced
    graph, and for a learnable Δt, the limit is taken instead. The maximum principle holds.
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
            if self.dt.raw is None and is_readable(dt) and (dt * (1 + 1e-6) < given).any():
                raise ValueError(
                    f"dt={given:g} is above the stability limit, 1/max(F·s_C + R) = "
                    f"{float(dt.detach().nan_to_num(given).min()):.4g}; lower it, or leave it out"
                )
            dt = torch.where(dt < given, dt, given)
        return state.advanced(state.u + dt * terms.rate(state), dt=dt, R=terms.R)

    def configuration(self) -> dict[str, Any]:
        return {"equation": self.equation, "dt": None if self.dt is None else self.dt.fixed}


@register
class NonflatExplicit(EquationStep):
    """MONTE, (20) and (21): `u += ω·r/(F·s_C + R)`, a time step for each pixel.

    The maximum principle holds. ω is ours: the paper's ω = 1 leaves a checkerboard undamped.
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

    def describe(self, state: State, steps: int) -> tuple[Monte, Tensor]:
        """The numbers of MONTE's kernel, and its gain."""
        (q, eps, power), modulation, pull = self.equation.describe(state, steps)
        if power is not None or modulation is not None or not isinstance(pull, ResidualPull):
            raise NoKernel("nonflat explicit steps on another equation than MONTE's")
        return Monte(q, eps, pull.eta1, pull.constant, number(self.omega, state, steps)), pull.gain

    def fused(self, state: State, request: Request) -> Progress | None:
        return fused.monte(*self.describe(state, request.steps), NonflatExplicit, state, request)
