"""Barbu, *A linear diffusion-based image restoration approach*."""

from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import stencil
from ..core.checks import require_choice
from ..core.coefficient import POSITIVE, POSITIVE_FRACTION, Coefficient, number, reflect
from ..core.part import require_no_guide
from ..core.state import GUIDE, State
from ..kernels.schemes import Wave
from ..storage.registry import register
from . import fused
from .base import Progress, Request, Step, worst_excess

# The scheme is stable for γ ≤ α, or for f0 ≤ α² times this.
_F0_LIMITS = {"second-order": 1 / 2, "fourth-order": 1 / 16}
_ORDERS = {"linear": 0, "second-order": 2, "fourth-order": 4}


@register
class Leapfrog(Step):
    """One step of `α²·u_tt + β·u_t + L u + E·∇u = 0`, with `u⁻¹ = u⁰`.

    `L u` is `−(γ²/2)·Δu` (linear), `−f(Δu)·Δu` (second-order) or `Δ(f(Δu)·Δu)` (fourth-order), with
    `f(s) = f0/(1 + s²/K²)`; f0 defaults to 3/4 of its limit. `E = (exp(−η·ρ²), exp(−ξ·ρ²))`, where
    `ρ² = x² + y²` and pixels count from 1: the paper's line 0 is the border, and a pixel there
    would blow up. The scheme is two-dimensional with unit spacing: volumes go slice by slice. It
    can overshoot. With a guide, the `s²` in `f` is the mean of its channels' squared Laplacians.

    Args:
        alpha: α, up to 1: the inertia.
        beta: β, up to 1: the damping.
        gamma: γ, up to α: the strength of the smoothing in the linear form.
        eta: η, how fast the first component of the drift `E` fades from the corner.
        xi: ξ, the same for its second component.
        form: "linear", "second-order" or "fourth-order".
        f0: the strength of the smoothing in the two nonlinear forms.
        K: the curvature above which the nonlinear forms smooth less.
        border: "no-flux", or "zero" as in the paper, which darkens the frame.
    """

    def __init__(
        self,
        alpha: float = 0.8,
        beta: float = 0.5,
        gamma: float = 0.7,
        eta: float = 2.0,
        xi: float = 3.0,
        *,
        form: str = "linear",
        f0: float | None = None,
        K: float = 0.5,
        border: str = "no-flux",
    ) -> None:
        super().__init__()
        require_choice("form", form, ("linear", *_F0_LIMITS))
        require_choice("border", border, ("no-flux", "zero"))
        self.form, self.border = form, border
        self.alpha = Coefficient("alpha", alpha, POSITIVE_FRACTION)
        self.beta = Coefficient("beta", beta, POSITIVE_FRACTION)
        self.eta = Coefficient("eta", eta, POSITIVE)
        self.xi = Coefficient("xi", xi, POSITIVE)
        if form == "linear":
            if f0 is not None:
                raise ValueError("f0 belongs to the nonlinear forms; choose one, or set gamma")
            self.strength = Coefficient("gamma", gamma, POSITIVE_FRACTION)
        else:
            f0 = 0.75 * self._limit(alpha) if f0 is None else f0
            self.strength = Coefficient("f0", f0, POSITIVE)
            self.K = Coefficient("K", K, POSITIVE)
        self._check_stability()
        self.alpha.confine, self.strength.confine = self._confine_alpha, self._confine_strength

    @property
    def reads_guide(self) -> bool:  # type: ignore[override]
        return self.form != "linear"

    def configuration(self) -> dict[str, Any]:
        return {"form": self.form, "border": self.border}

    def _limit(self, alpha: Any) -> Any:
        return alpha if self.form == "linear" else alpha * alpha * _F0_LIMITS[self.form]

    def _confine_strength(self, strength: Tensor) -> Tensor:
        return reflect(strength, 0.0, self._limit(self.alpha.values(strength)))

    def _confine_alpha(self, alpha: Tensor) -> Tensor:
        if self.strength.raw is not None:
            return alpha
        fraction = self.strength.fixed / self._limit(1.0)
        least = fraction if self.form == "linear" else fraction**0.5
        return reflect(alpha, min(least, 1 - 1e-6), 1.0)

    def _is_set_by_call(self, state: State) -> bool:
        return any(state.given(c.name) is not None for c in (self.alpha, self.strength))

    def _stable_strength(self, state: State) -> Tensor | float:
        """γ or f0. Where a call's values cannot be checked, it is held to its limit."""
        strength = self.strength(state)
        if not self._is_set_by_call(state):
            self._check_stability()
            return strength
        alpha = state.u.new_zeros(()) + self.alpha(state)
        if self.form == "fourth-order" and alpha.ndim:  # a pixel's flux also moves its neighbours
            around = (
                own for axis in (-1, -2) for own in stencil.neighbours(alpha, axis, state.mask)
            )
            alpha = reduce(torch.minimum, around, alpha)
        limit = self._limit(alpha)
        if excess := worst_excess(strength, limit, state.mask):
            raise ValueError(
                f"{self.strength.name}={excess[0]:g} is above the stability limit, {excess[1]:.4g} "
                "for this alpha; lower it or raise alpha"
            )
        return torch.where(limit < strength, limit, strength)

    def _check_stability(self) -> None:
        """Learnable values are confined instead. Fixed ones may be assigned at any time."""
        alpha, strength = self.alpha.fixed, self.strength
        if self.alpha.raw is not None or strength.raw is not None:
            return
        if strength.fixed > self._limit(alpha) * (1 + 1e-12):
            raise ValueError(
                f"{strength.name}={strength.fixed:g} is above the stability limit, "
                f"{self._limit(alpha):.4g} for alpha={alpha:g}; lower it or raise alpha"
            )

    def _neighbours(self, u: Tensor, axis: int, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.border == "no-flux":
            return stencil.neighbours(u, axis, mask)
        around = stencil.sides(F.pad(u, (1, 1) if axis == -1 else (0, 0, 1, 1)), axis, gap=2)
        return stencil.outside_holes(u, around, axis, mask)

    def _laplacian(self, u: Tensor, mask: Tensor | None) -> Tensor:
        around = [*self._neighbours(u, -1, mask), *self._neighbours(u, -2, mask)]
        return stencil.total([neighbour - u for neighbour in around])

    def _diffusion(self, state: State) -> Tensor:
        """`−L u`."""
        laplacian, strength = self._laplacian(state.u, state.mask), self._stable_strength(state)
        if self.form == "linear":
            return strength**2 / 2 * laplacian
        if state.given(GUIDE) is None:
            curvature2 = (laplacian / self.K(state)).square()
        else:
            curvature2 = self._laplacian(*state.edges()).square().mean(1, keepdim=True)
            curvature2 = curvature2 / self.K(state) ** 2
        flux = strength / (1 + curvature2) * laplacian
        return flux if self.form == "second-order" else -self._laplacian(flux, state.mask)

    def _drift(self, state: State) -> Tensor:
        """`E·∇u`."""
        u = state.u
        y, x = (torch.arange(1, size + 1, dtype=u.dtype, device=u.device) for size in u.shape[-2:])
        distance2 = y[:, None].square() + x.square()
        terms = []
        for axis, decay in ((-1, self.eta), (-2, self.xi)):
            west, east = self._neighbours(u, axis, state.mask)
            terms.append(torch.exp(-decay(state) * distance2) * (east - west) / 2)
        return stencil.total(terms)

    def forward(self, state: State) -> State:
        u = state.u
        previous = u if state.n == 0 else state.carry
        inertia, beta = 2 * self.alpha(state) ** 2, self.beta(state)
        # (8), written as an increment so that constants stay exact.
        change = (inertia - beta) * (u - previous) + 2 * (
            self._diffusion(state) - self._drift(state)
        )
        return state.advanced(u + change / (inertia + beta), dt=1.0, carry=u)

    def describe(self, state: State, steps: int) -> Wave:
        require_no_guide(state)
        for ahead in range(steps if self._is_set_by_call(state) else 1):
            self._stable_strength(state.replaced(n=state.n + ahead))
        K = self.strength if self.form == "linear" else self.K  # the linear form reads none
        coefficients = self.alpha, self.beta, self.strength, K, self.eta, self.xi
        numbers = tuple(number(coefficient, state, steps) for coefficient in coefficients)
        return Wave(_ORDERS[self.form], self.border == "zero", numbers)

    def fused(self, state: State, request: Request) -> Progress | None:
        scheme, launch = self.describe(state, request.steps), self._launch(state, request)
        outcome = fused.run("leapfrog", scheme, state, request, launch)
        if outcome is None:
            return None
        return Progress(
            state.advanced(outcome.u, request.steps, carry=outcome.workspace), outcome.change
        )
