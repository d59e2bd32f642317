"""The third stage: what was done to each image, and notes on what a user should know of it."""

from collections.abc import Iterable, Sequence
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core import checks, ranges
from ..core.transfer import to_device, to_host
from ..layer.slicing import all_channels
from . import doubts, residual
from .doubts import Doubt as Doubt
from .methods import keywords_of
from .plan import ImagePlan, Plan
from .review import COARSE_MODALITIES, FAR
from .run import Output
from .units import integer_range, sample_of

# A picture with this many levels has no use for a σ below half of one.
_MANY_LEVELS = 64
# Rounding is worth a warning once its error is this share of the signal above the darkest value.
_ROUNDING_SHARE = 0.2
_FLAT, _ONE_LEVEL = 0.02, 0.6
_ALL_HOLES = "no pixel is valid, so nothing was denoised; a mask is True where the data is valid"
_RICIAN = (
    "this looks like magnitude MRI, whose noise leaves a haze in dark tissue; to remove that too, "
    "pass noise='rician' (--noise rician)"
)
_MOSAIC = (
    "this looks like a colour camera's raw mosaic, so each of its four sites is denoised by "
    "itself; if it is a grey picture, pass rgb=False (--no-rgb)"
)


class ImageReport(NamedTuple):
    """What was found in one image, and done to it."""

    sigma: float = 0.0  #: the mean noise level, in the data's units
    steps: int = 0
    noise: str = ""
    notes: tuple[str, ...] = ()
    kept: tuple[bool, ...] = ()  #: if not empty, the channels that are to stay as they came


def notes_of(reports: Iterable[ImageReport]) -> list[str]:
    """The first note on each topic."""
    first: dict[str, str] = {}
    for note in (note for report in reports for note in report.notes):
        first.setdefault(doubts.topic_of(note), note)
    return list(first.values())


def taken_back(
    result: Tensor, x: Tensor, kept: Sequence[Sequence[bool]], mask: Tensor | None
) -> Tensor:
    """The input `x` in the channels that each image keeps, but for its spikes and holes."""
    flags = torch.tensor([own or (False,) * x.shape[1] for own in kept], device="cpu")
    flags = to_device(flags.reshape(*flags.shape, *(1,) * (x.ndim - 2)), x.device)
    return x.where(flags if mask is None else flags & mask, result)


def category_of(note: str) -> type[Warning]:
    return checks.ResultWarning if isinstance(note, Doubt) else UserWarning


def warn_of(reports: Iterable[ImageReport]) -> None:
    for note in notes_of(reports):
        checks.warn(note, category_of(note))


def check(
    plan: Plan,
    output: Output,
    valid: Tensor | None,
    layer: nn.Module,
    given: Any,
    before: Tensor | None,
) -> list[ImageReport]:
    """From the result's range and a sample. It waits for a GPU once, and raises if that overflowed.

    `given` is σ as the user gave it, and `before` the data's windows, if it has room for any.
    """
    is_rounded = integer_range(plan.dtypes[1]) not in (None, (0, 1))
    values = sample_of(output.image, valid) if is_rounded else None
    if isinstance(given, Tensor) and given.numel():
        given = given.detach().max()
    result = output.image.detach()
    removed = None
    if before is not None and plan.grid is not None:
        removed = residual.measure(before, result, valid, plan.grid)
    found = result.amin(), result.amax(), values, output.steps, output.mean_sigma, given, removed
    low, high, values, steps, sigma, given, removed = to_host(found, result.device)
    ranges.require_finite(float(torch.maximum(-low, high)), plan.dtypes[1])
    verdicts = None
    if removed is not None and plan.grid is not None:
        spans = [min(image.unit, image.high - image.low) for image in plan.images]
        span = torch.tensor(spans, dtype=torch.float64, device="cpu")
        span = span.repeat_interleave(result.shape[1])
        verdicts = doubts.judge(removed, plan.bounds, plan.grid, float(is_rounded), span)
    is_told = given is not None or plan.choices.strength == 0
    on_spacing, reports = _on_spacing(plan.choices.spacing, layer), []
    for k, image in enumerate(plan.images):
        notes = [_on_sigma(given, image.low, image.high, plan.dtypes[0]), on_spacing]
        kept: tuple[bool, ...] = ()
        if verdicts is not None:
            own = doubts.Verdicts(*(t.unflatten(0, result.shape[:2])[k] for t in verdicts))
            kept = _kept(own, image, plan.choices.is_complex) if plan.may_keep else ()
            notes += _doubts(own, image, plan, kept, is_told)
        notes.append(_RICIAN * image.looks_rician)
        notes.append(_MOSAIC * (image.is_mosaic and not plan.choices.header.is_mosaic))
        if image.all_holes:
            notes.append(_ALL_HOLES)
        elif values is not None and not kept:
            notes.append(_on_rounding(values[k], image.low))
        done = (0.0, 0) if sigma is None or steps is None else (float(sigma[k]), int(steps[k]))
        reports.append(ImageReport(*done, image.noise, tuple(filter(None, notes)), kept))
    return reports


def _kept(own: doubts.Verdicts, image: ImagePlan, is_complex: bool) -> tuple[bool, ...]:
    if not own.harmed.any():
        return ()
    is_one = is_complex or (len(own.harmed) == 3 and image.transform is all_channels)
    return (True,) * len(own.harmed) if is_one else tuple(own.harmed.tolist())


def _doubts(
    own: doubts.Verdicts, image: ImagePlan, plan: Plan, kept: tuple[bool, ...], is_told: bool
) -> list[Doubt]:
    """For one image. Who gives σ has said what to remove, and is told only of stripes."""
    header, found, risky = plan.choices.header, [], own.harmed | own.doubtful
    is_strided = image.missed.stride > 1 and not image.is_mosaic
    # Each part of complex data has patchy noise wherever its phase alone is noisy.
    is_patchy = image.missed.factor > FAR and not plan.choices.is_complex
    is_coarse = is_patchy or (is_strided and own.visibly_changed.any())
    is_unchanged = own.unchanged.any() and (own.unchanged | own.blank).all()
    if is_told:
        pass
    elif risky.any() and plan.bounds is None:
        found.append(doubts.TOO_MUCH)
    elif risky.any():
        found.append(doubts.on_signal(kept, float(own.sigma[risky].min()), header.gain))
    elif image.missed.left and plan.choices.strength == 1:
        found.append(doubts.on_grain(image.missed.left))
    elif is_unchanged:
        found.append(doubts.UNCHANGED)
    elif own.grainy.any() and plan.choices.strength >= 1:
        found.append(doubts.GRAINY)
    elif is_coarse and header.modality not in COARSE_MODALITIES:
        found.append(doubts.COARSE)
    striped = (own.striped & ~own.unchanged[:, None]).any(0).tolist()
    if any(striped) and not (kept or image.is_mosaic):
        found.append(doubts.on_stripes(" and ".join(compress(("rows", "columns"), striped))))
    return found


def _on_sigma(sigma: Any, low: float, high: float, dtype: Any) -> str | None:
    """For an image whose values run from `low` to `high`."""
    if (limits := integer_range(dtype)) is None:
        return checks.levels_advice(sigma, max(-low, high))
    if isinstance(sigma, Real) and 0 < float(sigma) < 0.5 and high - low >= _MANY_LEVELS:
        white = limits[1] if limits[0] == 0 and limits[1] < 2**16 else high - low
        return (
            f"sigma={sigma:g} is under one level of this integer image, so hardly anything "
            f"changes; sigma is in the data's own levels: did you mean {float(sigma) * white:.4g}?"
        )
    return None


def _on_spacing(spacing: Any, layer: nn.Module) -> str | None:
    if spacing is None or len(set(spacing)) == 1 or "spacing" in keywords_of(layer):
        return None
    return (
        f"the spacing was ignored, because {type(layer).__name__} cannot be told it; subclass a "
        "torchmonte layer, and let forward pass **keywords on to its base class"
    )


def _on_rounding(sample: Tensor, low: float) -> str | None:
    """For one image's result that is about to become integers."""
    values = sample[~sample.isnan()].double().sort().values
    errors, middle = (values.round() - values).square(), slice(len(values) // 4, -len(values) // 4)
    is_faint = errors.sum() > _ROUNDING_SHARE**2 * (values - low).square().sum()
    # A sky with stars in it: the middle half of the values lies within a level, yet is not flat.
    is_level = len(values) > 64 and _FLAT < values[middle][-1] - values[middle][0] < _ONE_LEVEL
    if not (is_faint or is_level):
        return None
    return (
        "the signal is only about one level high in most of the picture, so rounding the result to "
        "integers loses much of it; ask for floats with dtype='float32' (--dtype float32)"
    )
