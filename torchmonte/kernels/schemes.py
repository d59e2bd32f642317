"""How the parts of a scheme describe themselves to a kernel, and what a kernel hands back."""

from typing import NamedTuple

import torch
from torch import Tensor

#: A fixed value, or a vector with the value of each of the coming steps.
Number = float | Tensor


class NoKernel(Exception):
    """No kernel computes this part. The message says what stands in the way."""


class Operator(NamedTuple):
    """CCAD(q), times `(|∇u|² + ε²)^power` at the pixel."""

    q: Number
    eps: Number
    power: Number | None = None


class Equalization(NamedTuple):
    """END's modulator. With a `speckle_floor`, ψ is applied to values held above it."""

    chi: Number
    speckle_floor: float | None


class ConstantPull(NamedTuple):
    """`R = lam`."""

    lam: Number


class GradientPull(NamedTuple):
    """`R = lam·|∇u|`."""

    lam: Number


class ResidualPull(NamedTuple):
    """`R = eta1·gain·|u0 − u|·|S u| + constant`, where the gain is `1/σ²`."""

    eta1: Number
    constant: Number
    #: a row for each of the B·C channels, with one value or one for each pixel
    gain: Tensor


class EdgePull(NamedTuple):
    """`R = R0` in the first step; after that, the last step's R plus `growth·G/max G`."""

    R0: Number
    growth: Number
    rounding: float  #: a max G below this share of rms(E) counts as 0


Pull = ConstantPull | GradientPull | ResidualPull | EdgePull


class EquationNumbers(NamedTuple):
    operator: Operator
    modulation: Equalization | None
    pull: Pull | None


class Monte(NamedTuple):
    """The nonflat explicit step on CCAD and the residual constraint."""

    q: Number
    eps: Number
    eta1: Number
    constant: Number
    omega: Number

    def table(self, steps: int, like: Tensor) -> Tensor:
        """These numbers, with a row for each step."""
        if like.is_cpu and not any(isinstance(number, Tensor) for number in self):
            return like.new_tensor([self] * steps)  # elsewhere, the copy would wait for the device
        columns = [n if isinstance(n, Tensor) else like.new_full((steps,), n) for n in self]
        return torch.stack(columns, 1)


class Additive(NamedTuple):
    """An AOS step."""

    dt: Number


class Alternating(NamedTuple):
    """A θ-ADI step, which is nonflat unless χ is 0."""

    dt: Number
    theta: Number
    chi: Number = 0.0


class Splitting(NamedTuple):
    equation: EquationNumbers
    time: Additive | Alternating


class Launch(NamedTuple):
    """What a scheme's kernel needs besides its images and numbers."""

    spacing: tuple[float, ...]
    #: Whether `u` is the run's own, so that the result may take its memory.
    overwrite: bool = False
    active: Tensor | None = None  #: (B,), the images to advance; the others stay as they are
    measure: bool = False  #: whether the caller needs `Outcome.change`


class Outcome(NamedTuple):
    u: Tensor
    change: Tensor | None = None  #: (B,), `max |u_new − u|` in the last step
    workspace: object = None  #: to be handed to the next step of the run
