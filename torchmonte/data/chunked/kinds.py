"""Telling the arrays of other libraries, without importing any of them."""

from typing import Any

import numpy as np


def is_of(value: Any, library: str) -> bool:
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def is_dask(value: Any) -> bool:
    return hasattr(value, "__dask_graph__") and hasattr(value, "chunksize")


def is_stored(value: Any) -> bool:
    """Whether reading an array whole might not fit into memory."""
    is_on_disk = isinstance(value, np.memmap) or is_of(value, "zarr") or is_of(value, "h5py")
    return is_dask(value) or is_on_disk
