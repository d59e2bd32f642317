"""Formats that also come wrapped in gzip."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from torchmonte.files.picture import DEFLATE_RATIO

Stream = IO[bytes] | gzip.GzipFile

_SIGNATURE = b"\x1f\x8b"


def is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _SIGNATURE


def greatest_ratio(path: Path) -> int:
    """How many times its own size the file's content can be."""
    return DEFLATE_RATIO if is_compressed(path) else 1


def reading(path: Path) -> Stream:
    return gzip.GzipFile(path) if is_compressed(path) else path.open("rb")


@contextmanager
def writing(path: Path, compressed: bool) -> Iterator[Stream]:
    with path.open("wb") as file:
        if compressed:
            # With no name or time in the gzip header, equal pixels give equal files.
            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
                yield packed
        else:
            yield file


def inflated(head: bytes) -> bytes:
    """The start of what a file's first bytes wrap, or nothing if they are not gzip."""
    try:
        return zlib.decompressobj(wbits=31).decompress(head, 1024)
    except zlib.error:
        return b""
