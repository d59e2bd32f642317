"""Noise: models of its kinds, and its estimation."""

from .estimator import estimate_noise, estimate_sigma
from .models import Gaussian, NoiseModel, PoissonGaussian, Rician, Speckle

__all__ = [
    "Gaussian",
    "NoiseModel",
    "PoissonGaussian",
    "Rician",
    "Speckle",
    "estimate_noise",
    "estimate_sigma",
]
