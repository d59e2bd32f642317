"""From a batch in its own units to one checked problem for a layer, and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..core import checks
from ..core.stencil import Spacing
from ..layer.denoiser import Denoiser
from ..layer.evolution import Evolution
from ..noise import estimate_sigma
from .units import Scaling, from_float, integer_range, to_float


class Problem(NamedTuple):
    """What a layer is called with, in the layer's units."""

    image: Tensor
    sigma: Tensor
    spacing: Spacing | None
    estimated: bool


class Denoised(NamedTuple):
    image: Any  #: like the input
    sigma: list[float]  #: each image's noise level, in the data's units
    steps: list[int]  #: 0 where they were not counted


def denoise_batch(
    images: NDArray | Tensor,
    sigma: Any,
    layer: nn.Module,
    *,
    spacing: Sequence[float] | None = None,
    device: torch.device | str | None = None,
    count_steps: bool = False,
) -> Denoised:
    """Denoise (B, C, H, W) or (B, C, D, H, W) data in its own units, each image on its own."""
    x = to_float(images)
    if x.numel() == 0:
        return Denoised(from_float(x.clone(), images), [0.0] * len(x), [0] * len(x))
    if integer_range(images.dtype) is None:
        checks.warn_if_levels(sigma, x)
    with torch.set_grad_enabled(x.requires_grad and torch.is_grad_enabled()):
        scaling = Scaling(x, images.dtype, device)
        given = None if sigma is None else checks.broadcast_sigma(sigma, scaling.image)
        problem = _pose(scaling, given, spacing, getattr(layer, "backend", "auto"))
        result, steps = _solve(problem, layer, count_steps)
        result = scaling.undo(result)
    used = problem.sigma * scaling.unit if given is None else given
    levels = used.detach().flatten(1).mean(1).expand(len(x)).tolist()
    return Denoised(from_float(result, images), levels, steps)


def _pose(
    scaling: Scaling, sigma: Tensor | None, spacing: Sequence[float] | None, backend: str
) -> Problem:
    x, grid = scaling.image, None
    if spacing is not None:
        grid = checks.proportions(checks.check_spacing(spacing, x.ndim - 2))
    if sigma is not None:
        return Problem(x, sigma / scaling.unit, grid, estimated=False)
    return Problem(x, checks.broadcast_sigma(estimate_sigma(x, backend=backend), x), grid, True)


def _solve(problem: Problem, layer: nn.Module, count_steps: bool) -> tuple[Tensor, list[int]]:
    x, sigma, spacing, estimated = problem
    if not isinstance(layer, Denoiser) or type(layer).forward is not Denoiser.forward:
        return layer(x, sigma), [0] * len(x)
    runs: list[Evolution] = []
    keywords: dict[str, Any] = {} if spacing is None else {"spacing": spacing}
    keywords |= {"observer": runs.append} if count_steps else {}
    # A given 0 stops every scheme, but an estimate of 0 only those that read it.
    stops_too_much = estimated and not sigma.flatten(1).any(1).all()
    result = layer(x, None if stops_too_much else sigma, advise=False, **keywords)
    return result, runs[-1].steps.tolist() if runs else [0] * len(x)
