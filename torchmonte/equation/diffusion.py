"""Diffusion operators `S`, as neighbour weights evaluated at the current iterate."""

from typing import Any

import torch
from torch import Tensor

from ..core import stencil
from ..core.coefficient import EXPONENT, POSITIVE, Coefficient, Range, number, scaled
from ..core.part import Part, no_kernel
from ..core.state import GUIDE, State
from ..core.stencil import Weights
from ..kernels.schemes import FaceLaw, FaceOperator, Operator
from ..storage.registry import register


class Diffusion(Part):
    """The weights of `S` along each axis. A subclass defines `weights`.

    With `coupled`, `D²` is averaged over the channels, so that they share their edges. With a
    guide, it is the guide's `D²`, always averaged over its channels.

    Args:
        coupled: let the channels share their edges.
    """

    reads_guide = True

    def __init__(self, coupled: bool = False) -> None:
        super().__init__()
        self.coupled = coupled

    def weights(self, west: Tensor, east: Tensor, state: State) -> tuple[Tensor, Tensor]:
        """`(s_W, s_E)`, non-negative, from `D²` on each pixel's two faces.

        Args:
            west: the squared slope towards the pixel before.
            east: that towards the pixel after.
            state: the iterate and its σ.
        """
        raise NotImplementedError

    def describe(self, state: State, steps: int) -> Operator | FaceOperator:
        no_kernel(self)

    def configuration(self) -> dict[str, Any]:
        return {"coupled": self.coupled}

    def shared(self, squares: Tensor) -> Tensor:
        return squares.mean(1, keepdim=True) if self.coupled else squares

    def _over_channels(self, squares: Tensor, state: State) -> Tensor:
        return self.shared(squares) if state.given(GUIDE) is None else squares.mean(1, keepdim=True)

    def forward(self, state: State) -> list[Weights]:
        directions, (source, mask) = [], state.edges()
        for axis in stencil.axes(state.u):
            faces = stencil.face_gradient_squared(source, axis, state.spacing, mask)
            faces = self._over_channels(faces, state)
            weights = Weights(axis, *self.weights(*stencil.sides(faces, axis), state))
            h = state.spacing[axis]
            directions.append(weights if h == 1 else weights.scaled(1 / (h * h)))
        return directions


@register
class CCAD(Diffusion):
    """`d = (D² + ε²)^(q/2)`, `s_W = 2·d_E/(d_W + d_E)`, `s_E = 2 − s_W`, for any q ≥ 0.

    Kim and Kwon, *Explicit nonflat time evolution for PDE-based image restoration*, (9)–(12).

    Args:
        q: how strongly edges are kept. 0 is plain blurring, 1 is total variation, and above 1 edges
            are sharpened.
        eps: ε, the slope below which an edge no longer counts as one, for images in [0, 1].
        coupled: let the channels share their edges.
    """

    def __init__(self, q: float = 1.0, eps: float = 0.01, coupled: bool = False) -> None:
        super().__init__(coupled)
        self.q = Coefficient("q", q, EXPONENT)
        self.eps = Coefficient("eps", eps, POSITIVE)

    def exponent(self, state: State) -> Tensor | float:
        return self.q(state)

    def weights(self, west: Tensor, east: Tensor, state: State) -> tuple[Tensor, Tensor]:
        eps2 = self.eps(state) ** 2
        # The same ratio, in a form that no q can overflow.
        s_west = 2 * torch.sigmoid(self.exponent(state) / 2 * ((east + eps2) / (west + eps2)).log())
        return s_west, 2 - s_west

    def describe(self, state: State, steps: int) -> Operator:
        return Operator(number(self.q, state, steps), number(self.eps, state, steps))


@register
class ITV(CCAD):
    """Improved total variation: CCAD with q = 1.

    Args:
        eps: ε, the slope below which an edge no longer counts as one, for images in [0, 1].
        coupled: let the channels share their edges.
    """

    def __init__(self, eps: float = 0.01, coupled: bool = False) -> None:
        super().__init__(1.0, eps, coupled)


@register
class Heat(Diffusion):
    """The negative Laplacian: every weight is 1."""

    reads_guide = False

    def __init__(self) -> None:
        super().__init__()

    def weights(self, west: Tensor, east: Tensor, state: State) -> tuple[Tensor, Tensor]:
        return torch.ones_like(west), torch.ones_like(east)

    def describe(self, state: State, steps: int) -> Operator:
        return Operator(q=0.0, eps=1.0)

    def configuration(self) -> dict[str, Any]:
        return {}


@register
class ABO(CCAD):
    """CCAD with q = 1 + ω, times `(|∇u|² + ε²)^((α − 1 − ω)/2)` at the pixel.

    Reconstructed from the prose of Cha and Kim, *The method of nonflat time evolution (MONTE) in
    PDE-based image restoration*, (3d).

    Args:
        alpha: α, the power of the slope in the energy. 1 is total variation, and 2 is plain
            blurring.
        omega: ω, how much more edges are kept than with q = 1.
        eps: ε, the slope below which an edge no longer counts as one, for images in [0, 1].
        coupled: let the channels share their edges.
    """

    reads_guide = True

    def __init__(
        self, alpha: float = 1.5, omega: float = 0.5, eps: float = 0.05, coupled: bool = False
    ) -> None:
        super().__init__(1.0, eps, coupled)
        del self.q
        self.alpha = Coefficient("alpha", alpha, Range(0.0, 4.0, 0.5, 0.25))
        self.omega = Coefficient("omega", omega, Range(-1.0, 3.0, 0.5, 0.25))

    def exponent(self, state: State) -> Tensor | float:
        return 1 + self.omega(state)

    def forward(self, state: State) -> list[Weights]:
        source, mask = state.edges()
        squares = self._over_channels(stencil.gradient_squared(source, state.spacing, mask), state)
        power = (self.alpha(state) - self.exponent(state)) / 2
        factor = (squares + self.eps(state) ** 2) ** power
        return [weights.scaled(factor) for weights in super().forward(state)]

    def describe(self, state: State, steps: int) -> Operator:
        alpha, omega, eps = (number(c, state, steps) for c in (self.alpha, self.omega, self.eps))
        return Operator(1 + omega, eps, power=(alpha - 1 - omega) / 2)


@register
class TotalVariation(Diffusion):
    """`s = (D² + ε²)^(−1/2)`. Without `eps`, ε follows σ.

    Rudin, Osher and Fatemi, *Nonlinear total variation based noise removal algorithms*.

    Args:
        eps: ε, the slope below which an edge no longer counts as one, for images in [0, 1]. By
            default 0.1·σ.
        coupled: let the channels share their edges.
    """

    def __init__(self, eps: float | None = None, coupled: bool = False) -> None:
        super().__init__(coupled)
        self.eps = Coefficient("eps", 0.1 if eps is None else eps, POSITIVE, int(eps is None))

    def weights(self, west: Tensor, east: Tensor, state: State) -> tuple[Tensor, Tensor]:
        eps2 = self.eps(state) ** 2
        return (west + eps2).rsqrt(), (east + eps2).rsqrt()

    def describe(self, state: State, steps: int) -> FaceOperator:
        return FaceOperator(FaceLaw.TOTAL_VARIATION, scaled(self.eps, state, steps))


@register
class EdgeStopping(Diffusion):
    """`s = 1/(1 + D²/K²)`, or `exp(−D²/K²)`. Without `K`, it follows σ.

    Perona and Malik, *Scale-space and edge detection using anisotropic diffusion*.

    Args:
        K: the slope above which an edge is kept. By default it is 0.8·σ, or 1.6·σ if `exponential`,
            and the attribute then holds that factor.
        exponential: take the exponential form, which keeps strong edges better.
        coupled: let the channels share their edges.
    """

    def __init__(
        self, K: float | None = None, exponential: bool = False, coupled: bool = False
    ) -> None:
        super().__init__(coupled)
        self.exponential = exponential
        default = 1.6 if exponential else 0.8
        self.K = Coefficient("K", default if K is None else K, POSITIVE, int(K is None))

    def weights(self, west: Tensor, east: Tensor, state: State) -> tuple[Tensor, Tensor]:
        K2 = self.K(state) ** 2
        if self.exponential:
            return torch.exp(-west / K2), torch.exp(-east / K2)
        return K2 / (K2 + west), K2 / (K2 + east)

    def describe(self, state: State, steps: int) -> FaceOperator:
        law = FaceLaw.EXPONENTIAL if self.exponential else FaceLaw.RATIONAL
        return FaceOperator(law, scaled(self.K, state, steps))

    def configuration(self) -> dict[str, Any]:
        return {"exponential": self.exponential, "coupled": self.coupled}
