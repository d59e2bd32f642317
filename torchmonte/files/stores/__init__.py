"""Containers whose arrays are read piece by piece: Zarr, OME-Zarr and HDF5."""

import os
from pathlib import Path

ZARR, HDF5 = "Zarr", "HDF5"
_SUFFIXES = {ZARR: (".zarr",), HDF5: (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx5")}
_OF_ZARR = "zarr.json", ".zgroup", ".zarray"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def kind_named(name: str) -> str | None:
    return next((kind for kind, ends in _SUFFIXES.items() if name.lower().endswith(ends)), None)


def kind_of(path: str | Path) -> str | None:
    """By its content. An HDF5 file that starts with a user's block needs its suffix too."""
    if os.path.isdir(path):
        return ZARR if any(os.path.isfile(os.path.join(path, name)) for name in _OF_ZARR) else None
    if not os.path.isfile(path):
        return None
    try:
        with open(path, "rb") as file:
            for start in (0, *(512 << k for k in range(8) if kind_named(str(path)) == HDF5)):
                file.seek(start)
                if file.read(len(_SIGNATURE)) == _SIGNATURE:
                    return HDF5
    except OSError:
        pass
    return None


def is_folder(path: Path) -> bool:
    """Whether it is a folder of files, rather than one store."""
    return path.is_dir() and kind_of(path) is None
