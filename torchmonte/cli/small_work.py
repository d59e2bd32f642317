"""Which commands are too small to wait for the compiler."""

from pathlib import Path

from .. import files
from ..core.memory import BYTES_A_PIXEL, MOST_PIXELS
from ..files import stores


def is_small(source: Path | None, output: str, memory: int) -> bool:
    """Whether this is one picture that plain torch does quickly, and within `memory` bytes.

    Nothing is written before all of such a picture is computed, so its run may be begun again.
    """
    try:
        if source is None or not source.is_file():
            return False
        if stores.kind_of(source) or stores.kind_named(Path(output).name):
            return False
        extent = files.measure(source)
    except (ValueError, OSError, ImportError, MemoryError):  # the run will say what is wrong
        return False
    pixels = max(extent.pixels, extent.nbytes // 6)  # many channels count as more pixels
    return pixels <= min(MOST_PIXELS, memory // BYTES_A_PIXEL)
