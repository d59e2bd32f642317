"""How often the check of a result warns without cause, what it misses, and what it costs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from skimage.data import astronaut
from torch import Tensor

import torchmonte as tm
from torchmonte.noise.jets import WindowGrid

from .images import SIGMA, add_noise, load, load_folder, score, timing_image
from .instruments import with_warnings
from .measure import race, report, show
from .noise import camera_pairs


@contextmanager
def unchecked() -> Iterator[None]:
    """Without windows there are no bounds on the noise, and no check of the result."""
    with mock.patch.object(WindowGrid, "over", lambda *_: None):
        yield


def _scored(noisy: Tensor, clean: Tensor) -> tuple[float, bool]:
    result, doubts = with_warnings(noisy)
    return score(result if result.is_floating_point() else result / 255, clean), bool(doubts)


def _levels(x: Tensor) -> Tensor:
    return (255 * x).round().byte()


def _false_alarms(name: str, pairs: list[tuple[Tensor, Tensor]]) -> None:
    quality, warned = np.mean([_scored(*pair) for pair in pairs], 0)
    with unchecked():
        plain = np.mean([_scored(*pair)[0] for pair in pairs])
    report(f"{name}: warned of", 100 * warned, "%", most=5)
    report(f"  lost from {plain:.2f} dB", plain - quality, " dB", most=0.05)


def _cost() -> None:
    colour = torch.from_numpy(astronaut()).movedim(2, 0).repeat(1, 1, 2, 2) / 255
    for name, x in ("grey", timing_image(1024)), ("colour", add_noise(colour, SIGMA)):
        checked = lambda x=x: tm.denoise(x)  # noqa: E731
        t = show(race({"unchecked": unchecked()(checked), "checked": checked}, rounds=21))
        report(
            f"a megapixel, {name}: added", 100 * (t["checked"] / t["unchecked"] - 1), "%", most=10
        )


def run(data: Path) -> None:
    frames = sorted((data / "microscopy" / "noisy").glob("*.png"))
    pairs = [(load(p, 1), load(p.parents[1] / "clean" / p.name, 1)) for p in frames]
    for name, own in ("microscopy", pairs), ("cameras", camera_pairs(data / "real")):
        _false_alarms(name, [(_levels(noisy), clean) for noisy, clean in own])
    grey = load_folder(data / "bsd68", 1)
    _false_alarms("BSD68, σ = 25", [(add_noise(x, SIGMA, k), x) for k, x in enumerate(grey)])
    for name, images in ("BSD68", grey), ("CBSD68", load_folder(data / "cbsd68", 3)):
        scores = [_scored(_levels(x), x) for x in images]
        silent = min((quality for quality, warned in scores if not warned), default=torch.inf)
        print(f"clean {name}: {sum(warned for _, warned in scores)} of {len(scores)} warned of")
        report("  the least without a warning", silent, " dB", least=35)
    _cost()
