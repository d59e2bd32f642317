"""Modulators `F > 0`, from Kim, *Image denoising via diffusion modulation*."""

from typing import Any

from torch import Tensor

from ..core import stencil
from ..core.coefficient import BELOW_ONE, POSITIVE, Coefficient, number_or_map
from ..core.part import Part, no_kernel
from ..core.state import State
from ..kernels.schemes import Equalization
from ..storage.registry import register

# ψ is meant for positive intensities, and noise takes pixels below 0.
SPECKLE_FLOOR = 1e-3


class Modulator(Part):
    """Maps a state and its `S u` to the factor `F`."""

    def forward(self, state: State, Su: Tensor) -> Tensor:
        raise NotImplementedError

    def describe(self, state: State, steps: int) -> Equalization:
        no_kernel(self)


@register
class Equalizer(Modulator):
    """Equalized net diffusion, (3.4)–(3.12): `F = ψ/(1 − χ + χ·|S u|/rms(S u))`.

    ψ is 1, or with `speckle` it is `2u²/(u0 + u)`, for noise `u0 = u + √u·v` (2.3). χ = 0 leaves
    ψ alone.

    Args:
        chi: χ, from 0 to below 1. More evens out the smoothing between flat parts and edges.
        speckle: smooth bright parts more, as the speckle of ultrasound needs.
    """

    def __init__(self, chi: float = 0.9, speckle: bool = False) -> None:
        super().__init__()
        self.chi = Coefficient("chi", chi, BELOW_ONE)
        self.speckle = speckle

    def forward(self, state: State, Su: Tensor) -> Tensor:
        chi = self.chi(state)
        F = 1 / (1 - chi + chi * stencil.ratio(Su.abs(), stencil.rms(Su, state.mask)))
        if not self.speckle:
            return F
        u, u0 = state.u.clamp_min(SPECKLE_FLOOR), state.u0.clamp_min(SPECKLE_FLOOR)
        return F * 2 * u * u / (u0 + u)

    def describe(self, state: State, steps: int) -> Equalization:
        chi = number_or_map(self.chi, state, steps)
        return Equalization(chi, SPECKLE_FLOOR if self.speckle else None)

    def configuration(self) -> dict[str, Any]:
        return {"speckle": self.speckle}


@register
class LocalEqualizer(Modulator):
    """`F = 1/(local mean of |S u| + ε0)`. With `LocalMisfit` it makes the reformulation (2.10).

    Args:
        eps0: ε0, which keeps F finite in flat parts.
    """

    def __init__(self, eps0: float = 0.01) -> None:
        super().__init__()
        self.eps0 = Coefficient("eps0", eps0, POSITIVE)

    def forward(self, state: State, Su: Tensor) -> Tensor:
        return 1 / (stencil.box_mean(Su.abs(), state.mask) + self.eps0(state))
