"""Keeping OME-XML true when a file moves: it names the file itself, and the others of its set."""

import html
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from tifffile import DATATYPE

from torchmonte.files.picture import Picture, Sidecar
from torchmonte.files.sidecars import FIXED_NAME
from torchmonte.files.tiff.layout import Layout
from torchmonte.files.tiff.tags import DESCRIPTION

_ROOT = re.compile(rb"<(?:\w+:)?OME\s[^>]*>")
_REFERENCE = re.compile(rb"(<(?:\w+:)?UUID\s[^>]*?FileName=)([\"'])(.*?)\2[^>]*>\s*([^<\s]*)")
_METADATA_FILE = re.compile(rb"<(?:\w+:)?BinaryOnly\s[^>]*?MetadataFile=([\"'])(.*?)\1")
_APART = (
    "not kept: the OME-XML, which describes a set of files that this output is not part of; to "
    "keep it, denoise the set's whole folder, with its names and its number type"
)


def _name(escaped: bytes) -> str:
    return html.unescape(escaped.decode(errors="surrogateescape"))


def relocate(picture: Picture, path: Path, goes_along: Callable[[str], bool]) -> Picture:
    """A file on its own gets its new name. A member of a set goes with the set, or leaves it."""
    layout, source = picture.native, picture.source
    if layout is None or source is None:
        return picture
    xml = next((tag[3] for tag in layout.directories[0][0].tags if tag[0] == DESCRIPTION), b"")
    if (root := _ROOT.search(xml)) is None:
        return picture

    def is_own(reference: re.Match[bytes]) -> bool:
        uuid = reference[4]
        return _name(reference[3]) == source.name or bool(uuid and uuid in root[0])

    others = {_name(found[3]) for found in _REFERENCE.finditer(xml) if not is_own(found)}
    keeps_type = layout.directories[0][0].dtype == picture.stacks[0].colour.dtype
    companions = []
    if (binary_only := _METADATA_FILE.search(xml)) and (name := _name(binary_only[2])):
        file = source.parent / name
        if file.name != name or not file.is_file():
            return _described(picture, None)
        if name.lower().endswith(".ome"):  # otherwise it is a TIFF file of the set
            companions.append(Sidecar(FIXED_NAME + name, data := file.read_bytes()))
            others = {_name(found[3]) for found in _REFERENCE.finditer(data)} - {source.name}
        else:
            others = {name}
    if others or companions:
        present = [
            name for name in others if Path(name).name == name and (source.parent / name).exists()
        ]
        is_whole = path.name == source.name and all(map(goes_along, present))
        if not is_whole or (companions and not keeps_type):
            return _described(picture, None)
        return replace(picture, sidecars=(*picture.sidecars, *companions))
    new = html.escape(path.name).encode("ascii", "xmlcharrefreplace")

    def renamed(found: re.Match[bytes]) -> bytes:
        return found[1] + found[2] + new + found[0][found.end(3) - found.start() :]

    return _described(picture, _REFERENCE.sub(renamed, xml))


def _described(picture: Picture, xml: bytes | None) -> Picture:
    """The picture with this OME-XML, or with none, on each page that had some."""
    layout: Layout = picture.native
    new = [] if xml is None else [(DESCRIPTION, DATATYPE.ASCII, len(xml), xml)]

    def tags_for(old: tuple) -> list:
        return new if old[0] == DESCRIPTION and _ROOT.search(old[3]) else [old]

    directories = [
        [replace(page, tags=[tag for old in page.tags for tag in tags_for(old)]) for page in pages]
        for pages in layout.directories
    ]
    notes = (*picture.notes, *[_APART] * (xml is None))
    return replace(picture, native=replace(layout, directories=directories), notes=notes)
