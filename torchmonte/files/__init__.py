"""Image files as NumPy arrays, with all that it takes to write them back as they were."""

from torchmonte.files.access import MAX_PIXELS, measure, read, read_mask, write
from torchmonte.files.dtypes import as_dtype
from torchmonte.files.folders import find_images, scan
from torchmonte.files.formats import KNOWN, format_named, format_of_name
from torchmonte.files.labels import looks_like_labels
from torchmonte.files.picture import Extent, Format, Instrument, NoPicture, Picture, Stack, Volume

__all__ = [
    "KNOWN",
    "MAX_PIXELS",
    "Extent",
    "Format",
    "Instrument",
    "NoPicture",
    "Picture",
    "Stack",
    "Volume",
    "as_dtype",
    "find_images",
    "format_named",
    "format_of_name",
    "looks_like_labels",
    "measure",
    "read",
    "read_mask",
    "scan",
    "write",
]
