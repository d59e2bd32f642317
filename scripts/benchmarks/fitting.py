"""What fitting gains, that it loses nothing, and how soon it pays on a lattice."""

# For one part alone: cd scripts; python -m benchmarks.fitting {schemes,safety,lattice} [DATA]

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchmonte as tm
from torchmonte import files

from .images import SIGMA, add_noise, load, load_folder, mean_psnr, score
from .measure import report

Pairs = list[tuple[Tensor, Tensor]]  # noisy and clean

SEEDS = 0, 1, 2
MODES = "clean", "pairs", "noisy pairs", "noisy alone"
SHORT = {"iterations": 100, "batch_size": 4, "patch_size": 64, "progress": False}
LATTICE = {"iterations": 600, "batch_size": 4, "patch_size": 64, "progress": False}


def unrolled(steps: int = 8) -> tm.MONTE:
    return tm.MONTE(steps=steps, learnable=True, per_step=True)


def schemes(data: Path) -> None:
    """Fitted with the defaults on `train`, and reported on `bsd68`, at σ = 25."""
    train = [image[0] for image in load_folder(data / "train", 1)]
    test = load_folder(data / "bsd68", 1)

    def fitted(name: str, layer: tm.Denoiser, **sources: list) -> tuple[float, float]:
        before, start = mean_psnr(layer, test, SIGMA), time.perf_counter()
        tm.fit(layer, **sources, sigma=SIGMA, progress=False)
        seconds = time.perf_counter() - start
        print(f"  {name}: {before:.2f} dB before, {seconds:.0f} s, {layer}")
        return mean_psnr(layer, test, SIGMA), seconds

    report(
        "END, χ alone", fitted("END", tm.END(learnable=["chi"]), clean=train)[0], " dB", least=27
    )
    noisy = [add_noise(image, SIGMA, 1000 + k) for k, image in enumerate(train)]
    for steps in (8, 12):
        supervised, seconds = fitted("MONTE", unrolled(steps), clean=train)
        report(f"per-step MONTE, {steps} steps", supervised, " dB", least=27.5)
        report("its fitting time", seconds, " s", most=120)
        alone, _ = fitted("MONTE, noisy images alone", unrolled(steps), noisy=noisy)
        report(f"from noisy images, {alone:.2f} dB, behind by", supervised - alone, " dB", most=0.2)


def _noised(images: list[Tensor], sigma: float, seed: int = 0) -> Pairs:
    return [(add_noise(x, sigma, seed + k), x) for k, x in enumerate(images)]


def _true_gains(
    layer: tm.Denoiser, mode: str, train: Pairs, test: Pairs, sigma: float | None, **options: object
) -> np.ndarray:
    """For each image that `fit` never saw, the dB that `denoise` gains by the fit."""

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
        history = tm.fit(layer, **sources, sigma=sigma, **options)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        gains = scores() - before
    print(
        f"    {mode}, seed {options['seed']}: {before.mean():.2f} {gains.mean():+.2f} dB, worst "
        f"image {gains.min():+.2f}; fit says {history.gain:+.2f}, keeps iteration {history.kept} "
        f"of {len(history.loss)}; {wall:.0f} s, {cpu:.0f} s of CPU",
        flush=True,
    )
    return gains


def safety(data: Path, build: Callable[[], tm.Denoiser] = tm.LearnedMONTE.pretrained) -> None:
    """Each seed fits on two thirds of a set, and is scored on the rest against the references."""
    photographs = [load(path, 1) for path in list(files.find_images(data / "train"))[:24]]
    frames = sorted((data / "microscopy" / "noisy").glob("*.png"))
    shots = sorted((data / "real").glob("*_real.JPG"))
    sets = {
        "photographs": _noised(photographs, SIGMA),
        "cameras": [
            (load(p, 3), load(p.with_name(p.name.replace("_real", "_mean")), 3)) for p in shots
        ],
        "fluorescence": [
            (load(p, 1), load(p.parent.with_name("clean") / p.name, 1)) for p in frames
        ],
    }
    for name, real in sets.items():
        print(f"  {name}")
        gains = []
        for mode in MODES:
            # Clean images alone promise nothing about real noise, so Gaussian noise is scored.
            sigma = SIGMA if name == "photographs" or mode == "clean" else None
            pairs = _noised([x for _, x in real], SIGMA) if mode == "clean" else real
            for seed in SEEDS:
                test = pairs[seed::3]
                train = [pair for k, pair in enumerate(pairs) if k % 3 != seed]
                gains.append(_true_gains(build(), mode, train, test, sigma, seed=seed, **SHORT))
        report(f"{name}, least change", min(map(np.mean, gains)), " dB", least=-0.1)


def _hexagons(seed: int) -> Tensor:
    """A hexagonal lattice of period 9 that fills [0, 1], at a random offset."""
    y, x = np.indices((256, 256)) + np.random.default_rng(seed).uniform(0, 99, (2, 1, 1))
    angles = np.pi / 3 * np.arange(3)
    waves = sum(np.cos(2 * np.pi / 9 * (x * np.cos(a) + y * np.sin(a))) for a in angles)
    return torch.from_numpy((waves + 1.5) / 4.5).float()[None, None]


def lattice(_: Path | None = None) -> None:
    """`fast`, on eight noisy pictures alone at σ = 0.3, and scored on four others."""
    pairs, gains, seconds = _noised([_hexagons(k) for k in range(12)], 0.3), [], []
    print(f"  {LATTICE}")
    for seed in SEEDS:
        layer, start = tm.LearnedMONTE.pretrained(), time.perf_counter()
        options = {"seed": seed, **LATTICE}
        gains.append(_true_gains(layer, "noisy alone", pairs[:8], pairs[8:], 0.3, **options).mean())
        seconds.append(time.perf_counter() - start)
    report("lattice, least gain from noisy images alone", min(gains), " dB", least=2)
    report("  longest time", max(seconds), " s", most=120)


def run(data: Path) -> None:
    for part in schemes, safety, lattice:
        part(data)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (schemes, safety, lattice)}
    parts[sys.argv[1]](*map(Path, sys.argv[2:]))
