"""The training loop."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from ..core.coefficient import Coefficient
from ..core.ranks import choose_device
from ..data.choices import Choices
from ..equation import EdgeAdaptive, Equalizer
from ..layer.saving import outline
from ..noise import NoiseModel
from ..noise.words import NoiseChoice
from ..steps import NonflatAlternatingDirections
from ..storage.archive import FilePath
from . import distributed
from .examples import Examples, Source
from .objective import Objective, Patch, SigmaRange, cut_patch
from .resume import Checkpoint

COEFFICIENT_RATE, NETWORK_RATE = 0.15, 3e-4
BATCH, SURE_BATCH = 4, 12  # SURE's gradients are noisier
PATCH, WIDE_PATCH = 128, 512
_IMAGE_WIDE = (Equalizer, EdgeAdaptive, NonflatAlternatingDirections)
VALIDATIONS, VALIDATION_PATCHES = 10, 32
SECONDS_BETWEEN_CHECKPOINTS = 10.0


@dataclass
class History:
    """Mean squared errors on the [0, 1] scale; from noisy images alone, estimates of them."""

    loss: list[float] = field(default_factory=list)  #: one for each iteration
    #: (iterations done, loss on fixed patches of the held-out images)
    validation: list[tuple[int, float]] = field(default_factory=list)


@dataclass(frozen=True)
class _Sampler:
    """Patches as a function of the seed and their number, so resuming needs no random state."""

    examples: Examples
    indices: Sequence[int]
    mode: str
    noise: SigmaRange | NoiseModel | None
    size: int | None
    seed: int

    def patch(self, stream: int, number: int) -> Patch:
        rng = np.random.default_rng([self.seed, stream, number])
        example = self.examples[self.indices[int(rng.integers(len(self.indices)))]]
        return cut_patch(example, self.mode, self.noise, self.size, rng)


def _sigma_range(sigma: Any, mode: str) -> SigmaRange | None:
    if sigma is None:
        if mode == "synthetic":
            raise ValueError("clean images alone need sigma or noise, to say what noise to add")
        return None
    values = np.ravel(sigma).astype(float)
    if len(values) not in (1, 2) or not 0 < values[0] <= values[-1] < math.inf:
        raise ValueError(f"sigma must be a positive number or a (low, high) range, not {sigma}")
    if mode != "synthetic" and values[0] != values[-1]:
        raise ValueError("a range of sigma is for clean images alone; give one value, or None")
    return float(values[0]), float(values[-1])


def _optimizer(layer: nn.Module, lr: float | None) -> torch.optim.Optimizer:
    raws = {id(module.raw) for module in layer.modules() if isinstance(module, Coefficient)}
    groups = [
        {"params": [p], "peak": lr or (COEFFICIENT_RATE if id(p) in raws else NETWORK_RATE)}
        for p in layer.parameters()
        if p.requires_grad
    ]
    if not groups:
        raise ValueError(
            "the layer has nothing to fit; build it with learnable=True, or with names"
        )
    # Squared errors are tiny numbers, whose gradients the usual eps would swamp.
    return torch.optim.Adam(groups, betas=(0.9, 0.98), eps=1e-14)


def fit(
    layer: nn.Module,
    *,
    clean: Source | None = None,
    noisy: Source | None = None,
    sigma: float | tuple[float, float] | None = None,
    noise: NoiseChoice | None = None,
    iterations: int = 1000,
    batch_size: int | None = None,
    patch_size: int | Literal["auto"] | None = "auto",
    lr: float | None = None,
    validation: float | Source = 0.1,
    grey: bool = False,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> History:
    """Fit a layer's learnable parameters in place, with Adam on random patches.

    `clean` alone adds noise; `noisy` and `clean` are pairs; `noisy` alone minimises
    Stein's unbiased estimate of the error. Under torchrun, the ranks share each batch.

    Args:
        layer: any module called as `layer(x, sigma)`.
        clean, noisy: a (N, C, H, W) or (N, C, D, H, W) tensor, a list, a `Dataset` or a folder.
        sigma: in the data's units, or for integer data and files also a fraction of the full scale
            (25 or 25/255). With `clean` alone it may be a (low, high) range; with `noisy`, None
            estimates a map for each image.
        noise: a model from `torchmonte.noise` or its name, in place of `sigma`. With `clean` alone
            it adds the noise. With `noisy` it gives the sigma map, and estimates what it lacks.
        iterations: how many steps the optimiser takes.
        batch_size: 4 patches by default, or 12 from noisy images alone.
        patch_size: the side of a patch; None takes whole images. "auto" is 128, but for pairs and
            a scheme with image-wide means, such as END, it is 512, in batches of one.
        lr: the peak of the cosine schedule. By default 0.15 for coefficients and 3e-4 for networks.
        validation: the share of the images to hold out, or other images (for pairs, a tuple of
            noisy and clean). They are scored before the run and ten times during it. The layer
            keeps its last values, not its best.
        grey: convert colour images to grey.
        seed: decides the split, the patches and the noise. torch's global generator is not used.
        checkpoint: a file to keep the progress in. If it exists, the run resumes from it.
        device: where to move the layer; by default it stays where it is. Under torchrun, "cuda" is
            the GPU of the local rank.
        progress: whether to show a progress bar.
    """
    if clean is None and noisy is None:
        raise ValueError("fit needs images: pass clean=, noisy=, or both")
    mode = "synthetic" if noisy is None else "sure" if clean is None else "pairs"
    usual_batch = SURE_BATCH if mode == "sure" else BATCH
    if patch_size == "auto":
        # A small patch has other means and maxima than its image, and would miss an exact target.
        wide = mode == "pairs" and any(isinstance(m, _IMAGE_WIDE) for m in layer.modules())
        patch_size, usual_batch = (WIDE_PATCH, 1) if wide else (PATCH, usual_batch)
    batch_size = usual_batch if batch_size is None else batch_size
    if min(iterations, batch_size, 1 if patch_size is None else patch_size) < 1 or seed < 0:
        raise ValueError("iterations, batch_size and patch_size must be 1 or more, seed 0 or more")
    model = Choices(sigma, noise).complete_model()
    model = model.as_added() if model is not None and mode == "synthetic" else model
    levels = None if model is not None else _sigma_range(sigma, mode)

    def sampler(sources: Sequence[Source]) -> _Sampler:
        examples = Examples(sources, grey, levels is None and mode != "synthetic", model)
        return _Sampler(examples, range(len(examples)), mode, levels or model, patch_size, seed)

    training = sampler([source for source in (noisy, clean) if source is not None])
    if isinstance(validation, int | float):
        training, held_out = _hold_out(training, validation)
    else:
        held_out = sampler(validation if mode == "pairs" else [validation])
    optimizer = _optimizer(layer if device is None else layer.to(choose_device(device)), lr)
    objective = Objective(layer, mode == "sure", next(layer.parameters()).device)
    settings = {"mode": mode, "images": len(training.indices), "sigma": levels, "seed": seed}
    settings |= {"iterations": iterations, "batch_size": batch_size, "patch_size": patch_size}
    settings |= {"lr": lr, "grey": grey, "noise": repr(model)}
    store = None
    if checkpoint is not None:
        settings |= {"layer": outline(layer), "data": training.examples.fingerprint()}
        store = Checkpoint(checkpoint, layer, [optimizer], settings)
    with distributed.process_group(objective.device), torch.enable_grad():
        run = _Training(objective, optimizer, training, held_out, store)
        return run.finish(iterations, batch_size, progress)


def _hold_out(sampler: _Sampler, share: float) -> tuple[_Sampler, _Sampler | None]:
    if not 0 <= share < 1:
        raise ValueError(f"validation must be a share in [0, 1), or images, not {share}")
    order = np.random.default_rng(sampler.seed).permutation(len(sampler.indices)).tolist()
    count = int(share * len(order))
    held_out = replace(sampler, indices=order[:count]) if count else None
    return replace(sampler, indices=order[count:]), held_out


@dataclass
class _Training:
    objective: Objective
    optimizer: torch.optim.Optimizer
    training: _Sampler
    held_out: _Sampler | None
    store: Checkpoint | None

    def finish(self, iterations: int, batch_size: int, progress: bool) -> History:
        rank, ranks = distributed.rank_and_size()
        batch_size = max(batch_size, ranks)
        history = History(**((self.store and self.store.restore()) or {}))
        history.validation = [(done, loss) for done, loss in history.validation]
        model, saved, done = distributed.share(self.objective), time.monotonic(), len(history.loss)
        if done == 0:
            self._validate(history)
        hidden = not progress or rank > 0
        for iteration in (
            bar := tqdm(range(done, iterations), "fit", iterations, initial=done, disable=hidden)
        ):
            patches = [
                self.training.patch(iteration + 1, k) for k in range(rank, batch_size, ranks)
            ]
            self.optimizer.zero_grad()
            loss = model(patches) / batch_size
            (loss * ranks).backward()  # the ranks' gradients are averaged
            history.loss.append(distributed.total(loss))
            self._update(iteration / iterations, history.loss[-1])
            last = iteration + 1 == iterations
            if last or (iteration + 1) % math.ceil(iterations / VALIDATIONS) == 0:
                self._validate(history)
                bar.set_postfix(loss=np.mean(history.loss[-50:]), refresh=False)
            due = last or time.monotonic() - saved >= SECONDS_BETWEEN_CHECKPOINTS
            if self.store is not None and rank == 0 and due:
                self.store.save(asdict(history))
                saved = time.monotonic()
        self.optimizer.zero_grad()
        return history

    def _update(self, fraction: float, loss: float) -> None:
        grads = [p.grad for p in self.objective.parameters() if p.grad is not None]
        if not (math.isfinite(loss) and torch.nn.utils.get_total_norm(grads).isfinite()):
            raise ValueError(
                "the loss or its gradient is no longer finite, so the layer keeps its last values; "
                "lower lr, or leave out the coefficient that made the scheme unstable"
            )
        for group in self.optimizer.param_groups:
            group["lr"] = group["peak"] * (1 + math.cos(math.pi * fraction)) / 2
        with torch.device("cpu"):  # torch 2.9 would count the steps on the default device
            self.optimizer.step()

    @torch.no_grad()
    def _validate(self, history: History) -> None:
        if self.held_out is not None:
            count = VALIDATION_PATCHES
            loss = sum(float(self.objective([self.held_out.patch(0, k)])) for k in range(count))
            history.validation.append((len(history.loss), loss / count))
