"""Simulated recordings with the σ map that torchmonte estimates for them, kept in a file."""

from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from tqdm import trange

import torchmonte as tm
from torchmonte.storage.atomic import atomic_write

from . import instruments, scenes
from .instruments import Shot
from .scenes import Sources, blur, log_uniform, normal

SIDE = 192
_SHAPE = 1, SIDE, SIDE
#: How many pictures are simulated, by their channels.
COUNTS = {1: 5000, 3: 2000}


def _microscope(rng: Generator, sources: Sources) -> Shot:
    """Photon and read noise on a specimen, often so faint that little of it shows."""
    clean = scenes.specimen(rng, _SHAPE[1:])
    if rng.random() < 0.35:  # tissue is less tidy than drawn shapes
        tissue = scenes.photograph(rng, sources, _SHAPE[1:], log_uniform(rng, 0.3, 2)).mean(2)
        tissue = blur(tissue.clip(0) ** np.float32(rng.uniform(1, 3)), log_uniform(rng, 0.7, 3))
        clean = tissue * clean ** np.float32(rng.uniform(0, 0.7))
    gain = np.quantile(clean[::3, ::3], 0.99) / log_uniform(rng, 2, 300) + 1e-6
    read = gain * log_uniform(rng, 0.1, 6)
    noisy = gain * rng.poisson(clean / gain) + read * normal(rng, clean.shape)
    return Shot(clean[None], noisy[None], np.sqrt(gain * clean + read**2)[None], 1e-6)


def _sparse_counts(rng: Generator, sources: Sources) -> Shot:
    """So few photons that most pixels have none. Those that came are all the signal there is."""
    if rng.random() < 0.5:
        scene = scenes.specimen(rng, _SHAPE[1:])
    else:
        scene = scenes.photograph(rng, sources, _SHAPE[1:], log_uniform(rng, 0.3, 2)).mean(2)
    scene = scene.clip(0) + np.float32(log_uniform(rng, 0.003, 0.5))
    clean = scene * np.float32(log_uniform(rng, 0.02, 2) / scene.mean())
    return Shot(clean[None], rng.poisson(clean)[None], np.sqrt(clean)[None], 1e-6)


def _grey(rng: Generator, sources: Sources) -> Shot:
    kind = rng.random()
    if kind > 0.92:
        return _sparse_counts(rng, sources)
    return _microscope(rng, sources) if kind < 0.3 else instruments.simulate(rng, sources, _SHAPE)


def _colour(rng: Generator, sources: Sources) -> Shot:
    """A shot whose three planes are red, green and blue."""
    kind, size = rng.random(), _SHAPE[1:]
    if kind < 0.55:
        return instruments.camera_frame(rng, sources, size)
    clean = scenes.photograph(rng, sources, size, log_uniform(rng, 0.3, 1.5)).clip(0, 1)
    if kind < 0.75:  # photons, perhaps behind a tone curve
        power, gain = np.float32(rng.choice([1, 2.2])), 1 / log_uniform(rng, 3, 1000)
        light = clean**power
        counts = rng.poisson(light / gain) + rng.uniform(0, 2) * normal(rng, clean.shape)
        noisy = (gain * counts).clip(0) ** (1 / power)
        sigma = np.sqrt(blur(((noisy - clean) ** 2).astype(np.float32), 4))
    else:
        level = log_uniform(rng, 3, 30) / 255 if kind < 0.9 else 0.0
        noisy, sigma = clean + level * normal(rng, clean.shape), np.full_like(clean, level)
        noisy = instruments.jpeg(rng, noisy, rng.uniform(50, 98) if level else rng.uniform(88, 100))
        clean = clean if level else noisy
    return Shot(*(a.transpose(2, 0, 1) for a in (clean, noisy, sigma)), 2 / 255)


def _record(rng: Generator, sources: Sources, channels: int) -> NDArray:
    """The clean planes, the noisy ones, the estimated σ, and the true one, which may be NaN."""
    while True:
        shot = (_grey if channels == 1 else _colour)(rng, sources)
        noisy = np.array(shot.noisy, np.float32)
        estimate = tm.estimate_noise(torch.from_numpy(noisy)[None])[0].numpy()
        if estimate.min() > 0:
            break
    told, true = (np.sqrt(np.mean(s**2, 0, keepdims=True)) for s in (estimate, shot.sigma))
    clean = shot.clean.clip(noisy.min(), noisy.max())  # no mean reaches what was clipped away
    return np.concatenate([clean, noisy, told, np.hypot(true, shot.floor)], dtype=np.float32)


def load_recordings(folder: Path, sources: Sources, channels: int) -> NDArray:
    """(count, 2·channels + 2, SIDE, SIDE). They are simulated if the folder lacks them."""
    path = folder / f"recordings-{channels}.npy"
    if not path.exists():
        with atomic_write(path) as temporary:
            shape = COUNTS[channels], 2 * channels + 2, SIDE, SIDE
            planes = np.lib.format.open_memmap(temporary, "w+", np.float32, shape)
            for k in trange(len(planes), desc="simulating", mininterval=10):
                planes[k] = _record(np.random.default_rng([channels, k]), sources, channels)
            planes.flush()
    return np.load(path, "r")
