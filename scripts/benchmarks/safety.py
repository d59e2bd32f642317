"""A fit loses nothing, in any mode, on images that it never saw. No weights are kept."""

import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import torchmonte as tm
from torchmonte import files

from .fitting import unrolled
from .images import SIGMA, add_noise, load, score
from .measure import report

Pairs = list[tuple[Tensor, Tensor]]  # noisy and clean

SEEDS = 0, 1, 2
MODES = "clean", "pairs", "noisy pairs", "noisy alone"
SMALL = {"batch_size": 4, "patch_size": 64}
fast = tm.LearnedMONTE.pretrained


def noised(images: list[Tensor], sigma: float) -> Pairs:
    return [(add_noise(x, sigma, k), x) for k, x in enumerate(images)]


def true_gain(
    layer: tm.Denoiser, mode: str, train: Pairs, test: Pairs, sigma: float | None, **options: Any
) -> float:
    """The dB that `denoise` gains by the fit, on the test images against their references."""

    def scores() -> np.ndarray:
        return np.array([score(tm.denoise(y, sigma, layer), x) for y, x in test])

    noisy, clean = ([image[0] for image in side] for side in zip(*train, strict=True))
    if mode == "noisy pairs":  # the real sets have one exposure, so its noise is used elsewhere
        clean = [x + (y - x).roll((101, 67), (1, 2)) for y, x in zip(noisy, clean, strict=True)]
    sources = {"noisy": noisy} if mode != "clean" else {}
    sources |= {"clean": clean} if mode != "noisy alone" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.ResultWarning)
        before, wall, cpu = scores(), time.perf_counter(), time.process_time()
        history = tm.fit(layer, **sources, sigma=sigma, progress=False, **options)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        gains = scores() - before
    print(
        f"  {mode}, seed {options['seed']}: {before.mean():.2f} {gains.mean():+.2f} dB, worst "
        f"image {gains.min():+.2f}; fit says {history.gain:+.2f}, keeps iteration {history.kept} "
        f"of {len(history.loss)}; {wall:.0f} s, {cpu:.0f} s of CPU",
        flush=True,
    )
    return float(gains.mean())


def image_sets(data: Path) -> dict[str, Pairs]:
    photographs = [load(path, 1) for path in list(files.find_images(data / "train"))[:24]]
    shots = sorted((data / "real").glob("*_real.JPG"))
    frames = sorted((data / "microscopy" / "noisy").glob("*.png"))
    return {
        "photographs": noised(photographs, SIGMA),
        "cameras": [
            (load(p, 3), load(p.with_name(p.name.replace("_real", "_mean")), 3)) for p in shots
        ],
        "fluorescence": [
            (load(p, 1), load(p.parent.with_name("clean") / p.name, 1)) for p in frames
        ],
    }


def _thirds(pairs: Pairs, seed: int) -> tuple[Pairs, Pairs]:
    """Each seed fits on two thirds of a set, and is scored on the rest."""
    return [pair for k, pair in enumerate(pairs) if k % 3 != seed], pairs[seed::3]


def run(data: Path) -> None:
    sets = image_sets(data)
    for build, (name, real) in product((fast, unrolled), sets.items()):
        gains = []
        for mode, seed in product(MODES, SEEDS):
            # Clean images alone promise nothing about real noise, so Gaussian noise is scored.
            sigma = SIGMA if name == "photographs" or mode == "clean" else None
            split = _thirds(noised([x for _, x in real], SIGMA) if mode == "clean" else real, seed)
            gains.append(
                true_gain(build(), mode, *split, sigma, seed=seed, iterations=100, **SMALL)
            )
        what = "fast" if build is fast else "MONTE, eight steps"
        report(f"{what}, {name}, least change", min(gains), " dB", least=-0.1)

    split = _thirds(sets["photographs"], 1)
    gain = true_gain(fast(), "noisy alone", *split, SIGMA, seed=1, iterations=60)
    report("fast, photographs, with the usual batches", gain, " dB", least=-0.1)
    gains = []
    for seed in SEEDS:
        train, test = _thirds(sets["fluorescence"], seed)
        gains.append(true_gain(fast(), "pairs", train[::2], test, None, seed=seed, iterations=300))
    report("fast, longer fits on a few fluorescence pairs", min(gains), " dB", least=-0.1)
