"""Constraints `R ≥ 0`, which pull the iterate back toward the noisy image."""

from typing import Any

import torch
from torch import Tensor

from ..core import stencil
from ..core.coefficient import NON_NEGATIVE, Coefficient, number, number_or_map, scaled
from ..core.part import Part, no_kernel
from ..core.state import State
from ..kernels.schemes import (
    ConstantSpec,
    ConstraintSpec,
    EdgeSpec,
    GradientSpec,
    NoKernel,
    ResidualSpec,
)
from ..storage.registry import register

# A `max G` this small beside rms(E) is 0 but for rounding, and must not be scaled up to 1.
ROUNDING = 1e-5


class Constraint(Part):
    """Maps a state and its `S u` to `R`."""

    def forward(self, state: State, Su: Tensor) -> Tensor | float:
        raise NotImplementedError

    def describe(self, state: State, steps: int) -> ConstraintSpec:
        no_kernel(self)


@register
class Constant(Constraint):
    """`R = λ`, or `λ/σ` with `per_sigma`: TV's own constraint, and CCAD's constant β.

    Args:
        lam: λ, the pull back to the noisy image. More smooths less.
        per_sigma: divide λ by σ.
    """

    def __init__(self, lam: float, per_sigma: bool = False) -> None:
        super().__init__()
        self.lam = Coefficient("lam", lam, NON_NEGATIVE, -per_sigma)

    def forward(self, state: State, Su: Tensor) -> Tensor | float:
        return self.lam(state)

    def describe(self, state: State, steps: int) -> ConstantSpec:
        return ConstantSpec(scaled(self.lam, state, steps))

    def configuration(self) -> dict[str, Any]:
        return {"lam": self.lam.fixed}


@register
class GradientNorm(Constraint):
    """`R = λ·|∇u|`: ITV's own constraint.

    Args:
        lam: λ, the pull back to the noisy image. More smooths less.
    """

    def __init__(self, lam: float = 5.0) -> None:
        super().__init__()
        self.lam = Coefficient("lam", lam, NON_NEGATIVE)

    def forward(self, state: State, Su: Tensor) -> Tensor:
        squares = stencil.gradient_squared(state.u, state.spacing, state.mask)
        return self.lam(state) * stencil.root(squares)

    def describe(self, state: State, steps: int) -> GradientSpec:
        return GradientSpec(number(self.lam, state, steps))


@register
class Misfit(Constraint):
    """`R = β·|u0 − u|`: CCAD's own constraint.

    Args:
        beta: β, the strength of the pull.
    """

    def __init__(self, beta: float) -> None:
        super().__init__()
        self.beta = Coefficient("beta", beta, NON_NEGATIVE)

    def forward(self, state: State, Su: Tensor) -> Tensor:
        return self.beta(state) * (state.u0 - state.u).abs()

    def configuration(self) -> dict[str, Any]:
        return {"beta": self.beta.fixed}


@register
class LocalMisfit(Constraint):
    """`R = local mean of |u0 − u|/σ²`: Kim, *Image denoising via diffusion modulation*, (2.10)."""

    reads_sigma = True

    def forward(self, state: State, Su: Tensor) -> Tensor:
        return stencil.box_mean((state.u0 - state.u).abs(), state.mask) / state.sigma.square()


@register
class Residual(Constraint):
    """`R = (eta1/σ²)·|u0 − u|·|S u| + constant`; `windowed` averages each factor over 3×3 pixels.

    Kim and Kwon, *Explicit nonflat time evolution for PDE-based image restoration*, (13) and (14).
    The constant is ours.

    Args:
        eta1: how hard a pixel is pulled back to its noisy value. More keeps more detail, and more
            noise.
        constant: a pull back to the noisy image that is the same everywhere.
        windowed: average the factors of the pull over 3×3 pixels.
    """

    reads_sigma = True

    def __init__(self, eta1: float = 0.4, constant: float = 0.0, windowed: bool = False) -> None:
        super().__init__()
        self.eta1 = Coefficient("eta1", eta1, NON_NEGATIVE)
        self.constant = Coefficient("constant", constant, NON_NEGATIVE)
        self.windowed = windowed

    def forward(self, state: State, Su: Tensor) -> Tensor:
        misfit, diffusion = (state.u0 - state.u).abs(), Su.abs()
        if self.windowed:
            misfit, diffusion = (stencil.box_mean(u, state.mask) for u in (misfit, diffusion))
        return self.eta1(state) / state.sigma.square() * misfit * diffusion + self.constant(state)

    def describe(self, state: State, steps: int) -> ResidualSpec:
        if self.windowed:
            raise NoKernel("windowed=True")
        eta1, values = number_or_map(self.eta1, state, steps)
        constant = number(self.constant, state, steps)
        gain = stencil.as_rows(state.sigma.pow(-2), state.u)
        return ResidualSpec(eta1, constant, gain if values is None else gain * values)

    def configuration(self) -> dict[str, Any]:
        return {"windowed": self.windowed}


@register
class EdgeAdaptive(Constraint):
    """`R` starts at R0 and grows toward R1 where the residual `E = |u0 − u|` shows structure.

    From step n = 2, `R += (R1 − R0)·G/(2ⁿ⁻¹·max G)` with `G = max(0, smooth(E) − rms(E))`. Kim,
    *Image denoising via diffusion modulation*, appendix B; smoothing by one box mean is ours.

    Args:
        R0: the pull back to the noisy image in flat parts.
        R1: the most that the pull grows to, where structure was lost.
    """

    def __init__(self, R0: float = 0.4, R1: float = 4.0) -> None:
        super().__init__()
        self.R0 = Coefficient("R0", R0, NON_NEGATIVE)
        self.R1 = Coefficient("R1", R1, NON_NEGATIVE)

    def growth(self, state: State) -> Tensor | float:
        """The most that the coming step adds.

        Args:
            state: the iterate and its σ.
        """
        return (self.R1(state) - self.R0(state)) * 0.5**state.n

    def forward(self, state: State, Su: Tensor) -> Tensor | float:
        if state.n == 0:
            return self.R0(state)
        E = (state.u0 - state.u).abs()
        level = stencil.rms(E, state.mask)
        G = torch.relu(stencil.box_mean(E, state.mask) - level)
        peak = G.amax(stencil.axes(G), keepdim=True)
        edges = stencil.ratio(G * (peak > ROUNDING * level), peak)
        # Only bounds that differ from step to step can take the sum below 0.
        return torch.relu(state.R + self.growth(state) * edges)

    def describe(self, state: State, steps: int) -> EdgeSpec:
        R0, R1 = number(self.R0, state, steps), number(self.R1, state, steps)
        return EdgeSpec(R0, (R1 - R0) * 0.5**state.n, ROUNDING)
