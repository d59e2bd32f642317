"""The table of formats, and which one a file or a name stands for."""

from pathlib import Path

from torchmonte.files import bmp, dicom, fits, jpeg, mrc, nifti, npy, png, pnm, tiff, webp
from torchmonte.files.picture import Format

FORMATS = (
    dicom.FORMAT,  # first, as its preamble may be the header of any other format
    png.FORMAT,
    jpeg.FORMAT,
    tiff.FORMAT,
    webp.FORMAT,
    bmp.FORMAT,
    pnm.FORMAT,
    npy.FORMAT,
    nifti.FORMAT,
    nifti.GZIP_FORMAT,
    fits.FORMAT,
    fits.GZIP_FORMAT,
    fits.TILED_FORMAT,
    mrc.FORMAT,
    mrc.GZIP_FORMAT,
)
KNOWN = "png, jpg, tif, webp, bmp, pnm, npy, nii, nii.gz, dcm, mrc or fits"

_SIGNATURE_BYTES = 2048  # enough to inflate the header of a compressed file


def format_of_content(path: Path) -> Format | None:
    """The format that the file's first bytes announce. Its name counts only if they name none."""
    with path.open("rb") as file:
        head = file.read(_SIGNATURE_BYTES)
    if announced := next((format for format in FORMATS if format.recognise(head)), None):
        return announced
    named = format_of_name(path.name)
    return named if named and named.resembles and named.resembles(head) else None


def format_of_name(name: str) -> Format | None:
    """The format that the end of a file name promises."""
    return next((format for format in FORMATS if name.lower().endswith(format.suffixes)), None)


def stem_of(name: str) -> str:
    """A file name without its format's suffix, which may have two parts."""
    format = format_of_name(name)
    suffixes = format.suffixes if format else ()
    return next((name[: -len(end)] for end in suffixes if name.lower().endswith(end)), name)


def format_named(name: str) -> Format:
    """The format called `name`, which is any of its suffixes, with or without the dot."""
    suffix = "." + name.lower().lstrip(".")
    for format in FORMATS:
        if suffix in format.suffixes:
            return format
    raise ValueError(f"unknown file format {name!r}; choose {KNOWN}")
