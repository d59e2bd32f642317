"""Training the noise estimator's network on simulated pictures."""

import math
import time
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import tqdm

from torchmonte.fitting.resume import Checkpoint
from torchmonte.noise import blocks, law, network

from .instruments import Shot, simulate
from .scenes import Sources, blur, log_uniform

BATCH, PROBES = 16, 192
#: Most batches are thinned to this many blocks, which makes them several times cheaper.
FEW_BLOCKS, THINNED_SHARE = 400, 0.75
#: Too low a σ leaves specks, and costs this many times as much as too high a one: for noise that
#: depends on brightness, and for any other.
SHORTFALL_COSTS = 1.6, 1.2
MUON_RATE, ADAM_RATE = 0.012, 0.003


class Lesson(NamedTuple):
    """The blocks of a batch of pictures, and the truth at some of their pixels."""

    blocks: blocks.Blocks
    brightness: Tensor  #: (N, PROBES)
    places: Tensor  #: (N, 3, PROBES)
    sigma: Tensor  #: (N, PROBES)
    floor: Tensor  #: (N, 1)
    noise_types: Tensor  #: (N, len(NoiseTypeLogits._fields)), each 0 or 1


def _shape(rng: np.random.Generator) -> tuple[int, int, int]:
    kind = rng.random()
    if kind < 0.02:
        return 1, int(log_uniform(rng, 1, 16)), int(log_uniform(rng, 8, 1000))
    if kind < 0.1:
        return int(rng.integers(3, 17)), *[int(log_uniform(rng, 24, 128))] * 2
    side = log_uniform(rng, 14, 150) if kind < 0.3 else log_uniform(rng, 150, 480)
    sides = int(side), int(side * rng.uniform(0.7, 1.4))
    return 1, *map(cv2.getOptimalDFTSize, sides)


def _probes(rng: np.random.Generator, shot: Shot) -> tuple[np.ndarray, ...]:
    """Brightness, place and σ at pixels: half of them anywhere, half where the noise is loud."""
    scored = np.isfinite(shot.sigma)
    scored = scored if scored.any() else ~scored
    variance = np.nan_to_num(shot.sigma.astype(np.float32)) ** 2 + np.float32(1e-20)
    brightness, variance, share = (
        np.stack([blur(np.ascontiguousarray(plane, np.float32), 1.5) for plane in array]).ravel()
        for array in (shot.clean, variance, scored)
    )
    anywhere = rng.choice(np.flatnonzero(scored), 16 * PROBES)
    odds = variance[anywhere].astype(float)
    chosen = np.r_[anywhere[: PROBES // 2], rng.choice(anywhere, PROBES // 2, p=odds / odds.sum())]
    indices = np.stack(np.unravel_index(chosen, scored.shape))
    places = (2 * indices + 1) / np.array(scored.shape)[:, None] - 1
    return brightness[chosen], places, np.sqrt(variance[chosen] / share[chosen])


def make_lesson(sources: Sources, seed: int) -> Lesson:
    rng = np.random.default_rng(seed)
    shape = _shape(rng)
    shots = [simulate(rng, sources, shape) for _ in range(BATCH)]
    noisy = torch.from_numpy(np.stack([shot.noisy for shot in shots]).astype(np.float32))
    features, *others, independent = blocks.measure(noisy, None, "auto")
    measured = blocks.Blocks(features.half(), *(tensor.float() for tensor in others), independent)
    truth = zip(*(_probes(rng, shot) for shot in shots), strict=True)
    types = [[getattr(shot, name) for name in network.NoiseTypeLogits._fields] for shot in shots]
    arrays = *truth, [[shot.floor] for shot in shots], types
    return Lesson(measured, *(torch.from_numpy(np.array(a, np.float32)) for a in arrays))


def _thinned(rng: np.random.Generator, whole: blocks.Blocks) -> blocks.Blocks:
    count = whole.level.shape[1]
    if count <= FEW_BLOCKS or rng.random() > THINNED_SHARE:
        return whole
    kept = torch.from_numpy(rng.choice(count, FEW_BLOCKS, replace=False))
    independent = min(1.0, whole.independent * count / FEW_BLOCKS)
    return blocks.Blocks(*(tensor[..., kept] for tensor in whole[:-1]), independent)


def loss_of(parameters: network.Parameters, lesson: Lesson, rng: np.random.Generator) -> Tensor:
    """The error of log σ after each round, and that of the noise types."""
    seen = _thinned(rng, lesson.blocks)
    seen = seen._replace(features=seen.features.float())
    scale = law.find_scale(seen.mean, seen.level, seen.usable)
    inputs, start = network.prepare(seen, scale, law.field_basis(seen.places))
    fits = network.rounds(parameters, inputs, seen.independent)
    knots, field = scale.to_knots(lesson.brightness), law.field_basis(lesson.places)
    floor = lesson.floor.log()

    def above_floor(log_sigma: Tensor) -> Tensor:
        return torch.logaddexp(2 * log_sigma, 2 * floor) / 2

    shortfall = torch.where(lesson.noise_types[:, :1] > 0, *SHORTFALL_COSTS)
    truth, losses = above_floor(lesson.sigma.log()), []
    for coefficients, *_ in fits:
        curve, polynomial = coefficients[:, : law.KNOTS], coefficients[:, None, law.KNOTS :]
        error = above_floor(start + law.curve_at(curve, knots) + (polynomial @ field)[:, 0]) - truth
        error = torch.where(error < 0, shortfall * error, error)
        losses.append(((error.square() + 0.02**2).sqrt()).log1p().mean(1))
    # An estimate from a few blocks cannot be good, and should not drown the rest.
    weight = min(1.0, math.sqrt(seen.level.shape[1] * seen.independent / 100))
    # A law that hardly changes σ over this picture counts as even.
    uneven = F.pad(truth.std(1, keepdim=True).expand(-1, 3) > 0.04, (0, 3), value=True)
    type_loss = F.binary_cross_entropy_with_logits(fits[-1].logits, lesson.noise_types * uneven)
    care = 1 + (lesson.sigma.amax(1) < lesson.floor[:, 0])  # a clean picture must not be harmed
    errors = (losses[-1] + 0.1 * sum(losses[:-1])) * (seen.usable.sum(1) > 0) * care
    return weight * (errors.mean() + 0.1 * type_loss)


def new_network() -> nn.Module:
    layers = nn.Module()
    for name, (outputs, inputs) in network.layer_sizes().items():
        *owners, own = name.split(".")
        if owners and not hasattr(layers, owners[0]):
            layers.add_module(owners[0], nn.Module())
        layer = nn.Linear(inputs, outputs)
        if own in ("reading", "penalties"):
            layer.weight.data *= 0.1
            layer.bias.data.fill_(0.5 * (own == "penalties"))
        layers.get_submodule(".".join(owners)).add_module(own, layer)
    return layers


def train(
    layers: nn.Module, lessons: list[Lesson], iterations: int, pace: float, checkpoint_path: Path
) -> None:
    """`pace` scales the learning rates."""
    parameters = dict(layers.named_parameters())
    is_matrix = {p: p.ndim == 2 and len(p) >= 16 for p in parameters.values()}
    optimizers = [
        torch.optim.Muon([p for p in is_matrix if is_matrix[p]], MUON_RATE, 0.01, 0.95),
        torch.optim.Adam([p for p in is_matrix if not is_matrix[p]], ADAM_RATE, (0.9, 0.99)),
    ]
    checkpoint = Checkpoint(checkpoint_path, layers, optimizers, {"iterations": iterations})
    done, saved, losses = checkpoint.restore() or 0, time.monotonic(), []
    bar = tqdm(range(done, iterations), "estimator", iterations, initial=done, mininterval=30)
    for iteration in bar:
        rng = np.random.default_rng(iteration)
        layers.zero_grad()
        loss = loss_of(parameters, lessons[rng.integers(len(lessons))], rng)
        loss.backward()
        if not nn.utils.clip_grad_norm_(layers.parameters(), 0.5).isfinite():
            continue
        rate = pace * min((iteration + 1) / 100, 1, (1 - iteration / iterations) / 0.8)
        for optimizer, peak in zip(optimizers, (MUON_RATE, ADAM_RATE), strict=True):
            optimizer.param_groups[0]["lr"] = peak * rate
            optimizer.step()
        losses.append(loss.item())
        if time.monotonic() - saved > 30 or iteration + 1 == iterations:
            bar.set_postfix(loss=np.mean(losses), refresh=False)
            checkpoint.save(iteration + 1)
            saved, losses = time.monotonic(), []
