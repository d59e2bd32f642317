"""Training one network, grey or colour, of a learned model."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

import torchmonte as tm
from torchmonte.fitting.resume import Checkpoint

from .noise import make_pair

BATCH, PATCH = 8, 64
MUON_RATE, ADAM_RATE = 0.008, 0.002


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


def train_guide(
    layer: tm.LearnedMONTE,
    images: list[Tensor],
    iterations: int,
    checkpoint_path: Path,
    models: Sequence[tm.noise.NoiseModel] = (),
) -> None:
    """Minimise `error²/σ`, under which every noise level counts about equally."""
    guide = layer.step.grey if len(images[0]) == 1 else layer.step.colour
    # Muon takes matrices; these views share the weights' memory.
    matrices = {p: p.detach().view(len(p), -1) for p in guide.parameters() if p.ndim > 1}
    optimizers = [
        torch.optim.Muon(list(matrices.values()), MUON_RATE, weight_decay=0.02, momentum=0.9),
        torch.optim.Adam([p for p in guide.parameters() if p.ndim == 1], ADAM_RATE, (0.9, 0.99)),
    ]
    checkpoint = Checkpoint(checkpoint_path, guide, optimizers, {"iterations": iterations})
    done, saved = checkpoint.restore() or 0, time.monotonic()
    bar = tqdm(
        range(done, iterations), checkpoint_path.stem, iterations, initial=done, mininterval=5
    )
    with guide.levels.register_forward_pre_hook(_to_fast_precision):
        for iteration in bar:
            rng = np.random.default_rng(iteration)
            pairs = [
                make_pair(rng, images[k], PATCH, models)
                for k in rng.integers(len(images), size=BATCH)
            ]
            clean, noisy, sigma = map(torch.stack, zip(*pairs, strict=True))
            guide.zero_grad()
            (100 * (layer(noisy, sigma) - clean).square() / sigma).mean().backward()
            torch.nn.utils.clip_grad_norm_(guide.parameters(), 1.0)
            for parameter, matrix in matrices.items():
                matrix.grad = parameter.grad.reshape(matrix.shape)
            rate = min((iteration + 1) / 100, 1, (1 - iteration / iterations) / 0.85)
            for optimizer, peak in zip(optimizers, (MUON_RATE, ADAM_RATE), strict=True):
                optimizer.param_groups[0]["lr"] = peak * rate
                optimizer.step()
            if time.monotonic() - saved > 60 or iteration + 1 == iterations:
                checkpoint.save(iteration + 1)
                saved = time.monotonic()
