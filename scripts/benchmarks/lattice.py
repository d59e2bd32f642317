"""What `fast` gains on unusual data, and how soon: eight pictures of a lattice at σ = 0.3."""

import time

import numpy as np
import torch
from torch import Tensor

from .measure import report
from .safety import MODES, SEEDS, SMALL, fast, noised, true_gain

ITERATIONS, SIGMA = 300, 0.3


def _hexagons(seed: int) -> Tensor:
    """A hexagonal lattice of period 9 that fills [0, 1], at a random offset."""
    y, x = np.indices((256, 256)) + np.random.default_rng(seed).uniform(0, 99, (2, 1, 1))
    angles = np.pi / 3 * np.arange(3)
    waves = sum(np.cos(2 * np.pi / 9 * (x * np.cos(a) + y * np.sin(a))) for a in angles)
    return torch.from_numpy((waves + 1.5) / 4.5).float()[None, None]


def run() -> None:
    pairs = noised([_hexagons(k) for k in range(12)], SIGMA)

    def fitted(mode: str, seed: int) -> tuple[float, float]:
        options, start = {"seed": seed, "iterations": ITERATIONS, **SMALL}, time.perf_counter()
        gain = true_gain(fast(), mode, pairs[:8], pairs[8:], SIGMA, **options)
        return gain, time.perf_counter() - start

    gains, seconds = zip(*(fitted("noisy alone", seed) for seed in SEEDS), strict=True)
    report("least gain from noisy images alone", min(gains), " dB", least=2)
    report("longest time", max(seconds), " s", most=120)
    for mode in MODES[:-1]:
        fitted(mode, 0)
