"""Find the images in a folder."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from torchmonte.files import camera_raw, sidecars, stores
from torchmonte.files.formats import format_of_content, format_of_name
from torchmonte.files.stores.hdf5 import description_of
from torchmonte.storage.unfinished import is_unfinished

# Thumbnails and resource forks that NAS boxes and zip files leave among photographs.
_SYSTEM_FOLDERS = {"@eaDir", "__MACOSX", "$RECYCLE.BIN", "System Volume Information"}
# Source maps, fitness logs and other files have these suffixes too, so only the content counts.
_SHARED_SUFFIXES = (".map", ".map.gz", ".rec", ".rec.gz", ".st", ".ali", ".fit", ".fit.gz", ".ima")
_DICOM_INDEX = "DICOMDIR"
_OF_A_DIAGNOSIS = (".sheet.png", ".sigma.tif", ".removed.tif")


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


def diagnosis_files(stem: Path | None) -> list[Path]:
    """The sheet, σ and what was removed, for the input whose name ends `stem`."""
    return [stem.with_name(stem.name + end) for end in _OF_A_DIAGNOSIS] if stem else []


def _without_diagnoses(folder: Path, names: list[str], diagnoses: Path | None) -> list[str]:
    """All three files are known anywhere. Within `diagnoses`, a run may be midway through them."""
    present, inside = set(names), diagnoses and Path(os.path.realpath(diagnoses))

    def is_ours(name: str) -> bool:
        stem = name.rsplit(".", 2)[0]
        is_whole = present.issuperset(stem + end for end in _OF_A_DIAGNOSIS)
        return is_whole or inside in Path(os.path.realpath(folder / name)).parents

    return [name for name in names if not (name.endswith(_OF_A_DIAGNOSIS) and is_ours(name))]


def scan(
    folder: str | os.PathLike[str],
    *,
    exclude: Path | None = None,
    diagnoses: Path | None = None,
    with_stores: bool = False,
) -> Listing:
    """List the files below `folder` by their relative names, leaving out the folder `exclude`.

    An image has an image's suffix or an image's content. Hidden files and folders are passed
    over, and links are followed unless they lead in a circle. An image's sidecars are not listed,
    and neither is what `--diagnose` wrote, whose folder in this run is `diagnoses`.
    `with_stores` counts Zarr stores and HDF5 files as images.
    """
    listing = Listing()
    barred = {os.path.realpath(exclude)} if exclude else set()
    _walk(os.fspath(folder), "", barred | {os.path.realpath(folder)}, listing, with_stores)
    listing.images = _without_diagnoses(Path(folder), listing.images, diagnoses)
    if listing.others or any(name.lower().endswith(".msk") for name in listing.images):
        following = {
            name
            for image in listing.images
            if (format := format_of_name(image)) and "sidecars" in format.holds
            for name in sidecars.names_beside(image)
        }
        following |= {
            os.path.splitext(image)[0] + ".xml"
            for image in listing.images
            if stores.kind_named(image) == stores.HDF5 and description_of(Path(folder, image))
        }
        listing.images = [name for name in listing.images if name not in following]
        listing.others = [name for name in listing.others if name not in following]
        listing.others = [name for name in listing.others if not name.endswith(".companion.ome")]
    return listing


def _walk(folder: str, prefix: str, barred: set[str], listing: Listing, with_stores: bool) -> None:
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        listing.unreadable.append(error)
        return
    for name in names:
        if name.startswith(".") or name in _SYSTEM_FOLDERS:
            continue
        path = os.path.join(folder, name)
        if is_unfinished(path):
            continue
        may_be_store = with_stores and (os.path.isdir(path) or stores.kind_named(name))
        if may_be_store and stores.kind_of(path):
            listing.images.append(prefix + name)
        elif not os.path.isdir(path):
            (listing.images if _is_image(path) else listing.others).append(prefix + name)
        elif (real := os.path.realpath(path)) not in barred:
            _walk(path, prefix + name + os.sep, barred | {real}, listing, with_stores)


def _is_image(path: str) -> bool:
    if not os.path.isfile(path):
        # A broken link to an image is a missing image; a pipe would block its reader for good.
        return not os.path.exists(path) and format_of_name(path) is not None
    name = os.path.basename(path).lower()
    if format_of_name(name) and not name.endswith(_SHARED_SUFFIXES):
        return True
    if name.endswith(camera_raw.SUFFIXES) or name.upper() == _DICOM_INDEX:
        return False
    try:
        return bool(format_of_content(Path(path)))
    except OSError:
        return False
