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


def is_announced(path: Path) -> bool:
    """Whether the file's name or first bytes are those of a raw file."""
    with path.open("rb") as file:
        head = file.read(16)
    is_signed = any(head.startswith(signature, start) for start, signature in _SIGNATURES)
    return is_signed or path.name.lower().endswith(SUFFIXES)


def holds_sensor_data(page: TiffPage) -> bool:
    """Whether a TIFF page, or one of the images that hang below it, is a sensor's readout."""
    below = [image.aspage() for image in TiffPages(page)] if page.subifds else []
    return any(
        image.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
        or image.compression in _MAKERS_COMPRESSIONS
        for image in (page, *below)
    )
