"""Remove from XMP what points at data behind the main image."""

import re

# Motion photos, the directory of appended items, and the gain maps of Android and Apple.
_NAME = (
    rb"(?:G?Camera:(?:MicroVideo|MotionPhoto)\w*|G?Container:Directory|hdrgm:\w+|HDRGainMap:\w+)"
)
_ATTRIBUTE = re.compile(rb"\s+" + _NAME + rb"""\s*=\s*(?:"[^"]*"|'[^']*')""")
_ELEMENT = re.compile(rb"<(" + _NAME + rb")(?:\s[^>]*?)?(?:/>|>.*?</\1>)", re.S)


def without_appendages(xmp: bytes) -> bytes:
    return _ATTRIBUTE.sub(b"", _ELEMENT.sub(b"", xmp))
