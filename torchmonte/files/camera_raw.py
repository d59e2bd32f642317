"""Tell camera raw files, of which a TIFF reader would see only the preview."""

from pathlib import Path

from tifffile import PHOTOMETRIC, TiffPage, TiffPages

REFUSAL = "it is a camera raw file; develop it into a TIFF or PNG file first"
SUFFIXES = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".fff", ".gpr", ".iiq"),
    *(".k25", ".kdc", ".mef", ".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2"),
    *(".rwl", ".sr2", ".srf", ".srw", ".x3f"),
)

# Olympus thrice, Panasonic, Fujifilm, Sigma, Minolta, and Canon's CR2, CR3 and CRW.
_SIGNATURES = (
    *((0, start) for start in (b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FUJIFILMCCD", b"FOVb")),
    *((0, b"\0MRM"), (0, b"II*\0\x10\0\0\0CR\2\0"), (4, b"ftypcrx "), (6, b"HEAPCCDR")),
)
_MAKERS_COMPRESSIONS = {32767, 32769, 32770, 32772, 34713, 65535}
_PATTERN_SIZE, _DNG_VERSION = 33421, 50706


def is_announced(path: Path) -> bool:
    """Whether the file's name or first bytes are those of a raw file."""
    with path.open("rb") as file:
        head = file.read(16)
    is_signed = any(head.startswith(signature, start) for start, signature in _SIGNATURES)
    return is_signed or path.name.lower().endswith(SUFFIXES)


def holds_sensor_data(page: TiffPage) -> bool:
    """Whether a TIFF page, or one of the images that hang below it, is a sensor's readout.

    A plain page that is a 2×2 mosaic does not count, because it can be written back whole.
    """
    below = [image.aspage() for image in TiffPages(page)] if page.subifds else []
    return any(
        (image.photometric == PHOTOMETRIC.CFA and (below or not _is_plain_mosaic(image)))
        or image.photometric == PHOTOMETRIC.LINEAR_RAW
        or image.compression in _MAKERS_COMPRESSIONS
        for image in (page, *below)
    )


def _is_plain_mosaic(page: TiffPage) -> bool:
    is_dng = _DNG_VERSION in page.parent.pages.first.tags
    return page.tags.valueof(_PATTERN_SIZE) == (2, 2) and page.samplesperpixel == 1 and not is_dng
