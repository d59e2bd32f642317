"""Noise: its models and its estimation."""

from .level import estimate_sigma

__all__ = ["estimate_sigma"]
