"""The check of signals of one axis, which have no room for a picture's windows."""

import math

import torch
from torch import Tensor

from ..core.transfer import to_host
from . import doubts
from .check import ImageReport

_WINDOW = 64
# Differences of this order keep white noise, and next to nothing of a line three samples wide.
_ORDER = 8
# No noise moves a value by this many times the usual size of its neighbours' finest detail.
_OUTLYING = 7.0
_MEDIAN_OF_NORMAL = 0.6745


def _in_windows(x: Tensor) -> Tensor:
    count = max(1, x.shape[-1] // _WINDOW)
    return x[..., : x.shape[-1] // count * count].unflatten(-1, (count, -1))


def _measured(x: Tensor, result: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For (B, C, n) signals with NaN in their holes: harm, lost lines, and a likely σ."""
    unit = (
        (x - result).abs().nan_to_num().amax(-1, keepdim=True).clamp_min(1e-30)
    )  # for the squares
    finest = _in_windows(x.diff(_ORDER) / unit).abs() / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    removed = _in_windows(((x - result) / unit)[..., _ORDER // 2 : -_ORDER // 2]).abs()
    taken, most = (own.square().nanmean(-1).sqrt().flatten(0, 1) for own in (removed, finest))
    usual = finest.nanmedian(-1, keepdim=True).values / _MEDIAN_OF_NORMAL
    # Sparse counts are mostly 0, yet a whole count is noise.
    steps = x.diff().abs()
    step = steps.where(steps > 0, torch.inf).amin(-1, keepdim=True) / unit
    has_lines = (removed > _OUTLYING * usual.maximum(step[..., None])).flatten(2).any(-1)
    sigma = usual.flatten(2).nanmedian(-1).values * unit[..., 0]
    return doubts.grows_error(taken, most).reshape(has_lines.shape), has_lines, sigma


def checked(
    reports: list[ImageReport], x: Tensor, result: Tensor, valid: Tensor | None, may_keep: bool
) -> list[ImageReport]:
    """The reports of (B, C, 1, n) signals whose σ was estimated, with any doubts added."""
    if x.shape[-1] < 4 * _ORDER:
        return reports
    x = x.detach() if valid is None else x.detach().where(valid, torch.nan)
    found = to_host(_measured(x[:, :, 0], result.detach()[:, :, 0]), x.device)
    own = []
    for report, harmed, has_lines, sigma in zip(reports, *found, strict=True):
        if (risky := harmed | has_lines).any():
            kept = tuple(harmed.tolist()) if may_keep and harmed.any() else ()
            note = doubts.on_signal(kept, float(sigma[risky].min()), None)
            report = report._replace(notes=(*report.notes, note), kept=kept)
        own.append(report)
    return own
