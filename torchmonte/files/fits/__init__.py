"""FITS, through astropy. Each image is a stack; every other part of the file is copied as it is."""

from dataclasses import replace
from functools import partial

from torchmonte.files import gzipped
from torchmonte.files.fits.reader import measure, read
from torchmonte.files.fits.writer import write
from torchmonte.files.picture import Format

_SIGNATURE = b"SIMPLE  ="

FORMAT = Format(
    "FITS",
    (".fits", ".fit", ".fts"),
    lambda head: head.startswith(_SIGNATURE),
    measure,
    read,
    write,
    holds=frozenset({"pages", "channels", "spacing", "nodata"}),
    dtypes=(
        *(f"{u}int{bits}" for bits in (8, 16, 32, 64) for u in ("u", "")),
        "float32",
        "float64",
    ),
)
GZIP_FORMAT = replace(
    FORMAT,
    suffixes=(".fits.gz", ".fit.gz", ".fts.gz"),
    recognise=lambda head: gzipped.inflated(head).startswith(_SIGNATURE),
    write=partial(write, compressed=True),
)
# Such a file begins as any other does, and is read as one.
TILED_FORMAT = replace(
    FORMAT,
    suffixes=(".fits.fz", ".fit.fz", ".fz"),
    recognise=lambda head: False,
    write=partial(write, tiled=True),
)
