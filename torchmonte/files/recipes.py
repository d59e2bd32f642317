"""Recipes in a file's free text. Each is one sentence in ASCII, which may be wrapped into lines."""

import re
import textwrap
from collections.abc import Iterable, Sequence

OPENING = "Denoised with torchmonte"

_RECIPE = re.compile(OPENING + r"[ :].*?(?:\.(?=[ ;]|$)|$)")
_CUT = " ..."
_SHORTENED = "the recipe is cut short or left out, as the header has no more room; --report has it"


def found_in(texts: Iterable[bytes | str]) -> tuple[str, ...]:
    """The recipes in a file's comments or lines, the oldest first."""
    lines = (text if isinstance(text, bytes) else text.encode(errors="replace") for text in texts)
    joined = b" ".join(lines)
    if OPENING.encode() not in joined:
        return ()
    return tuple(_RECIPE.findall(" ".join(re.findall("[!-~]+", joined.decode("latin-1")))))


def is_recipe(text: bytes) -> bool:
    return text.startswith(OPENING.encode())


def wrapped(recipes: Sequence[str], width: int) -> list[str]:
    return [line for text in recipes for line in textwrap.wrap(text, width, break_on_hyphens=False)]


def fitted(recipes: Sequence[str], width: int, count: int, notes: list[str]) -> list[str]:
    """At most `count` lines. What does not fit is left out, with a note."""
    lines = wrapped(recipes, width) if width >= len(OPENING + _CUT) else None
    if lines is not None and len(lines) <= count:
        return lines
    notes += [_SHORTENED] * bool(recipes)
    if lines is None or count < 1:
        return []
    return [*lines[: count - 1], textwrap.wrap(lines[count - 1], width - len(_CUT))[0] + _CUT]
