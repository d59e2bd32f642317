"""Fine regular patterns, which have as much energy between neighbours as noise has."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from .scenes import Size, blur, log_uniform, waves


def stripes(rng: Generator, size: Size, periods: tuple[float, float] = (2.5, 20)) -> NDArray:
    """Cloth, fences and brickwork: one or two gratings that bend gently, from −1 to 1."""
    y, x = np.indices(size, np.float32)
    angle, period = rng.uniform(0, math.pi), log_uniform(rng, *periods)
    angle = angle if rng.random() < 0.6 else rng.normal(0, 0.05)
    bend, hardness, gratings = log_uniform(rng, 0.1, 12), log_uniform(rng, 0.3, 0.6 * period), []
    for heading in (angle, angle + rng.normal(math.pi / 2, 0.2))[: 1 + (rng.random() < 0.35)]:
        along = x * math.cos(heading) + y * math.sin(heading) + bend * waves(rng, size, 70)
        wave = np.sin(2 * math.pi / period * along) + rng.uniform(-0.7, 0.7)
        gratings.append(np.tanh(hardness * wave) / math.tanh(1.7 * hardness))
        period *= rng.uniform(1, 2)
    return np.min(gratings, 0).astype(np.float32)


def lattice(rng: Generator, size: Size) -> NDArray:
    """Fringes, or a square or hexagonal lattice, as of a crystal or a screen: from −1 to 1."""
    y, x = np.indices(size, np.float32)
    count, period = rng.choice([1, 1, 2, 3]), log_uniform(rng, 2.05, 16)
    angle = rng.uniform(0, math.pi) if rng.random() < 0.7 else rng.integers(4) * math.pi / 4
    bend = log_uniform(rng, 0.1, 30) * (rng.random() < 0.6)
    x, y = (axis + bend * waves(rng, size, 120) for axis in (x, y))
    along = (x * math.cos(a) + y * math.sin(a) for a in angle + math.pi * np.arange(count) / count)
    gratings = [np.sin(2 * math.pi / period * way + rng.uniform(0, 7)) for way in along]
    return np.mean(gratings, 0, np.float32)


def with_patterns(rng: Generator, scene: NDArray) -> NDArray:
    """A scene with one pattern all over it, or with patches of several."""
    size, everywhere = scene.shape, rng.random() < 0.4
    if rng.random() < 0.4:  # the pattern is the subject
        scene = 0.5 + np.float32(rng.random() ** 2) * (scene - scene.mean())
    pattern, strength = np.zeros(size, np.float32), log_uniform(rng, 0.04, 0.7)
    for _ in range(1 if everywhere else rng.integers(1, 7)):
        piece = stripes(rng, size, (2.2, 12)) if rng.random() < 0.5 else lattice(rng, size)
        piece = (piece - piece.mean()) * np.exp(rng.uniform(0, 0.5) * waves(rng, size, 60))
        inside = everywhere | (waves(rng, size, max(size) * rng.uniform(0.1, 0.6)) > 0.6)
        pattern += blur(inside.astype(np.float32), 0.6) * (piece - pattern)
    return (scene * (1 + strength * pattern)).clip(0).astype(np.float32)
