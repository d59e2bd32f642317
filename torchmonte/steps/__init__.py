"""Time steps. Each maps a `State` to the next."""

from .base import Step
from .explicit import FlatExplicit, NonflatExplicit
from .hyperbolic import Leapfrog
from .implicit import AdditiveSplitting, AlternatingDirections, NonflatAlternatingDirections

__all__ = [
    "AdditiveSplitting",
    "AlternatingDirections",
    "FlatExplicit",
    "Leapfrog",
    "NonflatAlternatingDirections",
    "NonflatExplicit",
    "Step",
]
