"""Whether a result may be wrong: signal was removed, or noise is left, or nothing happened."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..noise.bounds import NoiseBounds
from ..noise.jets import WindowGrid
from .residual import Removal

# A result is taken back if it would be worse than its input with noise at one of these multiples
# of the two lower bounds, and is doubted at those of the least. The last holds if this share of the
# picture's own variation was removed.
_OF_LEAST, _OF_LOW, _DOUBTED, _DOUBTED_IF_MOST, _MOST = 2.0, 1.25, 1.15, 0.92, 0.35
# What was removed is plain white noise if it is within these multiples of the finest detail in the
# quiet windows. It then takes these multiples of the median, and of the low bound.
_PLAIN, _OF_MEDIAN, _DOUBTED_IF_PLAIN = (0.6, 1.25), 1.7, 2.5
# Without bounds, the noise is at most so many times a window's finest detail, and so many times
# that of the quiet windows.
_OF_FINEST, _OF_QUIET = 1.5, 3.0
# Weak evidence is worth a warning only for a change of this share of the range, which is 36 dB.
_VISIBLE = 0.016
# A change is none below this share of the picture's own variation, or of a step of the data.
_NO_CHANGE, _NO_STEP = 0.003, 0.2
# Stripes agree this well between the halves of a picture, and make this share of its curvature.
_ALIKE, _STRIPED = 0.7, 0.5


class Doubt(str):
    """A note that `denoise` raises as a `ResultWarning`."""


class Verdicts(NamedTuple):
    """For each of the N = B·C channels of a batch."""

    harmed: Tensor
    doubtful: Tensor
    unchanged: Tensor  #: though it has something that could change
    blank: Tensor
    visibly_changed: Tensor
    striped: Tensor  #: (N, 2): along rows, and along columns
    sigma: Tensor  #: a likely noise level, to suggest; NaN if none is known


def _grows_error(removed: Tensor, sigma: Tensor) -> Tensor:
    """What is removed beyond the noise is signal, and costs what the noise's removal gains."""
    return (removed.square() - 2 * removed.minimum(sigma).square()).nansum(1) > 0


def _lost_signal(
    removed: Tensor, spread: Tensor, bounds: NoiseBounds, is_plain: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether that is likely, and whether it is possible."""
    least, low, median, _ = bounds.quantiles.double().exp().unbind(2)
    is_most = removed.square().nansum(1, True) > _MOST * spread.square().nansum(1, True)
    grows = partial(_grows_error, removed.where(bounds.usable, torch.nan))
    likely = grows(_OF_LEAST * least) | grows(_OF_LOW * low)
    possible = grows(least * torch.where(is_most, _DOUBTED_IF_MOST, _DOUBTED))
    if_plain = grows(_OF_MEDIAN * median), grows(_DOUBTED_IF_PLAIN * low)
    return if_plain[0].where(is_plain, likely), if_plain[1].where(is_plain, possible)


def judge(
    found: Removal, bounds: NoiseBounds | None, grid: WindowGrid, step: float, span: Tensor
) -> Verdicts:
    """`step` is what the result will be rounded to, or 0, and `span` each channel's range."""
    removed, spread, finest = (t.double() for t in found[:3])
    varies = spread > 0
    share = (removed / spread).where(varies, torch.nan).square().nanmean(1).sqrt()
    typical = removed.where(varies, torch.nan).square().nanmean(1).sqrt()
    unchanged = (share < _NO_CHANGE) | (typical < _NO_STEP * step)
    visible = typical > _VISIBLE * span
    quiet = finest.where(varies, torch.nan).nanquantile(0.25, 1)
    if bounds is None:
        ceiling = (_OF_FINEST * finest).minimum(_OF_QUIET * quiet[:, None])
        doubtful = _grows_error(removed, ceiling) & visible
        harmed, sigma = torch.zeros_like(doubtful), typical * torch.nan
    else:
        is_plain = (_PLAIN[0] * quiet < typical) & (typical < _PLAIN[1] * quiet)
        harmed, doubtful = _lost_signal(removed, spread, bounds, is_plain)
        harmed, doubtful = (flags & (typical > bounds.step) for flags in (harmed, doubtful))
        median = bounds.quantiles[..., 2].double().exp()
        sigma = median.where(bounds.usable, torch.nan).nanmedian(1).values
    striped = _stripes(found, grid, typical.nan_to_num().clamp_min(step))
    harmed, doubtful, blank = harmed & ~unchanged, doubtful & ~unchanged, ~varies.any(1)
    return Verdicts(harmed, doubtful, unchanged, blank, visible, striped, sigma)


def _stripes(found: Removal, grid: WindowGrid, visible: Tensor) -> Tensor:
    """Whether most lines bend the result in one half of the picture just as in the other."""
    lines, curvature = (t.double().unflatten(1, tuple(map(len, grid))) for t in found[3:])
    verdicts = []
    for axis, along in (0, 3), (1, 2):
        if lines.shape[along] < 4:
            verdicts.append(torch.zeros(len(lines), dtype=torch.bool, device="cpu"))
            continue
        halves = lines[..., axis, :].tensor_split(2, along)
        one, other = (half.nanmedian(along).values.flatten(1) for half in halves)
        shared = ((one + other).abs() - (one - other).abs()).nanmedian(1).values / 2
        size = (one.abs() + other.abs()).nanmedian(1).values / 2
        all_bends = curvature[..., axis].flatten(1).nanmedian(1).values
        is_plain = (shared > _STRIPED * all_bends) & (shared > visible / 4)
        verdicts.append(is_plain & (shared > _ALIKE * size))
    return torch.stack(verdicts, 1)


def _give_sigma(sigma: float, gain: float | None) -> str:
    """One digit, so that the files of a folder share their notes."""
    if not sigma > 0:
        return "give sigma (--sigma), the noise of an empty patch in the data's own units"
    advice = f"give sigma (--sigma), which may be about {float(f'{sigma:.1g}'):g}"
    return advice + (f", or noise='poisson:gain={1 / gain:.3g}' by its header" if gain else "")


def on_signal(kept: tuple[bool, ...], sigma: float, gain: float | None) -> Doubt:
    if kept:
        fate = "it is left as it is" if all(kept) else "some channels are left as they are"
        return Doubt(
            f"what would be removed looks like signal, such as stars or fine texture, so {fate}"
            f"; to denoise it, {_give_sigma(sigma, gain)}"
        )
    return Doubt(
        "some of what was removed may be signal, such as stars or fine texture; look at it with "
        f"diagnose (--diagnose), and if so, {_give_sigma(sigma, gain)}"
    )


def on_grain(sigma: float) -> Doubt:
    return Doubt(
        "noise seems to be left in some or all of the picture; to remove it, "
        + _give_sigma(sigma, None)
    )


def on_stripes(lines: str) -> Doubt:
    return Doubt(
        f"stripes remain along the {lines}, and more strength would not remove them; if the "
        "detector made them, subtract a dark frame or each line's median first"
    )


TOO_MUCH = Doubt(
    "more was removed than the noise can explain, so detail has been smoothed away; try the "
    "default method, or fewer steps, and mask or despike any outliers"
)
COARSE = Doubt(
    "coarse or patchy grain was taken for noise and removed, and real texture can look the same; "
    "look at it with diagnose (--diagnose), and to keep it, lower strength (--strength)"
)
UNCHANGED = Doubt(
    "next to nothing changed, as no noise was found beside the picture's own detail; if there is "
    "some, " + _give_sigma(torch.nan, None)
)
