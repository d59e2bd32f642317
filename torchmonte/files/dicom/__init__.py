"""DICOM, through pydicom. The stored values are denoised, and written as a derived image."""

from torchmonte.files.dicom.reader import as_slice, measure, read
from torchmonte.files.dicom.writer import write
from torchmonte.files.picture import Format

FORMAT = Format(
    "DICOM",
    (".dcm", ".dicom", ".ima"),
    lambda head: head[128:132] == b"DICM",
    measure,
    read,
    write,
    holds=frozenset({"pages", "spacing", "nodata"}),
    # Without a preamble, a file starts with an element of group 2 or 8.
    resembles=lambda head: head[:2] in (b"\2\0", b"\x08\0", b"\0\x08"),
    needs_own_header=True,
    as_slice=as_slice,
)
