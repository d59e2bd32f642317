"""Real and simulated noise, with no options: `set12`, `real` and clean pictures."""

import io
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from torch import Tensor

import torchmonte as tm

from .images import add_noise, load, load_folder, mean_psnr, score
from .measure import report

#: From a clean picture and a seed: the noisy one, and the options that state its true law.
Simulation = Callable[[Tensor, int], tuple[Tensor, dict]]


def as_saved(x: Tensor) -> Tensor:
    """`denoise` with no options, on the 8-bit picture."""
    return tm.denoise((255 * x).round().byte()) / 255


def _by_model(model: tm.noise.NoiseModel) -> Simulation:
    return lambda clean, k: (model(clean, torch.Generator().manual_seed(k)), {"noise": model})


def _by_field(shape: Callable[[Tensor, Tensor], Tensor]) -> Simulation:
    def simulate(clean: Tensor, k: int) -> tuple[Tensor, dict]:
        y, x = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in clean.shape[2:]), indexing="ij")
        sigma = (5 + 40 * shape(y, x)) / 255
        return add_noise(clean, sigma, k), {"sigma": sigma}

    return simulate


def _blurred(clean: Tensor, k: int) -> tuple[Tensor, dict]:
    noise = gaussian_filter(add_noise(0 * clean, 1, k).numpy(), (0, 0, 1.5, 1.5))
    return clean + 15 / 255 * torch.from_numpy(noise / noise.std()), {"sigma": 15 / 255}


def _compressed(clean: Tensor, k: int) -> tuple[Tensor, dict]:
    levels, file = (255 * add_noise(clean, 15 / 255, k)).round().clamp(0, 255).byte(), io.BytesIO()
    Image.fromarray(levels[0, 0].numpy()).save(file, "JPEG", quality=60)
    return load(file, 1), {"sigma": 15 / 255}


SIMULATIONS: dict[str, Simulation] = {
    **{
        f"photons, peak {n}": _by_model(tm.noise.PoissonGaussian(1 / n, 0, 0))
        for n in (3, 10, 30, 100)
    },
    **{f"speckle, looks = {n}": _by_model(tm.noise.Speckle(n)) for n in (1, 4)},
    "σ from 5 to 45 across": _by_field(lambda y, x: (x + 1) / 2),
    "σ from 5 to 45 towards the centre": _by_field(lambda y, x: (-2 * (x * x + y * y)).exp()),
    "σ = 15, blurred by 1.5 pixels": _blurred,
    "σ = 15, JPEG quality 60": _compressed,
}


def simulated(images: list[Tensor]) -> None:
    for name, simulate in SIMULATIONS.items():
        scores = []
        for k, clean in enumerate(images):
            noisy, law = simulate(clean, k)
            scores.append([score(tm.denoise(noisy, **options), clean) for options in (law, {})])
        known, blind = np.mean(scores, 0)
        report(f"{name}: {blind:.2f} dB, behind the true law", known - blind, " dB", most=0.5)


def white(images: list[Tensor]) -> None:
    for level in (5, 15, 25, 50):
        known = mean_psnr(tm.denoise, images, level / 255)
        blind = mean_psnr(lambda x, _: tm.denoise(x), images, level / 255)
        report(f"white noise, σ = {level}, behind a given σ", known - blind, " dB", most=0.05)


def camera_pairs(folder: Path) -> list[tuple[Tensor, Tensor]]:
    paths = sorted(folder.glob("*_real.*"))
    return [(load(p, 3), load(p.with_name(p.name.replace("_real", "_mean")), 3)) for p in paths]


def cameras(folder: Path) -> None:
    pairs = camera_pairs(folder)
    shot, result = np.mean([[score(y, clean) for y in (x, as_saved(x))] for x, clean in pairs], 0)
    report(f"camera noise ({shot:.2f} as shot)", result, " dB", least=37.9)
    kept = [score(as_saved(clean), clean) for _, clean in pairs]
    report(f"  its references (median {np.median(kept):.1f}), least", min(kept), " dB", least=40)


def unharmed(name: str, images: list[Tensor]) -> None:
    scores = [score(as_saved(x), x) for x in images]
    report(f"clean {name}, median", float(np.median(scores)), " dB", least=45)
    report("  least", min(scores), " dB", least=35)


def run(data: Path) -> None:
    warnings.simplefilter("ignore", tm.ResultWarning)  # the section `checks` counts them
    simulated(load_folder(data / "set12", 1))
    white(grey := load_folder(data / "bsd68", 1))
    cameras(data / "real")
    unharmed("BSD68", grey)
    unharmed("CBSD68", load_folder(data / "cbsd68", 3))
