"""What the 2D models are trained on: a mixture of photographs, instruments, points and holes."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from torchmonte.noise import NoiseModel

from . import recordings, scenes
from .camera import camera_noise
from .optics import fluorescence
from .patches import LUMA, Patches, dihedral
from .patterns import stripes
from .scenes import blur, log_uniform, normal, waves

BATCH, PATCH = 16, 64
#: The share of each kind of example, by the channels.
SHARES = {
    "photograph": {1: 0.61, 3: 0.54},
    "collage": {1: 0.05, 3: 0.03},
    "graphic": {1: 0.02, 3: 0.07},
    "recording": {1: 0.17, 3: 0.1},
    "microscope": {1: 0.06, 3: 0.0},
    "points": {1: 0.05, 3: 0.01},
    "pattern": {1: 0.04, 3: 0.02},
    "camera": {1: 0.0, 3: 0.23},
}
#: The share of batches in which some examples have holes, and that of the user's own noise models.
HOLED_SHARE, MODEL_SHARE = 0.1, 0.3
#: The share of white noise whose σ is told a little wrong, as an estimate would be.
MISTOLD_SHARE = 0.15
#: The σ, in levels, at which photographs count twice: plain to see, and not yet hiding all detail.
USUAL_LEVELS = 10, 55


class Example(NamedTuple):
    """(C, H, W) planes, or a batch of them."""

    clean: NDArray
    noisy: NDArray
    sigma: NDArray  #: what the model is told
    weight: NDArray  #: of each pixel's squared error
    flux: float = 0.0  #: how much more the error of local means counts
    #: Below 1 for kinds whose gradients would drown those of the photographs.
    importance: float = 1.0
    #: Where the light of points lies, as weights that turn an error into a share of that light.
    aperture: NDArray | None = None
    #: What it costs to move the mean by one σ. The squared error alone would let faint light go.
    drift_cost: float = 20.0


def batch_of(examples: Sequence[Example]) -> Example:
    whole = (e._replace(aperture=0 * e.sigma) if e.aperture is None else e for e in examples)
    fields = zip(*whole, strict=True)
    return Example(*(torch.from_numpy(np.array(field, np.float32)) for field in fields))


def aperture_of(points: NDArray) -> NDArray:
    inside = points > 0.012 * points.max()  # three widths of the brightest
    return inside / (points[inside].sum() + np.float32(10))


def _grey_of(rng: Generator, patch: NDArray) -> NDArray:
    mixture = LUMA if rng.random() < 0.5 else rng.dirichlet([0.7] * 3).astype(np.float32)
    return np.tensordot(mixture, patch, 1)[None] * np.float32(1 if rng.random() < 0.9 else -1)


def _recoloured(rng: Generator, patch: NDArray) -> NDArray:
    """Often with blurred chroma, as JPEG files have it, and sometimes in other hues."""
    if rng.random() < 0.12:
        patch = patch[rng.permutation(3)]
    luminance = np.tensordot(LUMA, patch, 1)
    chroma = np.ascontiguousarray((patch - luminance).transpose(1, 2, 0))
    if rng.random() < 0.8:
        chroma = blur(chroma, rng.uniform(0.7, 1.6))
    return luminance + np.float32(log_uniform(rng, 0.6, 1.15)) * chroma.transpose(2, 0, 1)


def _with_white_noise(rng: Generator, clean: NDArray) -> Example:
    kind, size = rng.random(), clean.shape[1:]
    level = log_uniform(rng, 60, 400) if kind < 0.03 else 1.5 + 68.5 * rng.random() ** 1.4
    sigma = np.full((1, *size), level / 255, np.float32)
    if kind > 0.96:
        sigma = sigma * np.exp(0.5 * waves(rng, size, 40))
    # Under 1/σ, every noise level counts about equally.
    weight = np.minimum(10 * sigma, 3) / sigma**2
    told = sigma * np.float32(np.exp(rng.normal(0.02, 0.08) * (rng.random() < MISTOLD_SHARE)))
    return Example(clean, clean + sigma * normal(rng, clean.shape), told, weight)


def _photographed(rng: Generator, patch: NDArray) -> Example:
    """White noise hardly moves a photograph's mean, so a high cost would only add jitter."""
    example, (low, high) = _with_white_noise(rng, patch), USUAL_LEVELS
    importance = 2.0 if low < 255 * example.sigma.mean() < high else 1.0
    return example._replace(importance=importance, drift_cost=2.0)


def _patterned(rng: Generator, patch: NDArray) -> Example:
    """A fine regular pattern, which raises the estimate of σ as coarse noise would."""
    size, level = patch.shape[1:], log_uniform(rng, 3, 40) / 255
    sigma = np.full((1, *size), level, np.float32)
    cover = blur((waves(rng, size, 60) > rng.uniform(-1.5, 0.3)).astype(np.float32), 0.6)
    contrast = min(0.3, level * log_uniform(rng, 0.7, 6)) * np.exp(0.2 * waves(rng, size, 40))
    pattern = contrast * stripes(rng, size, (2.2, 8))
    pattern -= pattern.mean()
    clean = patch * np.float32(log_uniform(rng, 0.15, 1)) + cover * pattern
    excess = np.float32(log_uniform(rng, 0.2, 2.5)) * blur(cover * pattern**2, rng.uniform(4, 20))
    noisy = clean + sigma * normal(rng, clean.shape)
    return Example(clean, noisy, np.sqrt(sigma**2 + excess), 10 / sigma)


def _through_a_camera(rng: Generator, patch: NDArray) -> Example:
    """Coarse grain and blotches of colour. Cameras also resolve more pixels to a detail."""
    size, side = patch.shape[1:], round(patch.shape[1] / rng.uniform(1, 3))
    clean = np.stack(
        [cv2.resize(p[:side, :side], size, None, 0, 0, cv2.INTER_CUBIC) for p in patch]
    )
    sigma = np.full((1, *size), log_uniform(rng, 2, 16) / 255, np.float32)
    noisy = clean + sigma * camera_noise(rng, torch.from_numpy(clean)).numpy()
    return Example(clean, noisy, sigma * np.float32(np.exp(rng.normal(0, 0.25))), 0.6 / sigma**2)


def _under_a_microscope(rng: Generator, patch: NDArray) -> Example:
    """Photon and read noise, with a σ that follows the blurred frame, as an estimate does."""
    clean = fluorescence(rng, patch[0])[None] * np.float32(log_uniform(rng, 3, 180))
    read = log_uniform(rng, 0.5, 4)
    noisy = (rng.poisson(clean) + read * normal(rng, clean.shape)).astype(np.float32)
    told = np.sqrt(blur(noisy[0], 1.5).clip(0)[None] + read**2) * np.exp(rng.normal(0, 0.06))
    # Nearly all of this noise can be removed, so what is left of it has to count for more.
    return Example(clean, noisy, told, np.full_like(clean, 4 / np.mean(told**2)))


def _points(rng: Generator, size: tuple[int, int], channels: int) -> Example:
    """Stars or beads from the barely visible to the blinding, on a sky that may slope steeply."""
    width, clean = log_uniform(rng, 0.7, 2.5), np.zeros((channels, *size), np.float32)
    stars = scenes.points(rng, size, log_uniform(rng, 5e-4, 6e-3), rng.uniform(0, 1.5))
    peak = log_uniform(rng, 4, 14) if rng.random() < 0.7 else log_uniform(rng, 14, 3000)
    clean += blur(stars, width) * np.float32(peak * 2 * np.pi * width**2)
    aperture = aperture_of(clean[:1]) / channels
    clean += log_uniform(rng, 0.01, 300 if rng.random() < 0.25 else 2) * waves(rng, size, 40)
    clean *= rng.uniform(0.7, 1.3, (channels, 1, 1)).astype(np.float32)
    sigma = np.ones((1, *size), np.float32)
    return Example(clean, clean + normal(rng, clean.shape), sigma, 2 * sigma, 6.0, 0.25, aperture)


def recorded_example(planes: NDArray) -> Example:
    """From the clean planes, the noisy ones, the estimated σ, and the true one or NaN."""
    clean, noisy = np.split(planes[:-2], 2)
    told, true = planes[-2:-1], planes[-1:]
    scored = np.isfinite(true)
    # Halfway between errors in the data's units and errors in σ.
    typical = np.sqrt(np.sum(true[scored] ** 2) / max(1, scored.sum())) + 1e-12
    weight = np.where(scored, 1.5 / (typical * (true + 0.1 * typical)), 0)
    return Example(np.where(scored, clean, noisy), noisy, told, weight, 1.0, 0.4)


def holes(rng: Generator, size: tuple[int, int]) -> NDArray:
    """True where valid."""
    kind = rng.random()
    if kind < 0.4:
        return rng.random(size) > log_uniform(rng, 0.01, 0.3)
    if kind < 0.55:
        return np.broadcast_to(rng.random(size[1]) > 0.06, size).transpose(rng.permutation(2))
    return waves(rng, size, log_uniform(rng, 4, 60)) < rng.uniform(0.3, 1.5)


class Examples:
    def __init__(
        self, patches: Patches, recorded: NDArray, models: Sequence[NoiseModel] = ()
    ) -> None:
        self.patches, self.recorded, self.models = patches, recorded, models
        self.channels, self.size = recorded.shape[1] // 2 - 1, (patches.side, patches.side)

    def _clean(self, rng: Generator, kind: str) -> NDArray:
        if kind == "photograph":
            patch = self.patches.photograph(rng)
        else:
            patch = self.patches.generated(rng, kind == "graphic")
        if self.channels == 1:
            return _grey_of(rng, patch)
        return patch if kind == "graphic" else _recoloured(rng, patch)

    def _recording(self, rng: Generator) -> Example:
        side = self.patches.side
        y, x = rng.integers(recordings.SIDE - side + 1, size=2)
        planes = self.recorded[rng.integers(len(self.recorded)), :, y : y + side, x : x + side]
        return recorded_example(dihedral(rng, np.array(planes)))

    def _modelled(self, rng: Generator) -> Example:
        """With one of the user's models, whose values are in 8-bit levels."""
        model = self.models[rng.integers(len(self.models))]
        clean = 255 * torch.from_numpy(abs(self._clean(rng, "photograph")))
        noisy = model(clean, torch.Generator().manual_seed(int(rng.integers(2**63))))
        sigma = model.sigma_for(noisy[None])[0].expand_as(noisy).square().mean(0, True).sqrt()
        sigma = sigma.clamp_min(1.5)
        weight = torch.ones_like(sigma) / sigma.square().mean()
        return Example(*(t.numpy() for t in (model.mean_at(clean), noisy, sigma, weight)))

    def _example(self, rng: Generator) -> Example:
        if self.models and rng.random() < MODEL_SHARE:
            return self._modelled(rng)
        kind = rng.choice(list(SHARES), p=[share[self.channels] for share in SHARES.values()])
        if kind == "recording":
            return self._recording(rng)
        if kind == "points":
            return _points(rng, self.size, self.channels)
        if kind == "pattern":
            return _patterned(rng, self._clean(rng, "photograph"))
        if kind == "microscope":
            return _under_a_microscope(rng, self._clean(rng, "photograph"))
        if kind == "camera":
            return _through_a_camera(rng, self._clean(rng, "photograph"))
        if kind == "photograph":
            return _photographed(rng, self._clean(rng, kind))
        return _with_white_noise(rng, self._clean(rng, kind))

    def batch(self, rng: Generator, count: int = BATCH) -> tuple[Example, dict[str, Tensor]]:
        """Examples as tensors, and their mask."""
        batch = batch_of([self._example(rng) for _ in range(count)])
        if rng.random() >= HOLED_SHARE:
            return batch, {}
        valid = [holes(rng, self.size) | (rng.random() < 0.6) for _ in range(count)]
        mask = torch.from_numpy(np.array(valid))[:, None]
        return batch._replace(weight=batch.weight * mask), {"mask": mask}
