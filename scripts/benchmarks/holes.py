"""What holes and spikes cost on `set12` at σ = 15, with no other options."""

from pathlib import Path

import numpy as np
import torch

import torchmonte as tm

from .images import add_noise, load_folder, score
from .measure import report

SIGMA = 15 / 255


def run(data: Path) -> None:
    losses: dict[str, list[float]] = {}
    for k, clean in enumerate(load_folder(data / "set12", 1)):
        noisy, generator = add_noise(clean, SIGMA, k), torch.Generator().manual_seed(100 + k)
        draw, height = torch.rand(2, *clean.shape, generator=generator)
        valid, spike, whole = draw >= 0.03, draw < 0.01, tm.denoise(noisy)
        results = whole, tm.denoise(torch.where(valid, noisy, torch.nan))
        before, after = (score(y[valid][None], clean[valid][None]) for y in results)
        losses.setdefault("3% holes, lost by the valid pixels", []).append(before - after)
        clipped = noisy.clamp(0, 1)
        for name, without, values in (
            ("hot pixels", noisy, noisy + 0.3 + height),
            ("salt and pepper", noisy, height.round()),
            ("salt and pepper, clipped noise", clipped, height.round()),
        ):
            result = tm.denoise(torch.where(spike, values, without), despike=True)
            loss = score(tm.denoise(without), clean) - score(result, clean)
            losses.setdefault(f"1% {name}, lost with despike", []).append(loss)
    for name, values in losses.items():
        report(name, float(np.mean(values)), " dB", most=0.3 if "holes" in name else 0.5)
