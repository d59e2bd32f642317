"""How the parts of a scheme describe themselves to a kernel, and what a kernel hands back."""

import itertools
from collections.abc import Sequence
from enum import Enum, IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

#: A fixed value, or a vector with the value of each of the coming steps.
Number = float | Tensor
#: The neighbours of a weighted mean, as steps to another slice, down and across.
Stencil = tuple[tuple[int, int, int], ...]
#: A pixel and its eight neighbours.
IN_PLANE: Stencil = tuple((0, y, x) for y, x in itertools.product((-1, 0, 1), repeat=2))
#: The channels of a learned run that share their weights, and their dilation in each step.
Groups = Sequence[tuple[slice, Sequence[int]]]


class NoKernel(Exception):
    """No kernel computes this part. The message says what stands in the way."""


def table_of(numbers: Sequence[Number], steps: int, like: Tensor) -> Tensor:
    """The numbers, with a row for each step."""
    if like.is_cpu and not any(isinstance(number, Tensor) for number in numbers):
        return like.new_tensor([numbers] * steps)  # elsewhere, the copy would wait for the device
    fixed = [number for number in numbers if not isinstance(number, Tensor)]
    # On a GPU this is one launch for all, where each `new_full` would be one.
    filled = iter(torch._foreach_add([like.new_zeros(steps)] * len(fixed), fixed) if fixed else ())
    return torch.stack([n if isinstance(n, Tensor) else next(filled) for n in numbers], 1)


def heads_by_group(weights: Sequence[Tensor], groups: Groups) -> list[list[tuple[Tensor, Tensor]]]:
    """Each step's matrix and bias, which come by turns, one group after the other."""
    heads = zip(weights[::2], weights[1::2], strict=True)
    return [list(itertools.islice(heads, len(dilations))) for _, dilations in groups]


class Scaled(NamedTuple):
    """A number that may vary, as one that follows the noise does: `factor·values`."""

    factor: Number
    #: None for 1, or a row for each of the B·C channels, with one value or one for each pixel
    values: Tensor | None = None


class FaceLaw(IntEnum):
    """The weight of a face, from its `D²` and a scale K."""

    TOTAL_VARIATION = 0  #: `(D² + K²)^(−1/2)`
    RATIONAL = 1  #: `1/(1 + D²/K²)`
    EXPONENTIAL = 2  #: `exp(−D²/K²)`


class FaceOperator(NamedTuple):
    """An operator in which each face has a weight of its own."""

    law: FaceLaw
    scale: Scaled


class Operator(NamedTuple):
    """CCAD(q), times `(|∇u|² + ε²)^power` at the pixel."""

    q: Number
    eps: Number
    power: Number | None = None


class Equalization(NamedTuple):
    """END's modulator. With a `speckle_floor`, ψ is applied to values held above it."""

    chi: Scaled
    speckle_floor: float | None


class ConstantSpec(NamedTuple):
    """`R = lam`."""

    lam: Scaled


class GradientSpec(NamedTuple):
    """`R = lam·|∇u|`."""

    lam: Number


class ResidualSpec(NamedTuple):
    """`R = eta1·gain·|u0 − u|·|S u| + constant`, where the gain is `1/σ²`.

    An η₁ that varies is a further factor of the gain, and `eta1` is then 1.
    """

    eta1: Number
    constant: Number
    #: a row for each of the B·C channels, with one value or one for each pixel
    gain: Tensor


class EdgeSpec(NamedTuple):
    """`R = R0` in the first step; after that, the last step's R plus `growth·G/max G`."""

    R0: Number
    growth: Number
    rounding: float  #: a max G below this share of rms(E) counts as 0


ConstraintSpec = ConstantSpec | GradientSpec | ResidualSpec | EdgeSpec


class EquationNumbers(NamedTuple):
    operator: Operator | FaceOperator
    modulation: Equalization | None
    constraint: ConstraintSpec | None


class Monte(NamedTuple):
    """The nonflat explicit step on CCAD and the residual constraint."""

    q: Number
    eps: Number
    eta1: Number
    constant: Number
    omega: Number


class Explicit(NamedTuple):
    """An explicit step on a face operator, with `R = lam`."""

    operator: FaceOperator
    lam: Scaled
    flat: bool
    pace: Number  #: the longest Δt of a flat step, or the ω of a nonflat one


class Wave(NamedTuple):
    """The leapfrog step. `order` is that of its nonlinear form, or 0 for the linear one."""

    order: int
    zero_border: bool
    numbers: tuple[Number, ...]  #: α, β, γ or f0, K, η and ξ


class Additive(NamedTuple):
    """An AOS step."""

    dt: Number


class Alternating(NamedTuple):
    """A θ-ADI step, which is nonflat unless χ is 0."""

    dt: Number
    theta: Number
    chi: Scaled = Scaled(0.0)


class Maps(NamedTuple):
    """What varies in a splitting step, as `Scaled.values`. A χ that varies has a factor of 1."""

    gain: Tensor | None
    chi: Tensor | None  #: END's
    time_chi: Tensor | None  #: nonflat ADI's


class Splitting(NamedTuple):
    operator: Operator
    modulation: Equalization | None
    constraint: ConstraintSpec | None
    time: Additive | Alternating

    def numbers(self, first: bool) -> dict[str, Number]:
        """All the numbers of the `first` step or of a later one, by the names of their terms."""
        operator, modulation, constraint, time = self
        numbers: dict[str, Number] = {"q": operator.q, "eps": operator.eps, "dt": time.dt}
        if operator.power is not None:
            numbers["power"] = operator.power
        if not isinstance(time, Additive):
            numbers |= {"theta": time.theta, "time_chi": time.chi.factor}
        if modulation is not None:
            chi, floor = modulation
            numbers |= {"chi": chi.factor, "speckle_floor": floor or 0.0}
        match constraint:
            case ConstantSpec(lam):
                numbers["constant"] = lam.factor
            case GradientSpec(lam):
                numbers["lam"] = lam
            case ResidualSpec(eta1, constant, _):
                numbers |= {"eta1": eta1, "constant": constant}
            case EdgeSpec(R0, growth, rounding):
                numbers |= {"constant": R0} if first else {"growth": growth, "rounding": rounding}
        return numbers

    def maps(self) -> Maps:
        _, modulation, constraint, time = self
        return Maps(
            constraint.gain if isinstance(constraint, ResidualSpec) else None,
            None if modulation is None else modulation.chi.values,
            None if isinstance(time, Additive) else time.chi.values,
        )


class Convolution(Enum):
    """A layer of the learned network, with what follows it."""

    STEM = "|conv(x)|, 3×3, on the 2×2 blocks of (N, C, H, W) planes"
    RESIDUAL = "x + relu(conv(x)), 3×3"
    ACROSS = "x + relu(conv(x)), for the middle one of three slices"
    HALVE = "2×2, with a stride of 2"
    DOUBLE = "1×1, enlarged and added to the finer level"


class Form(Enum):
    """A form of a scheme that not every kernel has. Its value is how a warning names it."""

    MASKED = "a mask"
    COUPLED = "coupled=True"


class Launch(NamedTuple):
    """What a scheme's kernel needs besides its images and numbers."""

    spacing: tuple[float, ...]
    #: Whether `u` is the run's own, so that the result may take its memory.
    overwrite: bool = False
    active: Tensor | None = None  #: (B,), the images to advance; the others stay as they are
    measure: bool = False  #: whether the caller needs `Outcome.change`
    #: True at the valid pixels, with the axes of `u`, against which it broadcasts
    mask: Tensor | None = None
    coupled: bool = False  #: whether `D²` is averaged over each image's channels

    def forms(self) -> set[Form]:
        wanted = {Form.MASKED: self.mask is not None, Form.COUPLED: self.coupled}
        return {form for form, is_wanted in wanted.items() if is_wanted}

    def undo_stopped(self, new: Tensor, old: Tensor) -> Tensor:
        """`new`, with the images that are not active as they were in `old`."""
        if self.active is None:
            return new
        return torch.where(self.active.reshape(-1, *(1,) * (old.ndim - 1)), new, old)


class Outcome(NamedTuple):
    u: Tensor
    change: Tensor | None = None  #: (B,), `max |u_new − u|` in the last step
    workspace: object = None  #: to be handed to the next step of the run
    time_steps: Tensor | None = None  #: the least Δt that each flat step took
