"""The parts of `∂u/∂t + F·S u = R·(u0 − u)`: diffusion operators, modulators and constraints."""

from .constraints import (
    Constant,
    Constraint,
    EdgeAdaptive,
    GradientNorm,
    LocalMisfit,
    Misfit,
    Residual,
)
from .diffusion import ABO, CCAD, ITV, Diffusion, EdgeStopping, Heat, TotalVariation
from .model import Equation
from .modulators import Equalizer, LocalEqualizer, Modulator

__all__ = [
    "ABO",
    "CCAD",
    "ITV",
    "Constant",
    "Constraint",
    "Diffusion",
    "EdgeAdaptive",
    "EdgeStopping",
    "Equalizer",
    "Equation",
    "GradientNorm",
    "Heat",
    "LocalEqualizer",
    "LocalMisfit",
    "Misfit",
    "Modulator",
    "Residual",
    "TotalVariation",
]
