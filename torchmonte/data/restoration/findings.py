"""What a user should know of a restored result, in place of notes that no longer hold."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .. import doubts
from ..check import ImageReport
from ..choices import Choices
from ..doubts import Doubt
from .evidence import Evidence

_NO_STRIPES = (
    "no stripes were found, so none were removed; a few single lines are taken to be real, and if "
    "they are faults, mask them and pass fill=True (--fill)"
)
_STRIPES_REMAIN = Doubt(
    "some stripes remain; name their direction with destripe='rows' or 'columns' (--destripe), "
    "and mask any lines that are broken and pass fill=True (--fill)"
)
_NO_HOLES = (
    "there are no holes, so nothing was filled; mark them with NaN or with a mask (--mask), which "
    "is 0 at the holes"
)
_UNFILLED = "a channel has no valid pixel to be filled from, so its holes stay"
_UNSURE_NOISE = Doubt(
    "the noise is hard to tell from the picture's own detail, and deblurring rests on it; look at "
    "the result with diagnose (--diagnose), or give sigma (--sigma)"
)


class Findings(NamedTuple):
    """With one value for each image, or None where nobody looked."""

    had_stripes: Tensor | None = None
    had_holes: Tensor | None = None
    has_holes: Tensor | None = None
    of_blur: Evidence | None = None


def amended(reports: list[ImageReport], found: Findings, choices: Choices) -> list[ImageReport]:
    return [_amended(k, report, found, choices) for k, report in enumerate(reports)]


def _amended(k: int, report: ImageReport, found: Findings, choices: Choices) -> ImageReport:
    had_stripes, had_holes, has_holes = (
        flags is not None and bool(flags[k]) for flags in found[:3]
    )
    notes = list(report.notes)
    if had_stripes or had_holes or found.of_blur:  # which is to say that something did change
        notes = [note for note in notes if note != doubts.UNCHANGED]
        report = report._replace(kept=())
    if choices.destripe:
        others = {"rows": "columns", "columns": "rows"}.get(str(choices.destripe))
        tried = [
            doubts.on_stripes(n) for n in ("rows", "columns", "rows and columns") if n != others
        ]
        notes = [_STRIPES_REMAIN if note in tried else note for note in notes]
        notes += [_NO_STRIPES] * (not had_stripes and _STRIPES_REMAIN not in notes)
    # Of several images, some are expected to be whole.
    notes += [_NO_HOLES] * (choices.fill and found.had_holes is None) + [_UNFILLED] * has_holes
    if found.of_blur:
        is_told = choices.sigma is not None and not (
            np.isscalar(choices.sigma) and not choices.sigma
        )
        doubt = found.of_blur.doubt(k, is_told or choices.noise is not None, choices.strength)
        notes = [_UNSURE_NOISE if doubts.is_on_signal(note) else note for note in notes]
        notes = [doubt, *(note for note in notes if note != _UNSURE_NOISE)] if doubt else notes
    return report._replace(notes=tuple(notes))
