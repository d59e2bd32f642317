"""What a user should know of a restored result, in place of notes that no longer hold."""

from typing import NamedTuple

from torch import Tensor

from .. import doubts
from ..check import ImageReport
from ..choices import Choices
from ..doubts import Doubt
from .blur import Evidence

NO_STRIPES = (
    "no stripes were found, so none were removed; a few single lines are taken to be real, and if "
    "they are faults, mask them and pass fill=True (--fill)"
)
STRIPES_REMAIN = Doubt(
    "some stripes remain; name their direction with destripe='rows' or 'columns' (--destripe), or "
    "pass True (auto) for both, or mask the worst lines and pass fill=True (--fill)"
)


class Findings(NamedTuple):
    has_holes: bool
    had_stripes: Tensor | None = None  #: (B,)
    of_blur: Evidence | None = None


def amended(reports: list[ImageReport], found: Findings, choices: Choices) -> list[ImageReport]:
    if found.of_blur:
        LAST.append(found.of_blur)
    return reports


LAST = []
