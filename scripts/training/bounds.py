"""Training the network that bounds the noise, on simulated pictures."""

import time
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor, nn
from tqdm import tqdm

from torchmonte.fitting.resume import Checkpoint
from torchmonte.noise import bounds, jets

from .instruments import Shot
from .lookalikes import HARD_SHARES, SHARES, simulate
from .scenes import Size, Sources, blur, log_uniform
from .soap import Soap

BATCH, BATCHES_A_STEP = 16, 3
FIRST_HARD_SEED = 7200
#: Most batches are thinned to this many windows, which makes them cheaper and more varied.
FEW_WINDOWS, THINNED_SHARE = 40, 0.7
RATE, WEIGHT_DECAY = 0.003, 0.1
#: Each feature is hidden from this share of the pictures, so that none is learned by heart.
HIDDEN_SHARE = 0.06
# The noise that a source has of its own counts as signal, but for its rounding.
_OF_FLOOR = 0.2


class Lesson(NamedTuple):
    """The windows of a batch of pictures, and the truth in them."""

    known: Tensor  #: (N, n, FEATURES + 3)
    level: Tensor  #: (N, n, 1)
    usable: Tensor
    sigma: Tensor  #: (N, n): log σ, counted as the level is; NaN where it is not scored
    grain: Tensor  #: (N,): its logarithm; NaN without noise


def _standard_noise(shot: Shot) -> NDArray:
    noise = np.nan_to_num((shot.noisy[0] - shot.clean[0]) / (shot.sigma[0] + 1e-12))
    return noise.clip(-4, 4).astype(np.float32)


def _grain(noise: NDArray) -> float:
    """The lag at which the correlation, averaged over both axes, has fallen to a half."""
    noise = noise - noise.mean()
    before, variance = 1.0, np.mean(noise**2)
    if variance < 0.05:
        return np.nan
    for lag in range(1, 9):
        products = noise[lag:] * noise[:-lag], noise[:, lag:] * noise[:, :-lag]
        if (now := sum(map(np.mean, products)) / 2 / variance) < 0.5:
            return lag - (0.5 - now) / (before - now)
        before = now
    return 8.0


def _partner(rng: Generator, shot: Shot, noise: NDArray, kind: int, is_coarse: bool) -> NDArray:
    """The next slice or channel, which may share any part of the scene, and of the noise."""
    clean = np.float32(shot.clean[0])
    halfway = np.array(clean.shape) // 2
    if kind == jets.NEXT_SLICE:
        alike = rng.uniform(0, 0.98) * (rng.random() < (0.65 if is_coarse else 0.2))
        shift = np.c_[np.eye(2), rng.normal(0, log_uniform(rng, 0.05, 4), 2)]
        scene = cv2.warpAffine(clean, shift, clean.shape[::-1], borderMode=cv2.BORDER_REFLECT)
    else:
        alike = (1 - rng.random() ** 3) * (rng.random() < (0.8 if is_coarse else 0.3))
        scene = clean
    if rng.random() < 0.4:  # its finer detail is its own
        detail = clean - blur(clean, log_uniform(rng, 0.7, 12))
        scene = scene + min(1, rng.uniform(0, 1.5)) * (np.roll(detail, halfway, (0, 1)) - detail)
    if rng.random() < 0.04:  # a copy
        return shot.noisy[0]
    other = np.nan_to_num(shot.sigma[0]) * np.roll(noise, halfway, (0, 1))
    partner = scene + alike * (shot.noisy[0] - clean) + (1 - alike**2) ** 0.5 * other
    return np.where(np.isnan(shot.sigma[0]), shot.noisy[0], partner)


def _example(rng: Generator, sources: Sources, size: Size, shares: dict) -> list[Tensor]:
    shot, grid = simulate(rng, sources, size, shares), jets.WindowGrid.over((1, 1, *size))
    noise = _standard_noise(shot)
    grain, planes = _grain(noise), shot.noisy
    kind = rng.choice([jets.ALONE, jets.NEXT_CHANNEL, jets.NEXT_SLICE], p=[0.56, 0.2, 0.24])
    if kind != jets.ALONE:
        planes = np.stack([planes[0], _partner(rng, shot, noise, kind, not grain < 0.8)])
    planes = torch.tensor(planes).float().unsqueeze(int(kind == jets.NEXT_CHANNEL))
    seen = jets.Jets(*(part[:1] for part in jets.measure(planes, None, grid, len(planes))))
    known, level, start = bounds.inputs_of(seen)
    sigma = grid.windows(torch.tensor(shot.sigma[None]).float(), jets.MIDDLE)
    sigma = (sigma.square().nanmean((2, 3)) + (_OF_FLOOR * shot.floor) ** 2).log() / 2 - start
    sigma = sigma.maximum(level[..., 0] - 5)
    return [known.half(), level, seen.usable, sigma, torch.tensor([grain]).float().log()]


def make_lesson(sources: Sources, seed: int) -> Lesson:
    rng = np.random.default_rng(seed)
    side = log_uniform(rng, *[(20, 64), (64, 200), (200, 420)][rng.choice(3, p=[0.12, 0.63, 0.25])])
    size = (
        cv2.getOptimalDFTSize(int(side)),
        cv2.getOptimalDFTSize(int(side * rng.uniform(0.8, 1.3))),
    )
    shares = SHARES if seed < FIRST_HARD_SEED else HARD_SHARES
    examples = [_example(rng, sources, size, shares) for _ in range(BATCH)]
    return Lesson(*map(torch.cat, zip(*examples, strict=True)))


def loss_of(parameters: dict[str, Tensor], lesson: Lesson, rng: Generator) -> Tensor:
    """The pinball loss of the quantiles, and the error of the grain."""
    *windows, grain = lesson
    if rng.random() < THINNED_SHARE:
        kept = torch.from_numpy(rng.permutation(lesson.level.shape[1])[:FEW_WINDOWS])
        windows = [tensor[:, kept] for tensor in windows]
    known, level, usable, sigma = windows
    found, found_grain = bounds.network(parameters, known.float(), level, usable)
    error, shares = sigma.nan_to_num()[..., None] - found, torch.tensor(bounds.QUANTILES)
    pinball = (error * (shares - (error < 0).float()) / (shares * (1 - shares)).sqrt()).mean(2)
    scored = usable & sigma.isfinite()
    errors = (pinball * scored).sum(1) / scored.sum(1).clamp_min(1)
    grain_errors = (found_grain - grain.nan_to_num()).abs() * grain.isfinite()
    return errors.mean() + 0.1 * grain_errors.mean()


class Standardised(nn.ModuleDict):
    """The layers, the first of which learns on features of zero mean and unit variance."""

    def __init__(self, lessons: list[Lesson]) -> None:
        super().__init__({k: nn.Linear(*size[::-1]) for k, size in bounds.layer_sizes().items()})
        known = torch.cat([lesson.known[lesson.usable][::7] for lesson in lessons[:400]]).float()
        self.mean, self.spread = known.mean(0), known.std(0) + 0.01

    def folded(self) -> dict[str, Tensor]:
        parameters = dict(self.named_parameters())
        weight = parameters["window.weight"] / self.spread
        bias = parameters["window.bias"] - weight @ self.mean
        return parameters | {"window.weight": weight, "window.bias": bias}


def _partly_hidden(lesson: Lesson, mean: Tensor, rng: Generator) -> Lesson:
    is_hidden = torch.from_numpy(rng.random((BATCH, 1, len(mean))) < HIDDEN_SHARE)
    return lesson._replace(known=torch.where(is_hidden, mean.half(), lesson.known))


def train(
    layers: Standardised, lessons: list[Lesson], iterations: int, checkpoint_path: Path
) -> None:
    optimizer = Soap(layers.parameters(), RATE, WEIGHT_DECAY)
    checkpoint = Checkpoint(checkpoint_path, layers, [optimizer], {"iterations": iterations})
    done, saved, losses = checkpoint.restore() or 0, time.monotonic(), []
    bar = tqdm(range(done, iterations), "bounds", iterations, initial=done, mininterval=30)
    for iteration in bar:
        rng, parameters = np.random.default_rng(iteration), layers.folded()
        layers.zero_grad()
        chosen = rng.integers(len(lessons), size=BATCHES_A_STEP)
        batches = [_partly_hidden(lessons[k], layers.mean, rng) for k in chosen]
        loss = sum(loss_of(parameters, batch, rng) for batch in batches) / BATCHES_A_STEP
        loss.backward()
        if not nn.utils.clip_grad_norm_(layers.parameters(), 1).isfinite():
            continue
        rate = min((iteration + 1) / 100, 1, (1 - iteration / iterations) / 0.8)
        optimizer.param_groups[0]["lr"] = RATE * rate
        optimizer.step()
        losses.append(loss.item())
        if time.monotonic() - saved > 30 or iteration + 1 == iterations:
            bar.set_postfix(loss=np.mean(losses), refresh=False)
            checkpoint.save(iteration + 1)
            saved, losses = time.monotonic(), []
