"""Learned MONTE: a weighted mean whose weights a small network chooses."""

from .layer import PRETRAINED, LearnedMONTE
from .step import LearnedMean

__all__ = ["PRETRAINED", "LearnedMONTE", "LearnedMean"]
