"""The diffusion operators, on vectors.

An operator turns a face's `D²`, plus its *floor*, into a *key*, which is kept so that each face is
computed once, and a pixel's keys into its weights. A new operator is a law in `face_weight`.
"""

from typing import NamedTuple

from ..schemes import FaceLaw
from .jit import inline, method
from .vector import LN2, Vector, exp2, log2, quick_sqrt, sqrt
from .wide import splat

key_of, floor_of = method("key"), method("floor")
#: Whether an operator is of its commonest kind; and such an operator, with that said in constants.
is_usual, as_usual = method("is_usual"), method("as_usual")


class Ccad(NamedTuple):
    q: float
    eps: float

    def floor(self) -> float:
        return self.eps * self.eps

    def key(self, squared: Vector) -> Vector:
        """`d = √(D² + ε²)` if q = 1, and `log₂(D² + ε²)` otherwise."""
        return quick_sqrt(squared) if self.q == 1 else log2(squared)

    def is_usual(self) -> bool:
        return self.q == 1

    def as_usual(self) -> "Ccad":
        return Ccad(1, self.eps)


@inline
def west_share(west: Vector, east: Vector, q: float) -> tuple[Vector, Vector]:
    """`d_E/(d_W + d_E)`, half of CCAD's `s_W`, as a fraction, from the keys of two faces."""
    if q == 1:
        return east, west + east
    return splat(west, 1), 1 + exp2((west - east) * (q / 2))


@inline
def face_weight(law: int, squared: Vector, scale2: Vector) -> Vector:
    if law == FaceLaw.TOTAL_VARIATION.value:
        return 1 / sqrt(squared + scale2)
    if law == FaceLaw.RATIONAL.value:
        return scale2 / (squared + scale2)
    return exp2(squared / (scale2 * -LN2)) - 2.0**-60  # 0 where `exp2` stops falling


class Faces(NamedTuple):
    """A `FaceOperator`. With an `even` scale, a face weighs the same for both of its pixels."""

    law: int
    even: bool
    scale2: float  #: K², if it is even

    def floor(self) -> float:
        return -0.0  # which the compiler knows not to add

    def key(self, squared: Vector) -> Vector:
        return face_weight(self.law, squared, self.scale2) if self.even else squared

    def is_usual(self) -> bool:
        return self.even

    def as_usual(self) -> "Faces":
        return Faces(self.law, True, self.scale2)


@inline
def weight_at_pixel(operator: Faces, key: Vector, scale2: Vector) -> Vector:
    return key if operator.even else face_weight(operator.law, key, scale2)
