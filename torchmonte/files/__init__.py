"""Image files as NumPy arrays, with all that it takes to write them back as they were."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchmonte.files.access import MAX_PIXELS, measure, read, read_mask, write
    from torchmonte.files.dtypes import as_dtype
    from torchmonte.files.folders import find_images, scan
    from torchmonte.files.formats import KNOWN, format_named, format_of_name
    from torchmonte.files.labels import looks_like_labels
    from torchmonte.files.picture import (
        Array,
        Extent,
        Format,
        Instrument,
        NoPicture,
        Picture,
        Stack,
        Volume,
    )

__all__ = [
    "KNOWN",
    "MAX_PIXELS",
    "Array",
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


def __getattr__(name: str) -> Any:
    # On first use, so that `denoise` can import `picture` without loading the codecs.
    for module in ("picture", "dtypes", "labels", "formats", "folders", "access") * (
        name in __all__
    ):
        if name in (names := vars(import_module(f"{__name__}.{module}"))):
            return globals().setdefault(name, names[name])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
