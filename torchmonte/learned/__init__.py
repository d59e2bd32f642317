"""Learned MONTE: a weighted mean whose weights a small network chooses."""

from .layer import PRETRAINED, LearnedMONTE
from .step import LearnedMean
from .volume_layer import VolumeMONTE
from .volume_step import LearnedVolumeMean

__all__ = ["PRETRAINED", "LearnedMONTE", "LearnedMean", "LearnedVolumeMean", "VolumeMONTE"]
