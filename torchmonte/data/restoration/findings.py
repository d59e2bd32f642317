"""What a user should know of a restored result, in place of notes that no longer hold."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .. import doubts
from ..check import ImageReport
from ..choices import Choices
from ..doubts import Doubt
from .evidence import BlurEvidence

_NO_STRIPES = "no stripes were found, so none were removed"
_IF_FAINT = "; if they are faint or few, name them with destripe='rows' or 'columns' (--destripe)"
_STRIPES_REMAIN = Doubt(
    "some stripes remain; name their direction with destripe='rows' or 'columns' (--destripe), "
    "and mask any lines that are broken and pass fill=True (--fill)"
)
_LONE_LINES = (
    "these {} stand far out and are kept, since they may be real: {}; if they are faults, mask "
    "them (--mask) and pass fill=True (--fill)"
)
_MOST_NAMED = 8
_NO_HOLES = (
    "there are no holes, so nothing was filled; mark them with NaN or with a mask (--mask), which "
    "is 0 at the holes"
)
_UNFILLED = "a channel has no valid pixel to be filled from, so its holes stay"
_UNSURE_NOISE = Doubt(
    "the noise is hard to tell from the picture's own detail, and deblurring rests on it; look at "
    "the result with diagnose (--diagnose), or give sigma (--sigma)"
)


class Repairs(NamedTuple):
    """With a row for each image, or None where nobody looked."""

    had_stripes: Tensor | None = None
    had_holes: Tensor | None = None
    has_holes: Tensor | None = None
    lone_lines: dict[str, Tensor] | None = None  #: flags for the "rows" and the "columns"
    of_blur: BlurEvidence | None = None


def amended(reports: list[ImageReport], found: Repairs, choices: Choices) -> list[ImageReport]:
    return [_amended(k, report, found, choices) for k, report in enumerate(reports)]


def _amended(k: int, report: ImageReport, found: Repairs, choices: Choices) -> ImageReport:
    had_stripes, had_holes, has_holes = (own is not None and bool(own[k]) for own in found[:3])
    notes = list(report.notes)
    if had_stripes or had_holes or found.of_blur:  # so something did change
        notes = [note for note in notes if note != doubts.UNCHANGED]
        report = report._replace(kept=())
    if found.lone_lines:
        lone = {lines: flags[k] for lines, flags in found.lone_lines.items()}
        notes = _on_stripes(notes, had_stripes, lone)
    # In a batch, some images may well be whole.
    notes += [_NO_HOLES] * (choices.fill and found.had_holes is None) + [_UNFILLED] * has_holes
    if found.of_blur:
        is_told = choices.sigma is not None or choices.noise is not None
        is_none = np.isscalar(choices.sigma) and not choices.sigma
        doubt = found.of_blur.doubt(k, is_told and not is_none, choices.strength)
        notes = [
            _UNSURE_NOISE if isinstance(note, doubts.DoubtOnSignal) else note for note in notes
        ]
        notes = [doubt, *(note for note in notes if note != _UNSURE_NOISE)] if doubt else notes
    return report._replace(notes=tuple(notes))


def _on_stripes(notes: list[str], had_any: bool, lone: dict[str, Tensor]) -> list[str]:
    """`lone` has the directions that were tried, which the check need not suggest again."""
    tried = [doubts.on_stripes(lines) for lines in (*lone, *["rows and columns"][: len(lone) - 1])]
    notes = [_STRIPES_REMAIN if note in tried else note for note in notes]
    if not had_any and _STRIPES_REMAIN not in notes:
        notes.append(_NO_STRIPES + _IF_FAINT * (len(lone) > 1))
    for lines, flags in lone.items():
        if places := flags.nonzero()[:, 0].tolist():
            more = f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)
            notes.append(_LONE_LINES.format(lines, str(places[:_MOST_NAMED])[1:-1] + more))
    return notes
