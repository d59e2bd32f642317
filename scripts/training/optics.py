"""What a fluorescence microscope shows: grainy dye, through a lens that passes no sharp edge."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from . import scenes
from .scenes import blur, log_uniform, normal, waves


def fluorescence(rng: Generator, texture: NDArray) -> NDArray:
    """A positive scene whose bright parts are near 1. Dye follows `texture`, or forms filaments."""
    size = texture.shape
    if rng.random() < 0.5:
        dye = (texture - texture.min() + 1e-3) ** np.float32(rng.uniform(1, 3))
    else:
        dye = scenes.filaments(rng, size) + 1e-4
    dye = dye * np.exp(rng.uniform(0, 1.3) * normal(rng, size))
    dye *= np.exp(rng.uniform(0, 1) * waves(rng, size, rng.uniform(15, 60)))
    core = blur(dye, log_uniform(rng, 1, 2.8))
    # Light from other planes comes as a halo and an even haze.
    scene = core + rng.uniform(0, 2) * blur(core, rng.uniform(2, 5))
    scene = scene / scene.mean() + log_uniform(rng, 0.03, 5)
    return (scene / max(np.quantile(scene[::2, ::2], 0.97), scene.max() / 3)).astype(np.float32)
