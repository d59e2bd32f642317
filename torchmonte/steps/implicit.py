"""Splitting steps, which solve a tridiagonal system along each direction ℓ of m.

Throughout, `A_ℓ = F·S_ℓ + R/m`.
"""

from torch import Tensor

from ..core import stencil
from ..core.coefficient import BELOW_ONE, FRACTION, POSITIVE, Coefficient, number, number_or_map
from ..core.part import no_kernel
from ..core.state import State
from ..core.stencil import Weights
from ..core.tridiagonal import solve_tridiagonal
from ..equation import ABO, CCAD, EdgeAdaptive, Equalizer, Equation, GradientNorm, Residual
from ..equation.model import Terms
from ..kernels.schemes import Additive, Alternating, ConstantSpec, NoKernel, Operator, Splitting
from ..storage.registry import register
from . import fused
from .base import EquationStep, Progress, Request


class SplittingStep(EquationStep):
    def __init__(self, equation: Equation, dt: float) -> None:
        super().__init__(equation)
        self.dt = Coefficient("dt", dt, POSITIVE)

    @staticmethod
    def solve(terms: Terms, S: Weights, tau: Tensor | float, rhs: Tensor, state: State) -> Tensor:
        """`v` such that `(1 + τ·A_ℓ) v = rhs`."""
        lower, diagonal, upper = S.scaled(tau * terms.F).diagonals(state.mask)
        diagonal = 1 + diagonal + tau * terms.R / len(terms.S)
        system = lower, diagonal, upper, rhs  # diagonally dominant, so it needs no check
        return solve_tridiagonal(*system, S.axis, check=False, backend=state.backend)

    def describe(self, state: State, steps: int) -> Splitting:
        no_kernel(self)

    def _describe_with(self, time: Additive | Alternating, state: State, steps: int) -> Splitting:
        operator, modulation, constraint = self.equation.describe(state, steps)
        if not isinstance(operator, Operator):
            raise NoKernel(f"implicit steps on {type(self.equation.diffusion).__name__}")
        if isinstance(constraint, ConstantSpec) and constraint.lam.values is not None:
            raise NoKernel("lam follows sigma, or is not one number")
        return Splitting(operator, modulation, constraint, time)

    def fused(self, state: State, request: Request) -> Progress | None:
        scheme, launch = self.describe(state, 1), self._launch(state, request)
        return fused.splitting(scheme, self, _examples, state, request, launch)


@register
class AdditiveSplitting(SplittingStep):
    """AOS: `(1 + m·Δt·A_ℓ) v_ℓ = u + Δt·R·u0`, and `u` is the mean of the `v_ℓ`.

    First order in time. The maximum principle holds for any Δt. Kim and Kwon, *Explicit nonflat
    time evolution for PDE-based image restoration*, (7).

    Args:
        equation: what is to be advanced.
        dt: Δt, the length of a step. More smooths more.
    """

    def __init__(self, equation: Equation, dt: float = 0.42) -> None:
        super().__init__(equation, dt)

    def forward(self, state: State) -> State:
        terms, dt = self.equation(state), self.dt(state)
        m = len(terms.S)
        rhs = state.u + dt * terms.R * state.u0
        u = stencil.total([self.solve(terms, S, m * dt, rhs, state) for S in terms.S]) / m
        return state.advanced(u, dt=dt, R=terms.R)

    def describe(self, state: State, steps: int) -> Splitting:
        time = Additive(number(self.dt, state, steps))
        return self._describe_with(time, state, steps)


@register
class AlternatingDirections(SplittingStep):
    """θ-ADI: `(1 + θ·Δt·A_1) w = Δt·r`, `(1 + θ·Δt·A_2) δ = w`, `u += δ`.

    Second order in time for θ = ½. It can overshoot, and below θ = ½ it needs a short Δt. Kim,
    *Image denoising via diffusion modulation*, (A.5).

    Args:
        equation: what is to be advanced.
        dt: Δt, the length of a step. More smooths more.
        theta: θ, from 0 to 1: how implicit a step is. ½ is the Crank–Nicolson scheme.
    """

    def __init__(self, equation: Equation, dt: float = 1.0, theta: float = 0.5) -> None:
        super().__init__(equation, dt)
        self.theta = Coefficient("theta", theta, FRACTION)

    def time_step(self, state: State, terms: Terms) -> Tensor | float:
        return self.dt(state)

    def forward(self, state: State) -> State:
        terms = self.equation(state)
        dt = self.time_step(state, terms)
        delta = dt * terms.rate(state)
        for S in terms.S:
            delta = self.solve(terms, S, self.theta(state) * dt, delta, state)
        return state.advanced(state.u + delta, dt=dt, R=terms.R)

    def describe(self, state: State, steps: int) -> Splitting:
        time = Alternating(number(self.dt, state, steps), number(self.theta, state, steps))
        return self._describe_with(time, state, steps)


@register
class NonflatAlternatingDirections(AlternatingDirections):
    """M-CN-ADI: θ-ADI with `Δt(x) = Δt·f/mean(f)`, `f = 1/(1 + η·|S u|)`.

    `η = χ/((1 − χ)·mean |S u|)`. Unlike a modulator, this scales the constraint too. Reconstructed
    from the prose of Cha and Kim, *The method of nonflat time evolution (MONTE) in PDE-based image
    restoration*, (16)–(18).

    Args:
        equation: what is to be advanced.
        dt: Δt, the length of a step. More smooths more.
        chi: χ, from 0 to below 1. More shortens the step more at edges.
        theta: θ, from 0 to 1: how implicit a step is. ½ is the Crank–Nicolson scheme.
    """

    def __init__(
        self, equation: Equation, dt: float = 1.0, chi: float = 0.6, theta: float = 0.5
    ) -> None:
        super().__init__(equation, dt, theta)
        self.chi = Coefficient("chi", chi, BELOW_ONE)

    def time_step(self, state: State, terms: Terms) -> Tensor:
        chi, magnitude = self.chi(state), terms.Su.abs()
        f = 1 / (
            1 + chi / (1 - chi) * stencil.ratio(magnitude, stencil.mean(magnitude, state.mask))
        )
        return self.dt(state) * stencil.ratio(f, stencil.mean(f, state.mask))

    def describe(self, state: State, steps: int) -> Splitting:
        dt, theta = (number(c, state, steps) for c in (self.dt, self.theta))
        time = Alternating(dt, theta, number_or_map(self.chi, state, steps))
        return self._describe_with(time, state, steps)


def _examples() -> list[SplittingStep]:
    """Steps that between them take every path of a kernel."""
    return [
        AlternatingDirections(Equation(CCAD(1.8), Equalizer(speckle=True), EdgeAdaptive())),
        AdditiveSplitting(Equation(CCAD(), None, Residual())),
        NonflatAlternatingDirections(Equation(ABO(alpha=1.8), None, GradientNorm())),
    ]
