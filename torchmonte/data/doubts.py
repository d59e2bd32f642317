"""Whether a result may be wrong: signal was removed, or noise is left, or nothing happened."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..noise.bounds import NoiseBounds
from ..noise.jets import WindowGrid
from .residual import Removal

# A result is taken back if it would be worse than its input with noise at one of these multiples
# of the two lower bounds.
_OF_LEAST, _OF_LOW = 2.0, 1.25
# It is doubted at these multiples of the least: for a slight change, for a visible one, and for one
# that takes this share of the picture's own variation.
_IF_SLIGHT, _IF_VISIBLE, _IF_MOST, _MOST = 1.6, 1.15, 0.92, 0.35
# What was removed is plain white noise if it is within these multiples of the finest detail in the
# quiet windows, or within those of each window's own. It is then taken back at this multiple of
# the median, and doubted at that one of the low bound.
_OF_QUIET_ONES, _OF_OWN, _OF_MEDIAN, _IF_PLAIN = (0.6, 1.25), (0.82, 1.1), 1.7, 2.5
# The bounds take coarse grain on a sharp picture for texture. So it is only doubted if it is this
# wide, no more skewed than this, and no more than this share of the picture's variation.
_WIDE, _SYMMETRIC, _MINOR = 0.9, 0.12, 0.2
# Spots give local means this skew, and at least this share of that of single pixels.
_SKEW, _SKEW_KEPT = 0.3, 0.6
# Grain is left if some windows are mostly noise, and little of that was removed.
_SOME, _MOSTLY_NOISE, _LITTLE = 0.15, 0.6, 0.42
# Without bounds, the noise is at most so many times a window's finest detail, and so many times
# that of the quiet windows.
_OF_FINEST, _OF_QUIET = 1.5, 3.0
# Weak evidence is worth a warning only for a change of this share of the range, which is 36 dB.
_VISIBLE = 0.016
# A change is none below this share of the picture's own variation, or of a step of the data.
_NO_CHANGE, _NO_STEP = 0.003, 0.2
# Where only an empty background changed, most windows lost less than this of their finest detail.
_UNTOUCHED = 0.1
# Stripes agree this well between the halves of a picture, and make this share of its curvature.
_ALIKE, _STRIPED = 0.7, 0.5
# Stripes that drift, or that an object dims, agree less well. They bend the picture this many times
# more across the lines than along them.
_SOMEWHAT_ALIKE, _ONE_WAY = 0.25, 3.0
_SUGGESTION = "which may be about"


class Doubt(str):
    """A note that `denoise` raises as a `ResultWarning`."""


class DoubtOnSignal(Doubt):
    """Signal was removed, or may have been."""


def topic_of(note: str) -> str:
    """Notes that differ only in the σ that they suggest have the same."""
    return note.partition(_SUGGESTION)[0]


class Verdicts(NamedTuple):
    """For each of the N = B·C channels of a batch."""

    harmed: Tensor
    doubtful: Tensor
    grainy: Tensor
    unchanged: Tensor  #: though it has something that could change
    blank: Tensor
    visibly_changed: Tensor
    striped: Tensor  #: (N, 2): along rows, and along columns
    sigma: Tensor  #: a likely noise level, to suggest; NaN if none is known


def grows_error(removed: Tensor, sigma: Tensor) -> Tensor:
    """What is removed beyond the noise is signal, and costs what the noise's removal gains."""
    return (removed.square() - 2 * removed.minimum(sigma).square()).nansum(1) > 0


def _lost_signal(
    found: Removal, bounds: NoiseBounds, over_quiet: Tensor, taken: Tensor, visible: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether that is likely, and whether it is possible.

    `over_quiet` is what was removed over the quiet windows' finest detail, and `taken` its share
    of the picture's variance.
    """
    least, low, median, _ = bounds.quantiles.double().exp().unbind(2)
    removed, finest, skews = (t.double() for t in (found.removed, found.finest, found.skew))
    grows = partial(grows_error, removed.where(bounds.usable, torch.nan))
    weights = removed.where(skews.isfinite().all(2), 0)[..., None]
    skew, local_skew = ((skews * weights).nansum(1) / weights.sum(1)).abs().unbind(1)

    likely = grows(_OF_LEAST * least) | grows(_OF_LOW * low)
    doubted = torch.where(taken > _MOST, _IF_MOST, torch.where(visible, _IF_VISIBLE, _IF_SLIGHT))
    possible = likely | grows(doubted[:, None] * least)
    likely &= ~((bounds.grain > _WIDE) & (skew < _SYMMETRIC) & (taken < _MINOR))

    over_own = (removed.square().nansum(1) / finest.minimum(2 * removed).square().nansum(1)).sqrt()
    is_plain = _within(over_quiet, *_OF_QUIET_ONES) | _within(over_own, *_OF_OWN)
    likely = grows(_OF_MEDIAN * median).where(is_plain, likely)
    possible = grows(_IF_PLAIN * low).where(is_plain, possible)
    # Averaging takes the skew out of photon noise, but not out of stars or dark particles.
    holds_spots = (local_skew > _SKEW) & (local_skew > _SKEW_KEPT * skew) & (taken > _MOST)
    return likely, possible | holds_spots


def _within(values: Tensor, low: float, high: float) -> Tensor:
    return (low < values) & (values < high)


def _left_grain(removed: Tensor, spread: Tensor, bounds: NoiseBounds) -> Tensor:
    """Whether little was removed from the windows that hold little but noise."""
    low = bounds.quantiles[..., 1].double().exp()
    is_noise = bounds.usable & (low > _MOSTLY_NOISE * spread) & (low > 2 * bounds.step[:, None])
    share = (removed / low.minimum(spread)).where(is_noise, torch.nan).nanmedian(1).values
    return (share < _LITTLE) & (is_noise.sum(1) > _SOME * bounds.usable.sum(1))


def judge(
    found: Removal, bounds: NoiseBounds | None, grid: WindowGrid, step: float, span: Tensor
) -> Verdicts:
    """`step` is what the result will be rounded to, or 0, and `span` each channel's range."""
    removed, spread, finest = (t.double() for t in (found.removed, found.spread, found.finest))
    varies = spread > 0
    share = (removed / spread).where(varies, torch.nan).square().nanmean(1).sqrt()
    typical = removed.where(varies, torch.nan).square().nanmean(1).sqrt()
    unchanged = (share < _NO_CHANGE) | (typical < _NO_STEP * step)
    visible = typical > _VISIBLE * span
    taken = removed.square().nansum(1) / spread.square().nansum(1)
    quiet = finest.where(varies, torch.nan).nanquantile(0.25, 1)
    if bounds is None:
        ceiling = (_OF_FINEST * finest).minimum(_OF_QUIET * quiet[:, None])
        doubtful = grows_error(removed, ceiling) & visible
        harmed = grainy = torch.zeros_like(doubtful)
        sigma = typical * torch.nan
    else:
        harmed, doubtful = _lost_signal(found, bounds, typical / quiet, taken, visible)
        grainy, visible = _left_grain(removed, spread, bounds), visible | (taken > _MOST)
        harmed, doubtful = (flags & (typical > bounds.step) for flags in (harmed, doubtful))
        median = bounds.quantiles[..., 2].double().exp()
        sigma = median.where(bounds.usable, torch.nan).nanmedian(1).values
    striped = _stripes(found, grid, typical.nan_to_num().clamp_min(step))
    harmed, doubtful, blank = harmed & ~unchanged, doubtful & ~unchanged, ~varies.any(1)
    is_untouched = (removed / finest).nanmedian(1).values < _UNTOUCHED
    unchanged |= is_untouched & (taken < _NO_CHANGE**2)
    return Verdicts(harmed, doubtful, grainy, unchanged, blank, visible, striped, sigma)


def _stripes(found: Removal, grid: WindowGrid, visible: Tensor) -> Tensor:
    """Whether most lines bend the result in one half of the picture as in the other."""
    lines, curvature = (t.double().unflatten(1, tuple(map(len, grid))) for t in found[4:])
    bends, verdicts = curvature.flatten(1, 3).nanmedian(1).values.T, []
    for axis, along in (0, 3), (1, 2):
        if lines.shape[along] < 4:
            verdicts.append(torch.zeros(len(lines), dtype=torch.bool, device="cpu"))
            continue
        halves = lines[..., axis, :].tensor_split(2, along)
        one, other = (half.nanmedian(along).values.flatten(1) for half in halves)
        shared = ((one + other).abs() - (one - other).abs()).nanmedian(1).values / 2
        size = (one.abs() + other.abs()).nanmedian(1).values / 2
        are_even = (shared > _ALIKE * size) & (shared > _STRIPED * bends[axis])
        are_uneven = (shared > _SOMEWHAT_ALIKE * size) & (bends[axis] > _ONE_WAY * bends[1 - axis])
        verdicts.append((are_even | are_uneven) & (shared > visible / 4))
    return torch.stack(verdicts, 1)


def _give_sigma(sigma: float, gain: float | None) -> str:
    """One digit, so that the files of a folder share their notes."""
    if not sigma > 0:
        return "give sigma (--sigma), the noise of an empty patch in the data's own units"
    advice = f"give sigma (--sigma), {_SUGGESTION} {float(f'{sigma:.1g}'):g}"
    return advice + (f", or noise='poisson:gain={1 / gain:.3g}' by its header" if gain else "")


def on_signal(kept: tuple[bool, ...], sigma: float, gain: float | None) -> Doubt:
    if kept:
        fate = "it is left as it is" if all(kept) else "some channels are left as they are"
        return DoubtOnSignal(
            f"what would be removed looks like signal, such as stars or fine texture, so {fate}"
            f"; to denoise it, {_give_sigma(sigma, gain)}"
        )
    return DoubtOnSignal(
        "some of what was removed may be signal, such as stars or fine texture; look at it with "
        f"diagnose (--diagnose), and if so, {_give_sigma(sigma, gain)}"
    )


def on_grain(sigma: float) -> Doubt:
    return Doubt(
        "noise seems to be left in some or all of the picture; to remove it, "
        + _give_sigma(sigma, None)
    )


def on_stripes(lines: str) -> Doubt:
    option = (
        f"{lines!r} (--destripe {lines})"
        if lines in ("rows", "columns")
        else "True (--destripe auto)"
    )
    return Doubt(
        f"stripes remain along the {lines}, and more strength would not remove them; if the "
        f"detector made them, pass destripe={option}"
    )


GRAINY = Doubt(
    "much of the grain remains; raise strength (--strength), use the default method, or in a "
    "colour picture try rgb=False (--no-rgb)"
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
NO_VOLUME = Doubt(
    "this was read as a volume, but the same detail runs all along one axis, which seems not to be "
    "space; name the axes, as in axes='TYX' for frames, 'CYX' or 'YXC' for bands, or 'ZYX'"
)
