"""A batch in its own units as floats, through the stages for images or those for series."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..core import checks, holes
from ..core.state import State
from ..core.stencil import Spacing
from . import complex_data, units
from .check import ImageReport
from .choices import Choices
from .images import Assignment, Outcome, denoise_images
from .restoration.stages import left_as_given, restored
from .series.stages import denoise_series, is_series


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
    """Denoise (B, C, H, W) or (B, C, D, H, W) data in its own units, by image or by series.

    `keep_sigma` implies a report, and also returns σ in the data's units, before `strength`.
    """
    if complex_data.is_complex(images):
        parts, choices = complex_data.as_parts(images, choices)
        own = denoise_batch(
            parts, layer, choices, device=device, report=report, keep_sigma=keep_sigma
        )
        image, reports = complex_data.checked(parts, own.image, own.reports, choices)
        return Denoised(image, reports, None if own.sigma is None else own.sigma[:, ::2])
    x, dtype = units.to_float(images, device), units.result_dtype(images, choices.dtype)
    if x.numel() == 0:
        return Denoised(units.from_float(x.clone(), images, dtype), [ImageReport()] * len(x))
    with torch.set_grad_enabled(x.requires_grad and torch.is_grad_enabled()):
        given = load(x, images.dtype, choices, getattr(layer, "backend", "auto"))
        job = Assignment(layer, choices, (images.dtype, dtype), report or keep_sigma, keep_sigma)
        result, reports, sigma = restored(_denoised, given, job)
    result = units.from_float(result, images, dtype)
    valid = left_as_given(given.mask, choices)
    return Denoised(holes.put_back(result, images, valid), reports, sigma)


def _denoised(given: State, job: Assignment) -> Outcome:
    return (denoise_series if is_series(given.u.shape, job) else denoise_images)(given, job)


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
