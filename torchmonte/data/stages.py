"""A batch in its own units through the three stages: plan, run and check."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..core import checks, holes, ranges
from ..core.state import State
from ..core.stencil import Spacing
from ..core.transfer import to_device
from . import residual, units
from .check import ImageReport, check
from .choices import Choices
from .plan import make_plan
from .run import run


class Denoised(NamedTuple):
    image: Any  #: like the input
    reports: list[ImageReport]  #: with notes only, unless a report was asked for
    sigma: Tensor | None = None  #: if it was to be kept; it broadcasts against the batch


def denoise_batch(
    images: NDArray | Tensor,
    layer: nn.Module,
    choices: Choices,
    *,
    device: torch.device | None = None,
    report: bool = False,
    keep_sigma: bool = False,
) -> Denoised:
    """Denoise (B, C, H, W) or (B, C, D, H, W) data in its own units, each image on its own.

    `keep_sigma` implies a report, and also returns σ in the data's units, before `strength`.
    """
    report = report or keep_sigma
    x, dtype = units.to_float(images, device), units.result_dtype(images, choices.dtype)
    if x.numel() == 0:
        return Denoised(units.from_float(x.clone(), images, dtype), [ImageReport()] * len(x))
    with torch.set_grad_enabled(x.requires_grad and torch.is_grad_enabled()):
        given = load(x, images.dtype, choices, getattr(layer, "backend", "auto"))
        plan, batch = make_plan(given, (images.dtype, dtype), layer, choices, report)
        largest = (max(-image.low, image.high) for image in plan.images)
        if choices.noise is not None and any(ranges.needs_double(v, x.dtype) for v in largest):
            given = load(x.double(), images.dtype, choices, given.backend)
            plan, batch = make_plan(given, plan.dtypes, layer, choices, report)
        if keep_sigma and batch.sigma is None and plan.law is not None:
            batch = batch.replaced(sigma=plan.law.sigma(batch.u, batch.mask, batch.backend))
        before = plan.grid and residual.sample(x, plan.grid)
        output = run(plan, layer, batch)
    reports, result = check(plan, output, batch.mask, layer, choices.sigma, before), output.image
    if any(report.kept for report in reports):
        kept = torch.tensor([r.kept or (False,) * x.shape[1] for r in reports], device="cpu")
        kept = to_device(kept.reshape(*kept.shape, *(1,) * (x.ndim - 2)), x.device)
        kept = kept & batch.mask if choices.despike and batch.mask is not None else kept
        is_overwritten = len(x) == 1 and units.integer_range(images.dtype) is not None
        result = torch.where(kept, units.to_float(images, device) if is_overwritten else x, result)
    result = units.from_float(result, images, dtype)
    sigma = batch.sigma if keep_sigma else None
    return Denoised(holes.put_back(result, images, given.mask), reports, sigma)


def load(x: Tensor, dtype: Any, choices: Choices, backend: str) -> State:
    """The float data, with all that has a value for each pixel: its holes, and a given σ."""
    mask = holes.check_mask(choices.mask, x)
    if mask is not None or units.integer_range(dtype) is None:
        mask = holes.with_unusable(mask, x, wait=True)
    sigma: Any = None if choices.sigma is None else checks.broadcast_sigma(choices.sigma, x)
    if sigma is not None and not np.isscalar(choices.sigma):
        sigma = checks.usable_sigma(sigma, mask)
    spacing: Spacing = ()  # the layer's own
    if choices.spacing is not None:
        spacing = checks.proportions(checks.check_spacing(choices.spacing, x.ndim - 2))
    return State(x, x, sigma, spacing, backend, mask=mask)
