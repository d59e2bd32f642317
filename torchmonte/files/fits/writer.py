"""Write stacks as the images of a FITS file, between the other units of their source."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from torchmonte.files import gzipped, recipes
from torchmonte.files.fits.units import BLOCK, ImageUnit, astropy_fits, shifted, zero_of
from torchmonte.files.picture import Picture, Stack

# The checksums are made anew; the rest are statistics that pipelines add.
_STALE = ("CHECKSUM", "DATASUM", "ZHECKSUM", "ZDATASUM")
_STATISTICS = ("DATAMEAN", "DATAMED", "DATARMS", "GOODMIN", "GOODMAX", "GOODMEAN")
_CARD_TEXT = 72


def write(
    picture: Picture, path: Path, *, compressed: bool = False, tiled: bool = False
) -> list[str]:
    notes: list[str] = []
    stacks = iter(picture.stacks)
    parts = picture.native or [_new_unit(picture.stacks[0], notes)]
    with gzipped.writing(path, compressed) as file:
        for index, part in enumerate(parts):
            if isinstance(part, ImageUnit):
                is_tiled = tiled or part.is_tiled
                if is_tiled and index == 0:  # tiles live in a table, which cannot come first
                    file.write(_empty_primary())
                data, header = _stored(next(stacks), part, notes)
                for line in recipes.wrapped(picture.new_recipes, _CARD_TEXT):
                    header.add_history(line)
                unit = _tiles(data, header) if is_tiled else _plain(data, header)
                part = _with_checksum(unit) if part.has_checksum else unit
            file.write(part)
            file.write(bytes(-len(part) % BLOCK))
    return notes


def _new_unit(stack: Stack, notes: list[str]) -> ImageUnit:
    pages, channels, height, width = stack.colour.shape
    shape = (*(size for size in (pages, channels) if size > 1), height, width)
    header = astropy_fits().PrimaryHDU(np.broadcast_to(np.uint8(0), shape)).header
    spacing = stack.volumes[0].spacing if stack.volumes else None
    if channels > 1:
        notes.append("the channels become planes along the third axis")
    if spacing:
        axes = (1, 2, len(shape)) if pages > 1 else (1, 2)
        for axis, size in zip(axes, spacing[::-1], strict=False):
            header[f"CDELT{axis}"], header[f"CUNIT{axis}"] = size, "mm"
    return ImageUnit(header, shape)


def _stored(stack: Stack, unit: ImageUnit, notes: list[str]) -> tuple[np.ndarray, Any]:
    """The array as the file stores it, and a header that is true of it."""
    header, data, valid = unit.header.copy(), stack.colour, stack.valid()
    slope, intercept = map(float, stack.scaling or (1, 0))
    if dropped := [key for key in _STATISTICS if key in header]:
        notes.append(f"not kept: the statistics {', '.join(dropped)}")
    _set_range(header, data if valid is None else data[valid], slope, intercept)
    for key in (*_STALE, *dropped):
        header.remove(key, ignore_missing=True, remove_all=True)
    is_float, shift = data.dtype.kind == "f", zero_of(data.dtype)
    if is_float and valid is not None:
        data = np.where(valid, data, np.nan)
    header["BITPIX"] = 8 * data.itemsize * (-1 if is_float else 1)
    zero = intercept + slope * shift if stack.scaling else shift
    for key, value, default in (("BSCALE", slope, 1), ("BZERO", zero, 0)):
        if header.get(key, default) != value:
            header[key] = value
    if stack.nodata and not is_float:
        header["BLANK"] = int(stack.nodata.low) - shift
    else:
        header.remove("BLANK", ignore_missing=True)
    return (shifted(data) if shift else data).reshape(unit.shape), header


def _set_range(header: Any, values: np.ndarray, slope: float, intercept: float) -> None:
    if "DATAMIN" not in header and "DATAMAX" not in header:
        return
    values = values[np.isfinite(values)]
    ends = [float(end) for end in (values.min(), values.max())] if values.size else []
    for key, pick in (("DATAMIN", min), ("DATAMAX", max)):
        if key in header and ends:
            header[key] = pick(end * slope + intercept for end in ends)
        else:
            header.remove(key, ignore_missing=True)


def _plain(data: np.ndarray, header: Any) -> bytes:
    body = data.astype(data.dtype.newbyteorder(">")).tobytes()
    return b"".join([header.tostring().encode("ascii"), body, bytes(-len(body) % BLOCK)])


def _tiles(data: np.ndarray, header: Any) -> bytes:
    """A compressed unit. Rice coding holds integers up to 32 bits, and would quantise floats."""
    fits = astropy_fits()
    method = "RICE_1" if data.dtype.kind != "f" and data.itemsize <= 4 else "GZIP_2"
    unit = fits.CompImageHDU(
        data, header, compression_type=method, quantize_level=0, do_not_scale_image_data=True
    )
    for key in ("BSCALE", "BZERO"):  # the constructor takes the array for real values
        if key in header:
            unit.header[key] = header[key]
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(buffer, output_verify="ignore")
    return buffer.getvalue()[BLOCK:]


def _with_checksum(unit: bytes) -> bytes:
    whole = unit if unit.startswith(b"SIMPLE") else _empty_primary() + unit
    options = {"do_not_scale_image_data": True, "disable_image_compression": True}
    with astropy_fits().open(io.BytesIO(whole), lazy_load_hdus=False, **options) as units:
        last = units[-1]
        start = last.fileinfo()["datLoc"]
        last.add_checksum(when="checksum")  # by default the time, and equal runs would differ
        return last.header.tostring().encode("ascii") + whole[start:]


def _empty_primary() -> bytes:
    return astropy_fits().PrimaryHDU().header.tostring().encode("ascii")
