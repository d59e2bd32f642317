"""TIFF, through tifffile: page by page, each with its own tags, so that stacks keep their sense."""

from torchmonte.files.picture import Format
from torchmonte.files.tiff.ome import relocate
from torchmonte.files.tiff.reader import as_slice, measure, read
from torchmonte.files.tiff.writer import write

FORMAT = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8"),
    lambda head: head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    measure,
    read,
    write,
    holds=frozenset({"alpha", "pages", "channels", "cmyk", "spacing", "nodata", "sidecars"})
    | {"icc", "exif", "xmp", "dpi"},
    relocate=relocate,
    as_slice=as_slice,
)
