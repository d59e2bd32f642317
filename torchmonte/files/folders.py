"""Find the images in a folder."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from torchmonte.files.formats import format_of_content, format_of_name

# Thumbnails and resource forks that NAS boxes and zip files leave among photographs.
_SYSTEM_FOLDERS = {"@eaDir", "__MACOSX", "$RECYCLE.BIN", "System Volume Information"}
# Camera raw files begin as TIFF does, but a TIFF reader sees only their preview.
_RAW_SUFFIXES = (".3fr", ".arw", ".cr2", ".dng", ".erf", ".iiq", ".nef", ".nrw", ".pef", ".srw")


@dataclass
class Listing:
    """A folder's images, its other visible files, and the subfolders that cannot be read."""

    images: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    unreadable: list[OSError] = field(default_factory=list)


def find_images(folder: str | os.PathLike[str]) -> list[Path]:
    """The image files in and below `folder`, in an order that is the same on every machine."""
    listing = scan(folder)
    if listing.unreadable:
        raise listing.unreadable[0]
    return [Path(folder, name) for name in listing.images]


def scan(folder: str | os.PathLike[str], *, exclude: Path | None = None) -> Listing:
    """List the files below `folder` by their relative names, leaving out the folder `exclude`.

    An image has an image's suffix or an image's content. Hidden files and folders are passed
    over, and links are followed unless they lead in a circle.
    """
    listing = Listing()
    barred = {os.path.realpath(exclude)} if exclude else set()
    _walk(os.fspath(folder), "", barred | {os.path.realpath(folder)}, listing)
    return listing


def _walk(folder: str, prefix: str, barred: set[str], listing: Listing) -> None:
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        listing.unreadable.append(error)
        return
    for name in names:
        if name.startswith(".") or name in _SYSTEM_FOLDERS:
            continue
        path = os.path.join(folder, name)
        if not os.path.isdir(path):
            (listing.images if _is_image(path) else listing.others).append(prefix + name)
        elif (real := os.path.realpath(path)) not in barred:
            _walk(path, prefix + name + os.sep, barred | {real}, listing)


def _is_image(path: str) -> bool:
    if not os.path.isfile(path):
        # A broken link to an image is a missing image; a pipe would block its reader for good.
        return not os.path.exists(path) and format_of_name(path) is not None
    if format_of_name(path):
        return True
    try:
        return not path.lower().endswith(_RAW_SUFFIXES) and bool(format_of_content(Path(path)))
    except OSError:
        return False
