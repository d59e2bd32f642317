"""For the documentation site: several arguments may share one entry, as in `lower, upper: …`."""

import re
from typing import Any

import griffe

_SHARED = re.compile(r"^    (\w+(?:, \w+)+): (.*(?:\n        .*)*)", re.MULTILINE)


def _one_each(match: re.Match[str]) -> str:
    return "\n".join(f"    {name}: {match[2]}" for name in match[1].split(", "))


class SharedEntries(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            text = _SHARED.sub(_one_each, obj.docstring.value)
            obj.docstring.value = re.sub(
                r"\n\n(>>> .*)", r"\n\n```pycon\n\1\n```", text, flags=re.S
            )
