"""`∂u/∂t + F·S u = R·(u0 − u)`, put together from its three parts."""

from typing import Any, NamedTuple

from torch import Tensor

from ..core import stencil
from ..core.checks import require_kind
from ..core.part import Part, require_no_guide
from ..core.state import State
from ..core.stencil import Weights
from ..kernels.schemes import EquationNumbers
from ..storage.registry import register
from .constraints import Constraint
from .diffusion import Diffusion
from .modulators import Modulator


class Terms(NamedTuple):
    """The equation, linearised at one iterate."""

    S: list[Weights]  #: one entry for each direction
    Su: Tensor
    F: Tensor | float
    R: Tensor | float

    def rate(self, state: State) -> Tensor:
        """`r = R·(u0 − u) − F·S u`."""
        return self.R * (state.u0 - state.u) - self.F * self.Su

    def stiffness(self) -> Tensor:
        """`F·s_C + R`: one over the longest explicit step that keeps the maximum principle."""
        centre = stencil.total([weights.west + weights.east for weights in self.S])
        # Weights can underflow to 0 at a steep edge.
        return (self.F * centre + self.R).clamp_min(1e-12)


@register
class Equation(Part):
    """An operator `S`, a modulator `F` (1 if absent) and a constraint `R` (0 if absent).

    Args:
        diffusion: S, which decides how much neighbours mix.
        modulator: F, which speeds the smoothing up or slows it down at each pixel.
        constraint: R, which pulls the result back to the noisy image.
    """

    def __init__(
        self,
        diffusion: Diffusion,
        modulator: Modulator | None = None,
        constraint: Constraint | None = None,
    ) -> None:
        super().__init__()
        require_kind("diffusion", diffusion, Diffusion)
        if modulator is not None:
            require_kind("modulator", modulator, Modulator)
        if constraint is not None:
            require_kind("constraint", constraint, Constraint)
        self.diffusion, self.modulator, self.constraint = diffusion, modulator, constraint

    def forward(self, state: State) -> Terms:
        S = self.diffusion(state)
        Su = stencil.total([weights.apply(state.u, state.mask) for weights in S])
        F = 1.0 if self.modulator is None else self.modulator(state, Su)
        R = 0.0 if self.constraint is None else self.constraint(state, Su)
        return Terms(S, Su, F, R)

    def describe(self, state: State, steps: int) -> EquationNumbers:
        require_no_guide(state)
        return EquationNumbers(
            self.diffusion.describe(state, steps),
            None if self.modulator is None else self.modulator.describe(state, steps),
            None if self.constraint is None else self.constraint.describe(state, steps),
        )

    def configuration(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("diffusion", "modulator", "constraint")}
