"""From a batch in its own units to one checked problem for a layer, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..core import checks, holes, stencil
from ..core.stencil import Spacing
from ..layer.denoiser import Denoiser
from ..layer.evolution import Evolution
from ..learned import LearnedMONTE
from . import advice, units
from .assessment import assess, in_words, remove_bias
from .channels import are_colour
from .choices import Choices


class Problem(NamedTuple):
    """What a layer is called with, in the layer's units."""

    image: Tensor
    sigma: Tensor
    mask: Tensor | None
    spacing: Spacing | None

    def mapped(self, change: Callable[..., Tensor]) -> "Problem":
        mask = None if self.mask is None else change(self.mask)
        return Problem(change(self.image), change(self.sigma), mask, self.spacing)


class Account(NamedTuple):
    """What was found in one image, and done to it."""

    sigma: float = 0.0  #: the mean noise level, in the data's units
    steps: int = 0
    noise: str = ""
    notes: tuple[str, ...] = ()


class Denoised(NamedTuple):
    image: Any  #: like the input
    accounts: list[Account]  #: with notes only, unless a full account was asked for


def denoise_batch(
    images: NDArray | Tensor,
    layer: nn.Module,
    choices: Choices,
    *,
    device: torch.device | str | None = None,
    account: bool = False,
) -> Denoised:
    """Denoise (B, C, H, W) or (B, C, D, H, W) data in its own units, each image on its own."""
    x, dtype = units.to_float(images), units.result_dtype(images, choices.dtype)
    if x.numel() == 0:
        return Denoised(units.from_float(x.clone(), images, dtype), [Account()] * len(x))
    if x.dtype == torch.float64 and torch.device(device or x.device).type == "mps":
        device = "cpu"  # Apple's GPUs have no float64, and float32 would lose digits
    with torch.set_grad_enabled(x.requires_grad and torch.is_grad_enabled()):
        valid = holes.with_unusable(holes.check_mask(choices.mask, x), x)
        x, valid = x.to(device), None if valid is None else valid.to(device)
        noise = assess(x, valid, choices, getattr(layer, "backend", "auto"))
        accounts = [Account()] * len(x)
        if account:
            levels = noise.sigma.detach().flatten(1).mean(1).expand(len(x)).tolist()
            phrases = in_words(noise, choices, len(x))
            accounts = [
                Account(level, 0, text) for level, text in zip(levels, phrases, strict=True)
            ]
        spare = units.integer_range(dtype) is not None and noise.bias is None
        scaling = units.Rescaling(x, noise.mask, noise.sigma, images.dtype, spare)
        problem = _pose(scaling, noise.sigma, noise.mask, choices)
        result, steps = _solve(problem, layer, choices, account)
        result = remove_bias(scaling.undo(result), noise)
        if choices.despike:
            result = holes.fill(result, noise.mask)
    for k, (low, high) in enumerate(scaling.ranges):
        own = None if valid is None else valid[k % len(valid)]
        notes = [advice.on_sigma(choices.sigma, low, high, images.dtype)]
        if own is not None and not own.any():
            notes.append(advice.ALL_HOLES)
        elif units.integer_range(dtype) not in (None, (0, 1)):
            notes.append(advice.on_rounding(result[k], own, low))
        accounts[k] = accounts[k]._replace(steps=steps[k], notes=tuple(filter(None, notes)))
    return Denoised(_with_holes(units.from_float(result, images, dtype), images, valid), accounts)


def warn_of(denoised: Denoised) -> Any:
    """The image, after a warning for each kind of note."""
    for note in dict.fromkeys(note for account in denoised.accounts for note in account.notes):
        checks.warn(note)
    return denoised.image


def _pose(
    scaling: units.Rescaling, sigma: Tensor, mask: Tensor | None, choices: Choices
) -> Problem:
    x, spacing = scaling.image, choices.spacing
    grid = (
        None if spacing is None else checks.proportions(checks.check_spacing(spacing, x.ndim - 2))
    )
    factor = scaling.unit if choices.strength == 1 else scaling.unit / choices.strength
    # An estimate is ours to overwrite, which spares a large image a second map.
    in_place = (
        choices.sigma is None
        and choices.noise is None
        and not sigma.requires_grad
        and len(sigma) == len(factor)
    )
    return Problem(x, sigma.div_(factor) if in_place else sigma / factor, mask, grid)


def _solve(
    problem: Problem, layer: nn.Module, choices: Choices, count_steps: bool
) -> tuple[Tensor, list[int]]:
    """Call the layer on the images that are to be treated alike, group by group."""
    x, sigma, mask, _ = problem
    apart = [choices.rgb is False and x.shape[1] == 3] * len(x)
    if x.shape[1] == 3 and any(isinstance(module, LearnedMONTE) for module in layer.modules()):
        apart = [not colour for colour in are_colour(x, sigma, mask, choices.rgb)]
    # A given 0 stops every scheme, but an estimate of 0 only those that read it.
    blind = choices.sigma is None and choices.noise is None and choices.strength > 0
    silent = (blind & ~sigma.flatten(1).any(1)).expand(len(x)).tolist()
    if blind and not takes_maps(layer):
        level = stencil.root(sigma.square().mean(tuple(range(1, x.ndim)), keepdim=True))
        problem = problem._replace(sigma=level)
    treatments = list(zip(apart, silent, strict=True))
    if len(set(treatments)) == 1:
        return _call(problem, layer, *treatments[0], count_steps)
    result, steps = torch.empty_like(x), np.zeros(len(x), int)
    for treatment in dict.fromkeys(treatments):
        group = [k for k, own in enumerate(treatments) if own == treatment]
        some = problem.mapped(lambda t, group=group: t[group] if len(t) > 1 else t)
        result[group], steps[group] = _call(some, layer, *treatment, count_steps)
    return result, steps.tolist()


def _call(
    problem: Problem, layer: nn.Module, apart: bool, silent: bool, count_steps: bool
) -> tuple[Tensor, list[int]]:
    batch, channels = problem.image.shape[:2]
    if apart:
        folded = problem.mapped(lambda t: t.expand(batch, channels, *t.shape[2:]).flatten(0, 1))
        result, steps = _call(
            folded.mapped(lambda t: t[:, None]), layer, False, silent, count_steps
        )
        return result.reshape(problem.image.shape), np.reshape(steps, (batch, -1)).max(1).tolist()
    x, sigma, mask, spacing = problem
    if not isinstance(layer, Denoiser) or type(layer).forward is not Denoiser.forward:
        return layer(holes.fill(x, mask), sigma), [0] * batch  # it may take nothing more
    runs: list[Evolution] = []
    given = {"mask": mask, "spacing": spacing, "observer": runs.append if count_steps else None}
    keywords = {name: value for name, value in given.items() if value is not None}
    result = layer(x, None if silent else sigma, advise=False, **keywords)
    return result, runs[-1].steps.tolist() if runs else [0] * batch


def takes_maps(layer: nn.Module) -> bool:
    """Whether a module can be trusted with a σ map. Others get one number for each image."""
    return any(isinstance(module, Denoiser) for module in layer.modules())


def _with_holes(result: Any, images: Any, valid: Tensor | None) -> Any:
    """`result`, with the holes exactly as they are in `images`."""
    if valid is None:
        return result
    if isinstance(result, Tensor):
        original = images.as_subclass(Tensor)
        lost = not result.is_floating_point() and not original.isfinite().all()
        kept = torch.where(valid.to(result.device), result, original.to(result.dtype))
    else:
        lost = result.dtype.kind != "f" and not np.isfinite(images).all()
        with np.errstate(invalid="ignore", over="ignore"):
            np.copyto(result, images, "unsafe", where=~valid.cpu().numpy())
        kept = result
    if lost:
        raise ValueError(f"{result.dtype} cannot hold this image's NaN holes; choose a float dtype")
    return kept
