"""What the volume model is trained on: solids with noise, and piles of unrelated slices."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from tqdm import trange

import torchmonte as tm
from torchmonte.storage.atomic import atomic_write

from . import solids
from .examples import (
    HOLED_SHARE,
    MISTOLD_SHARE,
    Example,
    Examples,
    aperture_of,
    batch_of,
    holes,
    recorded_example,
)
from .scenes import Sources, log_uniform, normal
from .solids import SIDE, blur, waves

#: How many clean volumes are generated, and how many noisy ones with an estimated σ.
SOLIDS, SCANS = 2000, 900
#: A batch is a count of volumes and their size. Long and wide ones show what borders hide.
BATCHES = (4, 12, 32, 32), (3, 16, 32, 32), (2, 24, 32, 32), (2, 12, 48, 48), (2, 6, 64, 64)
BATCHES += (1, 48, 32, 32), (1, 24, 48, 48), (1, 12, 64, 64), (3, 16, 32, 32)
UNRELATED_SHARE, SCAN_SHARE, POINT_SHARE = 0.21, 0.22, 0.03


def _solid(rng: Generator, sources: Sources) -> NDArray:
    shares = solids.SHARES if sources.volumes else solids.SHARES | {solids.anatomy: 0}
    odds = np.array(list(shares.values()))
    maker = list(shares)[rng.choice(len(odds), p=odds / odds.sum())]
    scene = maker(rng, sources)
    is_turned = maker not in solids.DIRECTED or rng.random() < 0.2
    return scene.transpose(rng.permutation(3)) if is_turned else scene


def _grain(rng: Generator) -> NDArray:
    """Noise of unit variance: white, or correlated as by resampling or reconstruction."""
    noise, kind = normal(rng, 3 * [SIDE]), rng.random()
    if kind < 0.6:
        return noise
    if kind < 0.64:  # repeated slices
        return noise.repeat(rng.choice([2, 3, SIDE]), 0)[:SIDE]
    across, within = rng.uniform(0.35, 1.4, 2) * [rng.random() < 0.7, rng.random() < 0.7]
    noise = blur(noise, (across, within, within * rng.uniform(0.7, 1)))
    return noise / noise.std()


def _scan(rng: Generator, clean: NDArray) -> NDArray:
    """The clean volume, the noisy one, the estimated σ and the true one."""
    clean, law = clean.clip(0) + np.float32(1e-3), rng.random()
    level = log_uniform(rng, 0.015, 0.3) * np.exp(rng.choice([0, 0, 0.3]) * waves(rng, 60))
    if law < 0.3:
        noisy, sigma = clean + level * _grain(rng), level
    elif law < 0.5:  # a magnitude, as in MRI
        grain = _grain(rng)
        noisy, snr2 = (
            np.hypot(clean + level * grain, level * grain[::-1, ::-1]),
            (clean / level) ** 2,
        )
        clean = np.sqrt(clean**2 + level**2 * (1 + 0.571 * np.exp(-snr2 / 3)))
        sigma = level * np.sqrt(1 - 0.571 / (1 + snr2 / 3.5) ** 1.6)
    elif law < 0.92:
        clean = clean ** np.float32(rng.choice([1, 1, 2, 3]))
        is_sparse = rng.random() < 0.25
        gain = clean.mean() / log_uniform(rng, *((0.02, 1) if is_sparse else (1, 200)))
        read = 0 if is_sparse else gain * log_uniform(rng, 0.1, 5)
        noisy = gain * rng.poisson(clean / gain) + read * _grain(rng)
        sigma = np.sqrt(gain * clean + read**2)
    else:
        looks = rng.choice([1, 2, 4, 10])
        noisy, sigma = clean * rng.gamma(looks, 1 / looks, clean.shape), clean / looks**0.5
    told = tm.estimate_noise(torch.from_numpy(noisy.astype(np.float32))[None, None])[0, 0].numpy()
    planes = np.stack([clean, noisy, told if told.min() > 0 else sigma, sigma])
    return planes / np.sqrt(np.mean(sigma**2))


def _stored(path: Path, count: int, make: Any) -> NDArray:
    if not path.exists():
        with atomic_write(path) as temporary, temporary.open("wb") as file:
            made = [make(k).astype(np.float16) for k in trange(count, mininterval=10)]
            np.save(file, np.stack(made))
    return np.load(path, "r")


def _cut(rng: Generator, planes: NDArray, size: tuple[int, ...], gap: int) -> NDArray:
    """A block of (..., D, H, W) planes, with every `gap`-th slice, mirrored at random."""
    lengths = size[0] * gap, *size[1:]
    starts = (rng.integers(SIDE - length + 1) for length in lengths)
    block = planes[(..., *(slice(a, a + n) for a, n in zip(starts, lengths, strict=True)))]
    block = np.flip(block.astype(np.float32), tuple(-1 - np.flatnonzero(rng.integers(2, size=3))))
    return block.swapaxes(-1, -2) if rng.random() < 0.5 else block


class Stacks:
    def __init__(self, folder: Path, sources: Sources, slices: Examples) -> None:
        def solid(k: int) -> NDArray:
            return _solid(np.random.default_rng([4, k]), sources)

        def scan(k: int) -> NDArray:
            return _scan(np.random.default_rng([5, k]), self.solids[k].astype(np.float32))

        self.slices, self.solids = slices, _stored(folder / "solids.npy", SOLIDS, solid)
        self.scans = _stored(folder / "scans.npy", SCANS, scan)

    def _with_white_noise(self, rng: Generator, size: tuple[int, ...], gap: int) -> Example:
        clean = _cut(rng, self.solids[rng.integers(len(self.solids))], size, gap)
        clean = clean.reshape(1, size[0], gap, *size[1:])
        clean = clean.mean(2) if rng.random() < 0.5 else clean[:, :, 0]
        level = (
            log_uniform(rng, 0.2, 1.5) if rng.random() < 0.06 else 0.01 + 0.25 * rng.random() ** 1.4
        )
        sigma = np.full(clean.shape, level, np.float32)
        told = sigma * np.float32(np.exp(rng.normal(0.02, 0.08) * (rng.random() < MISTOLD_SHARE)))
        clean = clean * rng.choice([1, 1, -1])
        weight = np.minimum(20 * sigma, 6) / sigma**2
        return Example(clean, clean + sigma * normal(rng, clean.shape), told, weight)

    def _points(self, rng: Generator, size: tuple[int, ...]) -> Example:
        width, density = log_uniform(rng, 0.7, 2), log_uniform(rng, 1e-4, 1e-3)
        beads = _cut(rng, solids.points(rng, density, rng.uniform(0, 1.5)), size, 1)
        beads = blur(beads, (width * rng.choice([0, 1, 2]), width, width))
        peak = log_uniform(rng, 4, 14) if rng.random() < 0.7 else log_uniform(rng, 14, 3000)
        sky = log_uniform(rng, 0.01, 300 if rng.random() < 0.25 else 2) * waves(rng, 40)
        beads = (peak * beads / (beads.max() + 1e-9))[None]
        clean, sigma = beads + _cut(rng, sky, size, 1), np.ones_like(beads)
        noisy = clean + normal(rng, clean.shape)
        return Example(clean, noisy, sigma, 2 * sigma, 20.0, 0.25, aperture_of(beads))

    def _example(self, rng: Generator, size: tuple[int, ...], gap: int) -> Example:
        kind = rng.random()
        if kind < POINT_SHARE:
            return self._points(rng, size)
        if kind < POINT_SHARE + SCAN_SHARE:
            scan = self.scans[rng.integers(len(self.scans))]
            return recorded_example(_cut(rng, scan, size, 1))
        return self._with_white_noise(rng, size, gap)

    def _unrelated(self, rng: Generator) -> tuple[Example, dict[str, Any]]:
        """The examples of the 2D models, piled up."""
        (batch, arguments), depth = self.slices.batch(rng, 12), int(rng.choice([1, 3, 6, 12, 12]))

        def piled(x: torch.Tensor) -> torch.Tensor:
            return x.reshape(-1, 1, depth, *x.shape[2:])

        # In σ, so that a slice's neighbours are unrelated, and not just beyond a wall.
        scale = batch.sigma.square().mean((1, 2, 3), keepdim=True).sqrt()
        base = batch.noisy.mean((1, 2, 3), keepdim=True) * (rng.random() < 0.5)
        planes = (batch.clean - base) / scale, (batch.noisy - base) / scale, batch.sigma / scale
        clean, noisy, sigma, weight, aperture = map(
            piled, (*planes, batch.weight * scale**2, batch.aperture * scale)
        )
        batch = batch._replace(
            clean=clean, noisy=noisy, sigma=sigma, weight=weight, aperture=aperture
        )
        return batch, {name: piled(mask) for name, mask in arguments.items()}

    def batch(self, rng: Generator) -> tuple[Example, dict[str, Any]]:
        """Examples as tensors, and their mask and spacing."""
        told = log_uniform(rng, 1, 20) if rng.random() < 0.15 else 1.0
        if rng.random() < UNRELATED_SHARE:
            batch, arguments = self._unrelated(rng)
            return batch, arguments | {"spacing": (told, 1, 1)}
        count, *size = BATCHES[rng.integers(len(BATCHES))]
        gap = 1 if rng.random() < 0.68 else min(int(log_uniform(rng, 2, 11)), SIDE // size[0])
        if gap > 1 and rng.random() < 0.7:  # otherwise the file does not say
            told = gap * log_uniform(rng, 0.8, 1.8)
        batch = batch_of([self._example(rng, tuple(size), gap) for _ in range(count)])
        if rng.random() >= HOLED_SHARE:
            return batch, {"spacing": (told, 1, 1)}
        valid = [holes(rng, (size[1], size[2])) for _ in range(rng.choice([1, size[0]]))]
        valid = np.array(valid) if rng.random() < 0.6 else _cut(rng, waves(rng, 30), size, 1) < 0.7
        mask = torch.from_numpy(np.ascontiguousarray(valid))[None, None]
        return batch._replace(weight=batch.weight * mask), {"mask": mask, "spacing": (told, 1, 1)}
