"""The header-and-data units of a FITS file: what the reader records for the writer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchmonte.files import optional

BLOCK = 2880


@dataclass(frozen=True)
class ImageUnit:
    """What surrounds a stack. Units that hold none are kept as bytes."""

    header: Any
    shape: tuple[int, ...]
    is_tiled: bool = False
    has_checksum: bool = False


def zero_of(dtype: np.dtype) -> int:
    """The BZERO that FITS needs for `dtype`: its bytes are unsigned, its other integers signed."""
    if dtype == np.int8:
        return -128
    return 2 ** (8 * dtype.itemsize - 1) if dtype.kind == "u" and dtype.itemsize > 1 else 0


def other_sign(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"{'u' if dtype.kind == 'i' else 'i'}{dtype.itemsize}")


def shifted(values: np.ndarray) -> np.ndarray:
    """Integers moved by half their range into the type of the other sign, in either direction."""
    bits = values.view(f"u{values.itemsize}")
    return (bits ^ bits.dtype.type(1 << (8 * values.itemsize - 1))).view(other_sign(values.dtype))


def astropy_fits() -> Any:
    return optional.library("astropy.io.fits", "FITS", "fits")
