"""Complex data as pairs of real channels, which share one σ."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import holes
from ..core.transfer import to_host
from ..noise import Gaussian
from . import units
from .check import Doubt, ImageReport
from .choices import Choices
from .colour import middle_slice
from .series.planes import binned

# A result with less than this share of the data's power has lost the picture.
_LEAST_POWER = 0.15
# So has one that left no more in most cells of this side, if their power varied by that factor.
_CELL, _VARIED = 12, 3.0
_RANDOM_PHASE = Doubt(
    "the phase changes at random from pixel to pixel, as in single-look radar, and a mean would "
    "erase the picture, so it is left as it is; denoise its magnitude, or give sigma (--sigma)"
)


def is_complex(x: Any) -> bool:
    return x.is_complex() if isinstance(x, Tensor) else np.iscomplexobj(x)


def parts_of(images: Any) -> Any:
    """(B, 2C, ...) from (B, C, ...)."""
    stack: Any = torch.stack if isinstance(images, Tensor) else np.stack
    count, channels, *sizes = images.shape
    return stack([images.real, images.imag], 2).reshape(count, 2 * channels, *sizes)


def as_parts(images: Any, choices: Choices) -> tuple[Any, Choices]:
    """The real batch, and the choices for it."""
    if choices.dtype is not None:
        raise ValueError("complex data keeps its type; leave dtype out, and convert the result")
    if not isinstance(choices.model, Gaussian | None):
        raise ValueError(
            f"complex data has no {type(choices.model).__name__} noise, which is that of "
            "magnitudes or counts; leave noise out, or denoise the magnitude"
        )

    def for_both(value: Any) -> Any:
        if getattr(value, "ndim", 0) != images.ndim or value.shape[1] == 1:
            return value
        return value[:, [k // 2 for k in range(2 * value.shape[1])]]

    parts, mask = parts_of(images), choices.mask
    is_known = abs(images) < np.inf
    if not is_known.all():  # a hole in one part is a hole in both
        x = units.to_float(parts[:, ::2])
        given, known = holes.check_mask(mask, x), holes.check_mask(is_known, x)
        mask = known if given is None or known is None else given & known
    sigma, mask = for_both(choices.sigma), for_both(mask)
    return parts, replace(choices, sigma=sigma, mask=mask, is_complex=True)


def _are_erased(before: Tensor, after: Tensor) -> list[bool]:
    """Air loses its power too, but is equally faint everywhere."""
    unit = units.sample_of(before).nan_to_num(0, 0, 0).abs().amax(1).clamp_min(1e-30)

    def powers(x: Tensor) -> Tensor:
        plane = middle_slice(x).flatten(1, -3) / unit[:, None, None, None]
        return binned(plane.nan_to_num(0, 0, 0).square().sum(1), _CELL).flatten(1)

    old, new = to_host((powers(before), powers(after)), before.device)
    is_lost = new < _LEAST_POWER * old
    faint, bright = old.where(is_lost, torch.nan).nanquantile(old.new_tensor([0.1, 0.97]), 1)
    is_varied = (bright > _VARIED * faint) & (2 * is_lost.sum(1) > (old > 0).sum(1))
    return (is_varied | (new.sum(1) < _LEAST_POWER * old.sum(1))).tolist()


def checked(
    parts: Any, result: Any, reports: list[ImageReport], choices: Choices
) -> tuple[Any, list[ImageReport]]:
    """The complex result. Speckle passes for noise in both parts, and is taken back."""
    if choices.sigma is None and 0 not in parts.shape:
        is_erased = _are_erased(*(units.to_float(t).detach() for t in (parts, result)))
        if any(is_erased):
            stack: Any = torch.stack if isinstance(parts, Tensor) else np.stack
            result = stack([(parts if flag else result)[k] for k, flag in enumerate(is_erased)])
            kept = {"notes": (_RANDOM_PHASE,), "kept": (True,) * parts.shape[1]}
            pairs = zip(reports, is_erased, strict=True)
            reports = [report._replace(**kept) if flag else report for report, flag in pairs]
    reports = [report._replace(kept=report.kept[::2]) for report in reports]
    if isinstance(result, Tensor):
        return torch.complex(result[:, ::2], result[:, 1::2]), reports
    whole = np.empty_like(result[:, ::2], np.result_type(result.dtype, np.complex64))
    whole.real, whole.imag = result[:, ::2], result[:, 1::2]
    return whole, reports
