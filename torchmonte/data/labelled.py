"""What an xarray `DataArray` says of its axes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .choices import Choices

_NAMES = {
    "X": ("x", "lon", "longitude", "col", "cols", "column", "columns", "width", "easting"),
    "Y": ("y", "lat", "latitude", "row", "rows", "height", "northing"),
    "Z": ("z", "depth", "slice", "slices", "plane"),
    "T": ("t", "time", "frame", "frames", "timepoint"),
    "C": ("c", "s", "channel", "channels", "band", "bands", "wavelength", "energy", "rgb"),
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}
# Coordinates are a voxel size if their steps agree this well.
_EVEN = 1e-3


def letters_of(names: Sequence[Any], shape: Sequence[int]) -> str | None:
    """A letter for each axis, or None unless rows and columns are named. Unknown names are N."""
    letters = [_LETTERS.get(str(name).lower(), "N") for name in names]
    for kind in "TCZYX":
        own = [k for k, letter in enumerate(letters) if letter == kind]
        for k in sorted(own, key=shape.__getitem__)[:-1]:
            letters[k] = "N"
    is_named = {"Y", "X"} <= set(letters) or (len(letters) == 1 and letters != ["N"])
    # One slice is a picture.
    flat = [
        "N" if a == "Z" and n == 1 < len(shape) else a for a, n in zip(letters, shape, strict=True)
    ]
    return "".join(flat) if is_named else None


def _spacing_of(array: Any, letters: str) -> list[float] | None:
    """A volume's voxel size, if its coordinates are evenly spaced numbers in one unit."""
    names = [name for name, letter in zip(array.dims, letters, strict=False) if letter in "ZYX"]
    if len(names) != 3 or not all(name in array.coords for name in names):
        return None
    axes = [array.coords[name] for name in names]
    units = {axis.attrs.get("units", axis.attrs.get("unit")) for axis in axes}
    # Degrees of latitude cannot be set against metres of depth.
    is_on_globe = any(str(name).lower().startswith(("lat", "lon")) for name in names)
    if len(units) > 1 or is_on_globe or any(a.dtype.kind not in "iuf" for a in axes):
        return None
    steps = [np.abs(np.diff(axis.values.astype(float))) for axis in axes]
    is_even = all(len(own) and np.ptp(own) < _EVEN * own.mean() for own in steps)
    return [float(own.mean()) for own in steps] if is_even else None


def told(array: Any, choices: Choices, channel_axis: int | None) -> Choices:
    """The choices, with what the labels add to them."""
    letters = choices.axes
    if letters is None and channel_axis is None:
        letters = letters_of(array.dims, array.shape)
    spacing = choices.spacing
    if spacing is None and letters is not None:
        spacing = _spacing_of(array, letters.upper())
    sigma, mask = _beside(array, choices.sigma), _beside(array, choices.mask)
    return replace(choices, axes=letters, spacing=spacing, sigma=sigma, mask=mask)


def _beside(array: Any, value: Any) -> Any:
    """A labelled sigma or mask with the axes of `array`, in its order."""
    if not hasattr(value, "dims"):
        return value
    if not set(value.dims) <= set(array.dims):
        raise ValueError(f"a sigma or a mask with the axes {value.dims} does not fit {array.dims}")
    for name in set(value.indexes) & set(array.indexes):
        if not value.indexes[name].equals(array.indexes[name]):
            raise ValueError(f"the sigma or the mask has other coordinates along {name}; align it")
    return value.variable.set_dims(array.dims).data if value.dims else value.item()
