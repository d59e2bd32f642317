"""Scoring methods on clean images."""

from .comparison import NOISY, Evaluation, Noise, evaluate
from .metrics import psnr, ssim

__all__ = ["NOISY", "Evaluation", "Noise", "evaluate", "psnr", "ssim"]
