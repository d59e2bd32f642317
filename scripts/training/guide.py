"""Training one network, grey or colour, of a learned model."""

import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

import torchmonte as tm
from torchmonte.fitting.resume import Checkpoint

from .examples import Example, Examples
from .soap import Soap

BATCH, PATCH = 16, 64
WEIGHT_DECAY, WARM_UP = 0.02, 100
#: Beyond this, an example's weighted error counts only by its logarithm.
LARGE_ERROR = 0.5


def start_colour_from_grey(layer: tm.LearnedMONTE) -> None:
    """Let the colour network begin as the grey one, looking mostly at luminance."""
    grey, colour = layer.step.grey, layer.step.colour
    colour.levels.load_state_dict(grey.levels.state_dict())
    for k, head in enumerate(colour.heads):
        head.load_state_dict(grey.heads[k % len(grey.heads)].state_dict())
    with torch.no_grad():
        colour.stem.bias.copy_(grey.stem.bias)
        by_channel = colour.stem.weight.mul_(0.1).unflatten(1, (2, 3, 4))
        by_channel[:, :, 0] = grey.stem.weight.unflatten(1, (2, 4))


def _to_fast_precision(_: torch.nn.Module, args: tuple[Tensor]) -> Tensor:
    """bfloat16 doubles the speed of convolutions where the processor has it."""
    return args[0].bfloat16() if torch.cpu._is_avx512_bf16_supported() else args[0]


def loss_of(result: Tensor, batch: Example) -> Tensor:
    error = (result - batch.clean) * batch.weight.sqrt()
    local = F.avg_pool2d(F.avg_pool2d(error, 4), 3, 1)
    errors = error.square().flatten(1).mean(1) + batch.flux * local.square().flatten(1).mean(1)
    return (batch.importance * (errors / LARGE_ERROR).log1p()).mean()


def train_guide(
    layer: tm.LearnedMONTE, examples: Examples, iterations: int, rate: float, checkpoint_path: Path
) -> None:
    guide = layer.step.grey if examples.channels == 1 else layer.step.colour
    optimizer = Soap(guide.parameters(), rate, WEIGHT_DECAY)
    checkpoint = Checkpoint(checkpoint_path, guide, [optimizer], {"iterations": iterations})
    done, saved = checkpoint.restore() or 0, time.monotonic()
    bar = tqdm(
        range(done, iterations), checkpoint_path.stem, iterations, initial=done, mininterval=30
    )
    with guide.levels.register_forward_pre_hook(_to_fast_precision):
        for iteration in bar:
            batch, mask = examples.batch(np.random.default_rng(iteration), BATCH)
            guide.zero_grad()
            loss_of(layer(batch.noisy, batch.sigma, mask, advise=False), batch).backward()
            if torch.nn.utils.clip_grad_norm_(guide.parameters(), 0.3).isfinite():
                share = min((iteration + 1) / WARM_UP, 1, (1 - iteration / iterations) / 0.85)
                optimizer.param_groups[0]["lr"] = rate * share
                optimizer.step()
            if time.monotonic() - saved > 60 or iteration + 1 == iterations:
                checkpoint.save(iteration + 1)
                saved = time.monotonic()
