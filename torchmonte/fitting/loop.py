"""`fit`: from its arguments to a training run."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import torch
from torch import nn

from ..core.coefficient import Coefficient
from ..core.ranks import choose_device
from ..data.choices import Choices
from ..equation import EdgeAdaptive, Equalizer
from ..layer.saving import outline
from ..noise.words import NoiseChoice
from ..steps import NonflatAlternatingDirections
from ..storage.archive import FilePath
from . import distributed
from .examples import Examples, SigmaRange
from .history import History  # pickles of earlier releases look for it here
from .objective import Loss, Objective
from .patches import TURNS, Sampler, Strip, Turn
from .resume import Checkpoint, stored_settings
from .sources import Source, digest
from .training import Callback, Training
from .validation import HeldOut

COEFFICIENT_RATE, NETWORK_RATE = 0.15, 1e-3
_RELEASED_NETWORK_RATE = 3e-4
# Adam's first steps are as long as they can be, which upsets a trained network.
WARM_UP = 0.05
BATCH, NOISY_BATCH = 4, 12  # without targets, the gradients are noisier
PATCH, WIDE_PATCH = 128, 512
_IMAGE_WIDE = (Equalizer, EdgeAdaptive, NonflatAlternatingDirections)
SECONDS_BETWEEN_CHECKPOINTS = 10.0
# An endless iterable is read up to the patches of the run, or up to this many images.
_LEAST_READ = 1000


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


def _optimizer(layer: nn.Module, lr: float | None, as_released: bool) -> torch.optim.Optimizer:
    rate, warm_up = (_RELEASED_NETWORK_RATE, 0) if as_released else (NETWORK_RATE, WARM_UP)
    raws = {id(module.raw) for module in layer.modules() if isinstance(module, Coefficient)}
    groups = [
        {"params": [p], "peak": lr or COEFFICIENT_RATE, "warm_up": 0, "is_network": False}
        if id(p) in raws
        else {"params": [p], "peak": lr or rate, "warm_up": warm_up, "is_network": True}
        for p in layer.parameters()
        if p.requires_grad
    ]
    if not groups:
        raise ValueError(
            "the layer has nothing to fit; build it with learnable=True, or with names"
        )
    # Squared errors are tiny numbers, whose gradients the usual eps would swamp.
    return torch.optim.Adam(groups, betas=(0.9, 0.98), eps=1e-14)


def _turns(layer: nn.Module, sampler: Sampler, augment: bool | None) -> Sequence[Turn]:
    turns = TURNS if augment else sampler.symmetries()
    spacings = [getattr(module, "spacing", None) or (1,) for module in layer.modules()]
    is_square = all(len(set(spacing[-2:])) == 1 for spacing in spacings)
    return [turn for turn in turns if is_square or not turn[2]]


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
    loss: Loss | None = None,
    callback: Callback | None = None,
    augment: bool | None = None,
) -> History:
    """Fit a layer's learnable parameters in place, with Adam on random patches.

    `clean` alone adds noise. `noisy` and `clean` are pairs, and `clean` may be a second noisy
    exposure. `noisy` alone measures the noise, and minimises an estimate of the error. The layer
    ends with the weights that did best on held-out data, and with its starting weights and a
    `ResultWarning` if none were surely better. Under torchrun, the ranks share each batch.

    Args:
        layer: any module called as `layer(x, sigma)`.
        clean, noisy: a (N, C, H, W) or (N, C, D, H, W) tensor, a folder, a `Dataset`, a
            `DataLoader` or any iterable of images. Give a source of (noisy, clean) tuples as both.
        sigma: in the data's units, or for integer data and files also a fraction of the full scale
            (25 or 25/255). With `clean` alone it may be a (low, high) range; with `noisy`, None
            estimates a map for each image.
        noise: a model from `torchmonte.noise` or its name, in place of `sigma`. With `clean` alone
            it adds the noise. With `noisy` it gives the sigma map, and estimates what it lacks.
        iterations: how many steps the optimiser takes.
        batch_size: 4 patches by default, or 12 from noisy images alone.
        patch_size: the side of a patch; None takes whole images. "auto" is 128, but for pairs and
            a scheme with image-wide means, such as END, it is 512, in batches of one.
        lr: the peak of the cosine schedule. By default 0.15 for coefficients and 1e-3 for networks.
        validation: the share of the images to hold out, or other images (for pairs, a tuple of
            noisy and clean). If the share is fewer than five images, a band of each of the others
            is held out too. All that is scored before the run and ten times during it.
        grey: convert colour images to grey.
        seed: decides the split, the patches and the noise. torch's global generator is not used.
        checkpoint: a file to keep the progress in. If it exists, the run resumes from it.
        device: where to move the layer; by default it stays where it is. Under torchrun, "cuda" is
            the GPU of the local rank.
        progress: whether to show a progress bar, and to print the result in words.
        loss: `loss(result, target)` for a batch, in place of the mean squared error. It also
            chooses the best weights. It needs targets, so `noisy` alone cannot have one.
        callback: `callback(iteration, history)`, called after each iteration, counting from 1.
            If it returns True, the run stops. Numbers and other values do not stop it.
        augment: whether to flip and turn the patches. By default a network gets the flips and
            turns under which the data looks the same, and a scheme's coefficients get none.
    """
    if clean is None and noisy is None:
        raise ValueError("fit needs images: pass clean=, noisy=, or both")
    mode = "synthetic" if noisy is None else "sure" if clean is None else "pairs"
    usual_batch = NOISY_BATCH if mode == "sure" else BATCH
    if patch_size == "auto":
        # A small patch has other means and maxima than its image, and would miss an exact target.
        wide = mode == "pairs" and any(isinstance(m, _IMAGE_WIDE) for m in layer.modules())
        patch_size, usual_batch = (WIDE_PATCH, 1) if wide else (PATCH, usual_batch)
    batch_size = usual_batch if batch_size is None else batch_size
    counts = iterations, batch_size, 1 if patch_size is None else patch_size, seed + 1
    if not all(isinstance(count, Integral) and count >= 1 for count in counts):
        raise ValueError(
            "iterations, batch_size and patch_size must be integers of 1 or more, seed 0 or more"
        )
    if lr is not None and not 0 < lr < math.inf:
        raise ValueError(f"lr must be above 0, not {lr}; leave it out for the usual rates")
    for name, function in ("loss", loss), ("callback", callback):
        if function is not None and (isinstance(function, type) or not callable(function)):
            raise TypeError(f"{name} must be a function of two arguments, not {function!r}")
    if loss is not None and mode == "sure":
        raise ValueError(
            "from noisy images alone, only the squared error can be estimated; leave loss out, or "
            "give targets as clean="
        )
    model = Choices(sigma, noise).complete_model()
    model = model.as_added() if model is not None and mode == "synthetic" else model
    levels = None if model is not None else _sigma_range(sigma, mode)

    stored = None if checkpoint is None else stored_settings(checkpoint)
    is_old = stored is not None and "validation" not in stored
    # A run of an earlier release ends as it would have, unless its loss was the unsound one.
    as_released = is_old and mode != "sure"
    layer = layer if device is None else layer.to(choose_device(device))
    optimizer = _optimizer(layer, lr, as_released)
    objective = Objective(layer, mode == "sure", loss, next(layer.parameters()).device)

    def sampler(sources: Sequence[Source]) -> Sampler:
        most = max(_LEAST_READ, iterations * batch_size)
        examples = Examples(sources, mode, levels or model, layer, grey, most)
        return Sampler(examples, [Strip(k) for k in range(len(examples))], patch_size, seed)

    training = sampler([source for source in (noisy, clean) if source is not None])
    share = float(validation) if isinstance(validation, Real) else None
    if share is not None:
        training, held_out = training.split(share, bands=not as_released)
    elif mode == "pairs" and isinstance(validation, tuple | list) and len(validation) == 2:
        held_out = sampler(validation)
    else:
        held_out = sampler([validation])
    has_network = any(group["is_network"] for group in optimizer.param_groups)
    if (has_network if augment is None else augment) and not as_released:
        training = replace(training, turns=_turns(layer, training, augment))

    store = None
    if checkpoint is not None:
        settings = {"mode": mode, "images": len(training.parts), "sigma": levels, "seed": seed}
        settings |= {"iterations": iterations, "batch_size": batch_size, "patch_size": patch_size}
        settings |= {"lr": lr, "grey": grey, "noise": repr(model), "layer": outline(layer)}
        settings["loss"] = None if loss is None else getattr(loss, "__name__", type(loss).__name__)
        if is_old:
            settings["data"] = training.examples.released_digest()
        else:
            settings |= {"data": digest(training.examples.sources), "augment": augment}
            own = digest(held_out.examples.sources) if share is None else None
            settings |= {"validation": share, "held-out data": own}
        store = Checkpoint(checkpoint, layer, [optimizer], settings)
    with distributed.process_group(objective.device), torch.enable_grad():
        judge = HeldOut(held_out, loss, objective.device) if held_out.parts else None
        run = Training(objective, optimizer, training, judge, store, SECONDS_BETWEEN_CHECKPOINTS)
        return run.finish(iterations, batch_size, callback, progress)
