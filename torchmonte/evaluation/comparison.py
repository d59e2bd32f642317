"""Compare methods on a folder of clean images: PSNR, SSIM and time."""

import logging
import math
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmonte import files
from torchmonte.data.units import in_units_of, to_float
from torchmonte.evaluation.metrics import psnr, ssim
from torchmonte.noise import NoiseModel
from torchmonte.storage.text import printable

#: (noisy batch, its sigma or its noise model or None) → denoised batch
Contender = Callable[[Tensor, float | NoiseModel | None], Tensor]

NOISY = "noisy input"
DEFAULT_NOISE = 25 / 255

logger = logging.getLogger("torchmonte")


class Score(NamedTuple):
    psnr: float
    ssim: float
    seconds: float


class Case(NamedTuple):
    """A file's pages, (pages, C, H, W), with black at 0 and white at 1, and their noise."""

    clean: Tensor
    noisy: Tensor
    told: float | NoiseModel | None
    #: A model is in the file's own levels, so the methods then get those: black, and white − black.
    levels: tuple[float, float] | None = None

    def run(self, method: Contender, pages: slice = slice(None)) -> Tensor:
        if self.levels is None:
            return method(self.noisy[pages], self.told)
        black, span = self.levels
        return (method(self.noisy[pages] * span + black, self.told) - black) / span


@dataclass(frozen=True)
class Noise:
    """Where the noisy images come from: added noise, or the files of the same name in `folder`.

    `sigma` and `model` are in each file's own levels.
    If `blind`, the methods have to estimate it.
    """

    sigma: float | None = None
    folder: Path | None = None
    blind: bool = False
    seed: int = 0
    model: NoiseModel | None = None

    def __post_init__(self) -> None:
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise ValueError(f"sigma must be above 0, not {self.sigma}")
        if self.folder is not None and not self.folder.exists():
            raise ValueError(f"{self.folder} does not exist; name the folder of noisy images")


@dataclass
class Evaluation:
    """Each method's score on each file, and the files that could not be scored."""

    scores: dict[str, list[Score]] = field(default_factory=lambda: defaultdict(list))
    failed: list[Path] = field(default_factory=list)

    def mean(self, method: str) -> Score:
        return Score(*map(fmean, zip(*self.scores[method], strict=True)))

    def __str__(self) -> str:
        width = max(map(len, self.scores))
        lines = [f"{'method':<{width}}  PSNR (dB)    SSIM  ms/image"]
        for method in self.scores:
            score = self.mean(method)
            duration = "" if method == NOISY else f"{1000 * score.seconds:10.1f}"
            lines.append(f"{method:<{width}}{score.psnr:11.2f}{score.ssim:8.4f}{duration}")
        return "\n".join(lines)


def evaluate(
    clean: str | os.PathLike[str],
    methods: Mapping[str, Contender],
    noise: Noise,
    *,
    max_pixels: int = files.MAX_PIXELS,
    progress: Callable[[list[Path]], Iterable[Path]] = iter,
) -> Evaluation:
    """Score `methods` on an image or a folder of them. A bad file is logged and left out.

    Added noise is not clipped, and is the same for every method. Results are clipped to the range
    from black to white before they are scored.
    """
    root = Path(clean)
    if not root.exists():
        raise FileNotFoundError(f"{root} does not exist; name a folder of clean images")
    paths = [root] if root.is_file() else files.find_images(root)
    evaluation, warmed_up = Evaluation(), set()
    for path in progress(paths):
        try:
            case = _read_case(path, root, noise, max_pixels)
            scores = {NOISY: _score(case.noisy, case.clean, 0.0)}
            for name, method in methods.items():
                if (name, case.noisy.shape[1]) not in warmed_up:  # compiling is not to be timed
                    case.run(method, slice(1))
                    warmed_up.add((name, case.noisy.shape[1]))
                start = time.perf_counter()
                denoised = case.run(method)
                seconds = time.perf_counter() - start
                scores[name] = _score(denoised.clamp(0, 1), case.clean, seconds)
        except (ValueError, OSError, ImportError) as error:
            reason = str(error).removeprefix(f"{path}: ")
            logger.error("error: %s", printable(f"{path}: {reason}"))
            evaluation.failed.append(path)
            continue
        for name, score in scores.items():
            evaluation.scores[name].append(score)
    if not evaluation.scores:
        raise ValueError(f"no readable images in {root}; the formats read are {files.KNOWN}")
    return evaluation


def _score(image: Tensor, clean: Tensor, seconds: float) -> Score:
    return Score(psnr(image, clean).mean().item(), ssim(image, clean).mean().item(), seconds)


def _read_case(path: Path, root: Path, noise: Noise, max_pixels: int) -> Case:
    picture = files.read(path, max_pixels=max_pixels)
    pixels, (black, white) = _finite(picture), _black_and_white(picture.colour, picture.peak)
    clean = ((pixels - black) / (white - black)).float()
    sigma = noise.sigma and noise.sigma / (white - black)
    name = Path(path.name) if path == root else path.relative_to(root)
    # Seeded by name, so that a file's noise does not depend on the files beside it.
    random = np.random.default_rng([noise.seed, *os.fsencode(name.as_posix())])
    model = noise.model
    if noise.folder is None and model is not None:
        model, generator = (
            model.as_added(),
            torch.Generator().manual_seed(int(random.integers(2**63))),
        )
        noisy = ((model(pixels, generator) - black) / (white - black)).float()
    elif noise.folder is None:
        sigma = sigma or DEFAULT_NOISE
        noisy = clean + sigma * torch.from_numpy(random.standard_normal(clean.shape, np.float32))
    else:
        twin_path = noise.folder / name if noise.folder.is_dir() else noise.folder
        twin = files.read(twin_path, max_pixels=max_pixels)
        if twin.colour.shape != clean.shape:
            raise ValueError(f"{twin_path} differs from it in size, channels or pages")
        levels = in_units_of(pixels, picture.peak, _finite(twin), twin.peak)
        noisy = ((levels - black) / (white - black)).float()
    if model is not None and not noise.blind:
        return Case(clean, noisy, model, (black, white - black))
    return Case(clean, noisy, None if noise.blind else sigma)


def _finite(picture: files.Picture) -> Tensor:
    pixels = to_float(picture.colour).double()
    if not pixels.isfinite().all():
        raise ValueError("the image holds NaN or infinity; replace those values")
    return pixels


def _black_and_white(pixels: np.ndarray, peak: float) -> tuple[float, float]:
    """The range to score by: up to `peak`, or that of the values where they are measurements."""
    low, high = float(pixels.min()), float(pixels.max())
    kind = pixels.dtype.kind
    is_nominal = kind == "u" or (kind == "f" and low >= -0.5 and high <= 1.5)
    return (0.0, peak) if is_nominal or low == high else (low, high)
