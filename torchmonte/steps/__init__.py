"""Time steps. Each maps a `State` to the next."""

from importlib import import_module
from typing import Any

from .base import Step
from .explicit import FlatExplicit, NonflatExplicit
from .hyperbolic import Leapfrog
from .implicit import AdditiveSplitting, AlternatingDirections, NonflatAlternatingDirections

__all__ = [
    "AdditiveSplitting",
    "AlternatingDirections",
    "FlatExplicit",
    "Leapfrog",
    "LearnedMean",
    "NonflatAlternatingDirections",
    "NonflatExplicit",
    "Step",
]


def __getattr__(name: str) -> Any:
    if name == "LearnedMean":  # it lives with its network, and keeps its released name here
        return import_module("..learned", __name__).LearnedMean
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
