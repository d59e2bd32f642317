"""Constraints `R ≥ 0`, which pull the iterate back toward the noisy image."""

import torch
from torch import Tensor

from .. import stencil
from ..coefficient import NON_NEGATIVE, Coefficient
from ..part import Part
from ..state import State

# A `max G` this small beside rms(E) is 0 but for rounding, and must not be scaled up to 1.
ROUNDING = 1e-5


class Constraint(Part):
    """Maps a state and its `S u` to `R`."""

    def forward(self, state: State, Su: Tensor) -> Tensor | float:
        raise NotImplementedError


class Constant(Constraint):
    """`R = λ`, or `λ/σ` with `per_sigma`: TV's own constraint, and CCAD's constant β."""

    def __init__(self, lam: float, per_sigma: bool = False) -> None:
        super().__init__()
        self.lam = Coefficient("lam", lam, NON_NEGATIVE, -per_sigma)

    def forward(self, state: State, Su: Tensor) -> Tensor | float:
        return self.lam(state)


class GradientNorm(Constraint):
    """`R = λ·|∇u|`: ITV's own constraint."""

    def __init__(self, lam: float = 5.0) -> None:
        super().__init__()
        self.lam = Coefficient("lam", lam, NON_NEGATIVE)

    def forward(self, state: State, Su: Tensor) -> Tensor:
        return self.lam(state) * stencil.root(stencil.gradient_squared(state.u, state.spacing))


class Misfit(Constraint):
    """`R = β·|u0 − u|`: CCAD's own constraint."""

    def __init__(self, beta: float) -> None:
        super().__init__()
        self.beta = Coefficient("beta", beta, NON_NEGATIVE)

    def forward(self, state: State, Su: Tensor) -> Tensor:
        return self.beta(state) * (state.u0 - state.u).abs()


class LocalMisfit(Constraint):
    """`R = local mean of |u0 − u|/σ²`: Kim, *Image denoising via diffusion modulation*, (2.10)."""

    follows_sigma = True

    def forward(self, state: State, Su: Tensor) -> Tensor:
        return stencil.box_mean((state.u0 - state.u).abs()) / state.sigma.square()


class Residual(Constraint):
    """`R = (eta1/σ²)·|u0 − u|·|S u| + constant`; `windowed` averages each factor over 3×3 pixels.

    Kim and Kwon, *Explicit nonflat time evolution for PDE-based image restoration*, (13) and (14).
    The constant is ours.
    """

    follows_sigma = True

    def __init__(self, eta1: float = 0.4, constant: float = 0.0, windowed: bool = False) -> None:
        super().__init__()
        self.eta1 = Coefficient("eta1", eta1, NON_NEGATIVE)
        self.constant = Coefficient("constant", constant, NON_NEGATIVE)
        self.windowed = windowed

    def forward(self, state: State, Su: Tensor) -> Tensor:
        misfit, diffusion = (state.u0 - state.u).abs(), Su.abs()
        if self.windowed:
            misfit, diffusion = stencil.box_mean(misfit), stencil.box_mean(diffusion)
        return self.eta1(state) / state.sigma.square() * misfit * diffusion + self.constant(state)


class EdgeAdaptive(Constraint):
    """`R` starts at R0 and grows toward R1 where the residual `E = |u0 − u|` shows structure.

    From step n = 2, `R += (R1 − R0)·G/(2ⁿ⁻¹·max G)` with `G = max(0, smooth(E) − rms(E))`. Kim,
    *Image denoising via diffusion modulation*, appendix B; smoothing by one box mean is ours.
    """

    def __init__(self, R0: float = 0.4, R1: float = 4.0) -> None:
        super().__init__()
        self.R0 = Coefficient("R0", R0, NON_NEGATIVE)
        self.R1 = Coefficient("R1", R1, NON_NEGATIVE)

    def growth(self, state: State) -> Tensor | float:
        """The most that the coming step adds."""
        return (self.R1(state) - self.R0(state)) * 0.5**state.n

    def forward(self, state: State, Su: Tensor) -> Tensor | float:
        if state.n == 0:
            return self.R0(state)
        E = (state.u0 - state.u).abs()
        level = stencil.rms(E)
        G = torch.relu(stencil.box_mean(E) - level)
        peak = G.amax(stencil.axes(G), keepdim=True)
        edges = stencil.ratio(G * (peak > ROUNDING * level), peak)
        # Only bounds that differ from step to step can take the sum below 0.
        return torch.relu(state.R + self.growth(state) * edges)
