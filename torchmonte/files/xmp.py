"""Edit XMP: remove what points at data behind the main image, and keep the recipes."""

import html
import re
from collections.abc import Sequence

from torchmonte.files import recipes

# Motion photos, the directory of appended items, and the gain maps of Android and Apple.
_NAME = (
    rb"(?:G?Camera:(?:MicroVideo|MotionPhoto)\w*|G?Container:Directory|hdrgm:\w+|HDRGainMap:\w+)"
)
_ATTRIBUTE = re.compile(rb"\s+" + _NAME + rb"""\s*=\s*(?:"[^"]*"|'[^']*')""")
_ELEMENT = re.compile(rb"<(" + _NAME + rb")(?:\s[^>]*?)?(?:/>|>.*?</\1>)", re.S)
# A property of our own, because XMP allows each only once and the user may have the usual ones.
_BEFORE = b'<rdf:Description rdf:about="" xmlns:torchmonte="urn:torchmonte:xmp#">'
_AFTER = b"</rdf:Description>"
_PROPERTY = rb"<torchmonte:Recipe>([^<]*)</torchmonte:Recipe>"
_RECIPES = re.compile(b"|".join([re.escape(_BEFORE) + _PROPERTY + _AFTER, _PROPERTY]))
_RDF = b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">%b</rdf:RDF>'
_EMPTY = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">' + _RDF % b"" + b"</x:xmpmeta>"


def without_appendages(xmp: bytes) -> bytes:
    return _ATTRIBUTE.sub(b"", _ELEMENT.sub(b"", xmp))


def split_recipes(xmp: bytes) -> tuple[bytes | None, tuple[str, ...]]:
    """The XMP as it was before `with_recipes`, and those recipes."""
    texts = (html.unescape(b"".join(found).decode("latin-1")) for found in _RECIPES.findall(xmp))
    rest = _RECIPES.sub(b"", xmp)
    return None if rest in (b"", _EMPTY) else rest, recipes.found_in(texts)


def with_recipes(xmp: bytes | None, texts: Sequence[str], notes: list[str]) -> bytes | None:
    if not texts:
        return xmp
    text = html.escape("\n".join(texts), quote=False).encode()
    ours = _BEFORE + b"<torchmonte:Recipe>%b</torchmonte:Recipe>" % text + _AFTER
    for end, added in (b"</rdf:RDF>", ours), (b"</x:xmpmeta>", _RDF % ours):
        head, found, tail = (xmp or _EMPTY).rpartition(end)
        if found:
            return head + added + end + tail
    notes.append("the recipe is left out, as the file's XMP cannot be added to; --report has it")
    return xmp
