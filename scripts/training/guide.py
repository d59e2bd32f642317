"""Training one of the networks of a learned model."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor
from tqdm import tqdm

import torchmonte as tm
from torchmonte.fitting.resume import Checkpoint
from torchmonte.learned.network import Guide

from .examples import Example
from .soap import Soap

WEIGHT_DECAY, WARM_UP = 0.02, 100
#: Beyond this, an example's weighted error counts only by its logarithm.
LARGE_ERROR = 0.5
#: What it costs to lose all the light of an example's points, which it would shrink.
LIGHT_COST = 7.0


def _to_fast_precision(_: torch.nn.Module, args: tuple) -> tuple:
    """bfloat16 doubles the speed of convolutions where the processor has it."""
    return (args[0].bfloat16(), *args[1:]) if torch.cpu._is_avx512_bf16_supported() else args


def loss_of(result: Tensor, batch: Example) -> Tensor:
    """An example is whatever has an `importance`: an image, a volume, or one slice of a pile."""

    def mean(x: Tensor) -> Tensor:
        return x.reshape(len(batch.importance), -1).mean(1)

    error, scored = (result - batch.clean) * batch.weight.sqrt(), batch.weight > 0
    local = F.avg_pool2d(F.avg_pool2d(error.flatten(1, -3), 4), 3, 1)
    drift = mean((result - batch.noisy) * scored).square() / mean(batch.sigma.square())
    lost = ((batch.clean - result) * scored * batch.aperture).reshape(len(drift), -1).sum(1)
    errors = mean(error.square()) + batch.flux * mean(local.square())
    errors = errors + batch.drift_cost * drift + LIGHT_COST * lost.square()
    return (batch.importance * (errors / LARGE_ERROR).log1p()).mean()


def train_guide(
    layer: tm.LearnedMONTE,
    guide: Guide,
    draw: Callable[[Generator], tuple[Example, dict[str, Any]]],
    iterations: int,
    rate: float,
    checkpoint_path: Path,
) -> None:
    """`draw` gives a batch, and the other arguments that `layer` is to be called with."""
    optimizer = Soap(guide.parameters(), rate, WEIGHT_DECAY)
    checkpoint = Checkpoint(checkpoint_path, guide, [optimizer], {"iterations": iterations})
    done, saved = checkpoint.restore() or 0, time.monotonic()
    bar = tqdm(
        range(done, iterations), checkpoint_path.stem, iterations, initial=done, mininterval=30
    )
    with guide.levels.register_forward_pre_hook(_to_fast_precision):
        for iteration in bar:
            batch, arguments = draw(np.random.default_rng([iterations, iteration]))
            guide.zero_grad()
            loss_of(layer(batch.noisy, batch.sigma, advise=False, **arguments), batch).backward()
            if torch.nn.utils.clip_grad_norm_(guide.parameters(), 0.3).isfinite():
                share = min((iteration + 1) / WARM_UP, 1, (1 - iteration / iterations) / 0.85)
                optimizer.param_groups[0]["lr"] = rate * share
                optimizer.step()
            if time.monotonic() - saved > 60 or iteration + 1 == iterations:
                checkpoint.save(iteration + 1)
                saved = time.monotonic()
