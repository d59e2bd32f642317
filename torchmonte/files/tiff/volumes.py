"""The axes of an ImageJ, OME or tifffile stack, which pages form volumes, and their voxel size."""

import math
from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np
from tifffile import PLANARCONFIG, TiffFile, TiffPage

from torchmonte.files.picture import Array, Volume

_MILLIMETRES = {
    "m": 1e3,
    "meter": 1e3,
    "inch": 25.4,
    "cm": 10.0,
    "\N{MICRO SIGN}m": 1e-3,
    "\\u00B5m": 1e-3,
    "um": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
    "nm": 1e-6,
    "\N{LATIN CAPITAL LETTER A WITH RING ABOVE}": 1e-7,
}
# tifffile's letters, of which E is the wavelength and H the lifetime.
_LETTERS = {**{letter: letter for letter in "TZYX"}, **dict.fromkeys("CEHS", "C")}


def find_axes(tiff: TiffFile, planes: int) -> tuple[list[Volume], list[Array]]:
    """The volumes and arrays that the file declares, if they account for its `planes` pages."""
    if not (tiff.is_imagej or tiff.is_ome or (tiff.is_shaped and len(tiff.series) == 1)):
        return [], []
    volumes, arrays = [], []
    for series, spacing in zip(tiff.series, _spacings(tiff), strict=False):
        axes, shape = series.axes, series.shape
        pages = series.size * series.keyframe.imagedepth // series.keyframe.size
        while math.prod(shape) > pages:  # drop the axes that lie within a page
            shape, axes = shape[:-1], axes[:-1]
        if len(tiff.series) == 1 and not tiff.is_ome:
            indices = list(range(planes))
        else:  # OME may store planes in any order, and some of them in other files
            indices = [p.index if p is not None and p.parent is tiff else -1 for p in series.pages]
        if len(indices) != math.prod(shape):
            return [], []
        grid = np.reshape(indices, (*shape, 1))
        depth_axis = _depth_axis(axes, shape)
        rows = np.moveaxis(grid, depth_axis, -1).reshape(-1, grid.shape[depth_axis])
        volumes += [
            Volume(tuple(row[row >= 0].tolist()), spacing if axes[depth_axis:][:1] == "Z" else None)
            for row in rows
            if row.max() >= 0
        ]
        if (held := _held(grid)) is not None:
            whole = (*held.shape[:-1], *series.shape[len(shape) :])
            array = array_of(series.keyframe, held.ravel().tolist(), whole, series.axes)
            arrays.append(array._replace(spacing=spacing))
    covered = sorted(page for volume in volumes for page in volume.pages)
    return (volumes, arrays) if covered == list(range(planes)) else ([], [])


def _held(grid: np.ndarray) -> np.ndarray | None:
    """The part of a set's grid of pages that is in this file, if that is a grid too."""
    box = grid[np.ix_(*map(np.unique, np.nonzero(grid >= 0)))]
    return box if box.size and box.min() >= 0 else None


def array_of(page: TiffPage, pages: Sequence[int], shape: tuple[int, ...], axes: str) -> Array:
    """The pages' own tags say which axis holds the samples, whatever a description calls it."""
    letters = [_LETTERS.get(letter, "N") for letter in axes]
    is_planar = page.planarconfig == PLANARCONFIG.SEPARATE
    if page.samplesperpixel > 1:
        within = page.size if is_planar else page.samplesperpixel
        letters[max(k for k in range(len(shape)) if math.prod(shape[k:]) >= within)] = "S"
    return Array(pages, shape, "".join(letters), is_planar=is_planar)


def stated_spacing(tiff: TiffFile) -> tuple[float, ...] | None:
    """For a single page, which has a depth only if it says so."""
    is_stated = tiff.is_ome or "spacing" in (tiff.imagej_metadata or {})
    return next(iter(_spacings(tiff)), None) if is_stated else None


def _depth_axis(axes: str, shape: tuple[int, ...]) -> int:
    """Z, or else the last axis that is not one of channels, or else one past the last."""
    long = [axis for axis, size in enumerate(shape) if size > 1 and axes[axis] != "C"]
    return next((axis for axis in long if axes[axis] == "Z"), long[-1] if long else len(shape))


def _spacings(tiff: TiffFile) -> list[tuple[float, ...] | None]:
    """The (z, y, x) voxel size of each series."""
    sizes = []
    if tiff.is_ome:
        for pixels in ElementTree.fromstring(tiff.ome_metadata or "").iterfind(".//{*}Pixels"):
            sizes.append(
                [
                    float(pixels.get(f"PhysicalSize{axis}", 0))
                    * _MILLIMETRES.get(pixels.get(f"PhysicalSize{axis}Unit", "um"), 1.0)
                    for axis in "ZYX"
                ]
            )
    elif imagej := tiff.imagej_metadata:
        x, y = tiff.pages.first.resolution
        unit = imagej.get("unit", "")
        # ImageJ leaves out a spacing of 1.
        lengths = {"z": imagej.get("spacing", 1 if unit else 0), "y": y and 1 / y, "x": x and 1 / x}
        sizes.append(
            [
                abs(float(length)) * _MILLIMETRES.get(imagej.get(f"{axis}unit", unit), 1.0)
                for axis, length in lengths.items()
            ]
        )
    valid = [tuple(size) if all(0 < n < math.inf for n in size) else None for size in sizes]
    return valid + [None] * len(tiff.series)
