"""Read the images of a FITS file, in their stored levels."""

import io
import math
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from torchmonte.files import gzipped, recipes
from torchmonte.files.fits.instrument import instrument_of
from torchmonte.files.fits.kinds import is_image, picture_indices
from torchmonte.files.fits.units import ImageUnit, astropy_fits, other_sign, shifted, zero_of
from torchmonte.files.nodata import Nodata
from torchmonte.files.npy import consecutive_volumes
from torchmonte.files.picture import Array, Extent, NoPicture, Picture, Scaling, Stack

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6, "Angstrom": 1e-7}
# The standard's types, and what older programs write.
_AXES = {
    "C": re.compile("FREQ|ENER|WAV|AWAV|VRAD|VOPT|ZOPT|VELO|FELO|BETA|LAMBDA|STOKES"),
    "T": re.compile("TIME|UTC|UT1|TAI|TT|TDB|TCG|TCB|GPS|MJD|JD"),
}
_SKY = re.compile("RA|DEC|.LON|.LAT|..LN|..LT")


def measure(path: Path) -> Extent:
    with gzipped.reading(path) as file, _open(file) as units:
        images = [units[index] for index in picture_indices(units)]
        sizes = [(math.prod(image.shape), abs(image.header["BITPIX"]) // 8) for image in images]
        is_plain = [not isinstance(image, astropy_fits().CompImageHDU) for image in images]
        others = _names(unit for unit in units if is_image(unit))
    if not sizes:
        with gzipped.reading(path) as file:
            _split(file.read())  # a cut can take the image away, which is another matter
        raise NoPicture(
            f"none of this FITS file's arrays ({others}) is known to be a picture, as SCI would be"
            if others
            else "this FITS file holds no image, only tables, spectra or headers"
        )
    nbytes = [count * size for count, size in sizes]
    least = sum(compress(nbytes, is_plain)) / gzipped.greatest_ratio(path)
    return Extent(sum(count for count, _ in sizes), sum(nbytes), least)


def _names(units: Iterable[Any]) -> str:
    return ", ".join(sorted({unit.name or "one without a name" for unit in units}))


def read(path: Path) -> Picture:
    with gzipped.reading(path) as file:
        data = file.read()
    stacks, notes = [], []
    parts: list[Any] = _split(data)
    with _open(io.BytesIO(data)) as units, _open(io.BytesIO(data), as_stored=True) as stored:
        indices = picture_indices(units)
        for index in indices:
            unit, raw = units[index], stored[index]
            if raw.verify_datasum() == 0:
                notes.append("the input's checksum is wrong, so it may be damaged")
            is_tiled = bool(raw.header.get("ZIMAGE"))
            has_checksum = "CHECKSUM" in raw.header or "DATASUM" in raw.header
            header = unit.header.copy()  # before astropy adapts it to the data
            parts[index] = ImageUnit(header, unit.shape, is_tiled, has_checksum)
            stack = _stack(unit.data, header, raw.header.get("ZBLANK"))
            instrument = instrument_of(header, units[0].header, len(stack.colour))
            stacks.append(replace(stack, header=instrument))
            if is_tiled and "ZSCALE" in raw.columns.names:
                notes.append("quantised tiles are replaced by lossless ones, which are larger")
        others = [unit for index, unit in enumerate(units) if index not in indices]
        if names := _names(filter(is_image, others)):
            notes.append(f"copied, as not known to be pictures (SCI would be): {names}")
        has_more = any(unit.size for unit in others)
    histories = (parts[index].header.get("HISTORY", ()) for index in indices)
    extras = ("the FITS header, with the world coordinates",)
    return Picture(
        "fits.gz" if gzipped.is_compressed(path) else "fits",
        tuple(stacks),
        native=parts,
        extras=extras + ("the other parts of the FITS file",) * has_more,
        notes=tuple(dict.fromkeys(notes)),
        old_recipes=max(map(recipes.found_in, histories), key=len),
    )


def _open(file: Any, as_stored: bool = False) -> Any:
    return astropy_fits().open(
        file,
        memmap=False,
        lazy_load_hdus=False,
        do_not_scale_image_data=True,
        disable_image_compression=as_stored,
    )


def _split(data: bytes) -> list[memoryview]:
    """The bytes of each unit, and what follows the last. Of a cut file, astropy only warns."""
    with _open(io.BytesIO(data), as_stored=True) as units:
        places = [(unit.fileinfo(), unit.size) for unit in units]
        first = units[0].header
    last, size = places[-1]
    rest = data[last["datLoc"] + last["datSpan"] :]
    if last["datLoc"] + size > len(data) or (rest and b"XTENSION".startswith(rest[:8])):
        raise ValueError("it ends too early, or a header is unreadable")
    if last["datLoc"] + size < len(data) < last["datLoc"] + last["datSpan"]:
        raise ValueError("it ends within the padding after an array")
    # An array that was saved alone, under the header of a larger file, keeps that file's count.
    declared = first.get("NEXTEND") if first.get("EXTEND") or not first.get("NAXIS") else None
    if isinstance(declared, int) and declared > len(places) - 1:
        raise ValueError(
            f"NEXTEND declares {declared} extensions, and it has {len(places) - 1}; if the others "
            "were left out on purpose, correct NEXTEND"
        )
    view = memoryview(data)
    parts = [view[place["hdrLoc"] : place["datLoc"] + place["datSpan"]] for place, _ in places]
    return [*parts, memoryview(rest)]


def _stack(data: np.ndarray, header: Any, tile_blank: int | None) -> Stack:
    *grid, height, width = data.shape
    blank, bits = header.get("BLANK", tile_blank), header["BITPIX"]
    if bits > 0 and data.dtype.kind == "f" and blank is not None:  # astropy 6 does so to tiles
        data = np.where(np.isnan(data), blank, data).astype(f"int{bits}" if bits > 8 else "uint8")
    pixels = data.astype(data.dtype.newbyteorder("=")).reshape(-1, height, width)
    slope, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    nodata = None
    if pixels.dtype.kind != "f":
        shift = zero_of(other_sign(pixels.dtype))
        if (slope, zero) == (1, shift):
            pixels, zero = shifted(pixels), 0
        else:
            shift = 0
        if isinstance(blank, int):
            nodata = Nodata.of(blank + shift, pixels.dtype)
    depth = next((size for size in reversed(grid) if size > 1), 1)
    spacing, scaling = _spacing(header), Scaling.of(slope, zero)
    volumes = consecutive_volumes(len(pixels), depth, spacing)
    array = Array(range(len(pixels)), data.shape, _letters(header, data.shape), spacing)
    return Stack.of_pixels(pixels, volumes=volumes, nodata=nodata, scaling=scaling, arrays=(array,))


def _letters(header: Any, shape: tuple[int, ...]) -> str:
    """By CTYPE. A spectrum lies along the rows only if two other axes are on the sky."""
    types = [str(header.get(f"CTYPE{k}")).strip().upper() for k in range(1, len(shape) + 1)]
    sky = [k for k, name in enumerate(types) if _SKY.match(name) and shape[::-1][k] > 1]
    space = [0, 1, 2] if _spacing(header) else sky if len(sky) == 2 else [0, 1]
    letters = [next((k for k in _AXES if _AXES[k].match(name)), "N") for name in types]
    for k, letter in zip(space, "XYZ", strict=False):
        letters[k] = letter
    return "".join(letters[::-1])


def _spacing(header: Any) -> tuple[float, ...] | None:
    """The voxel size, if all three axes are lengths. Angles and frequencies do not compare."""
    sizes = []
    for axis in (3, 2, 1):
        step = header.get(f"CDELT{axis}", header.get(f"CD{axis}_{axis}"))
        unit = _MILLIMETRES.get(header.get(f"CUNIT{axis}"))
        is_spectral = str(header.get(f"CTYPE{axis}")).startswith(("WAVE", "AWAV"))
        if not (unit and step and isinstance(step, int | float)) or is_spectral:
            return None
        sizes.append(abs(step) * unit)
    return tuple(sizes)
