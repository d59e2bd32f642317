"""NIfTI-1 and NIfTI-2, through nibabel. The stored values are denoised; their scaling is kept."""

import math
import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import recfunctions

from torchmonte.files import gzipped, optional, recipes
from torchmonte.files.npy import consecutive_volumes
from torchmonte.files.picture import Array, Extent, Format, NoPicture, Picture, Scaling, Stack

_HEADER_BYTES = 348
_COMMENT = 6  # the code of an extension that holds plain text
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_SPECTRAL = ("hz", "ppm", "rads")
_LABEL_INTENTS = (1002, 1003)  # indices into a list of labels, or into NeuroNames
# None, estimate, dimensionless, time series and RGB(A). The rest are statistics and geometry.
_INTENSITY_INTENTS = (0, 1001, 1011, 2001, 2003, 2004)


def measure(path: Path) -> Extent:
    with gzipped.reading(path) as file:
        header = _image_class(file).header_class.from_fileobj(file)
    dtype = header.get_data_dtype()
    intent = header.get_intent()[0]
    is_defined = not intent.startswith("unknown")
    if is_defined and int(header["intent_code"]) not in (*_INTENSITY_INTENTS, *_LABEL_INTENTS):
        raise NoPicture(f"this NIfTI file holds no intensities, as its intent is {intent!r}")
    voxels = math.prod(header.get_data_shape())
    return Extent.of(voxels, 1, dtype.itemsize, gzipped.greatest_ratio(path))


def read(path: Path) -> Picture:
    with gzipped.reading(path) as file:
        image_class = _image_class(file)
        image = image_class.from_file_map(image_class.make_file_map({"image": file}), mmap=False)
        voxels = image.dataobj.get_unscaled().T
        file.read()  # gzip verifies its checksum only at the end
    header = image.header
    header.set_slope_inter(image.dataobj.slope, image.dataobj.inter)
    width, height, depth = (*image.shape, 1, 1)[:3]
    pixels = voxels.reshape(-1, height, width)
    if pixels.dtype.names:
        pixels = recfunctions.structured_to_unstructured(pixels)
    unit = _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    sizes = tuple(abs(float(size)) * unit for size in header["pixdim"][3:0:-1])
    spacing = sizes if all(0 < size < math.inf for size in sizes) else None
    is_colour = pixels.ndim == 4  # to which the standard applies no scaling
    stack = Stack.of_pixels(
        pixels,
        volumes=consecutive_volumes(len(pixels), depth, spacing),
        scaling=None if is_colour else Scaling.of(image.dataobj.slope, image.dataobj.inter),
        labels=int(header["intent_code"]) in _LABEL_INTENTS,
    )
    letters = _letters(header, path)[: len(image.shape)][::-1] if image.shape[1:] else "N"
    array = Array(range(len(pixels)), image.shape[::-1], letters, spacing, is_reversed=True)
    if is_colour:
        array = array._replace(shape=(*array.shape, stack.samples), letters=letters + "S")
    stack = replace(stack, arrays=(array,))
    extras = ("the NIfTI header, with the position in space",)
    name = "nii.gz" if gzipped.is_compressed(path) else "nii"
    old = recipes.found_in(e.get_content() for e in header.extensions if e.get_code() == _COMMENT)
    return Picture(name, (stack,), native=header, extras=extras, old_recipes=old)


def _letters(header: Any, path: Path) -> str:
    """The fourth axis is time, unless its unit or a diffusion scan's b-values say otherwise."""
    values = path.with_name(re.sub(r"(?i)(\.nii)?(\.gz)?$", ".bval", path.name, count=1))
    is_time = header.get_xyzt_units()[1] not in _SPECTRAL and not os.path.exists(values)
    return "XYZTCNN" if is_time else "XYZCCNN"


def write(picture: Picture, path: Path, *, compressed: bool = False) -> None:
    (stack,) = picture.stacks
    pixels = stack.pixels()
    header = picture.native if picture.native is not None else _new_header(stack, pixels)
    if pixels.shape[-1] > 1:
        _check_channels(stack)
        pixels = pixels.view(header.get_data_dtype())
    elif pixels.dtype != header.get_data_dtype().newbyteorder("="):
        header = header.copy()
        header.set_data_dtype(pixels.dtype)
    nibabel = _nibabel()
    is_second = isinstance(header, nibabel.Nifti2Header)
    image_class = nibabel.Nifti2Image if is_second else nibabel.Nifti1Image
    image = image_class(pixels.reshape(header.get_data_shape()[::-1]).T, None, header)
    # An explicit scaling, which the constructor clears, makes nibabel store values untouched.
    image.header.set_slope_inter(*header.get_slope_inter())
    for text in picture.new_recipes:
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension(_COMMENT, text.encode()))
    with gzipped.writing(path, compressed) as file:
        image.to_stream(file)


def _check_channels(stack: Stack) -> None:
    if stack.space != "rgb" or stack.colour.dtype != np.uint8:
        raise ValueError("NIfTI holds one channel or 8-bit colour; choose --format tif or npy")


def _new_header(stack: Stack, pixels: np.ndarray) -> Any:
    nibabel = _nibabel()
    *shape, samples = pixels.shape
    if samples > 1:
        _check_channels(stack)
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(shape[::-1])
    header.set_data_dtype("RGBA"[:samples] if samples > 1 else pixels.dtype)
    header.set_slope_inter(1, 0)
    if stack.volumes and (spacing := stack.volumes[0].spacing):
        header.set_zooms(spacing[::-1])
        header.set_xyzt_units("mm")
    return header


def _image_class(file: gzipped.Stream) -> Any:
    version = _version(file.read(_HEADER_BYTES))
    file.seek(0)
    return _nibabel().Nifti1Image if version == 1 else _nibabel().Nifti2Image


def _version(head: bytes) -> int | None:
    return 1 if head[344:348] == b"n+1\0" else 2 if head[4:8] == b"n+2\0" else None


def _nibabel() -> Any:
    return optional.library("nibabel", "NIfTI", "nifti")


FORMAT = Format(
    "NIfTI",
    (".nii",),
    lambda head: bool(_version(head)),
    measure,
    read,
    write,
    holds=frozenset({"alpha", "pages", "spacing"}),
    dtypes=(
        *(f"{u}int{bits}" for bits in (8, 16, 32, 64) for u in ("u", "")),
        *("float32", "float64", "complex64", "complex128"),
    ),
)
GZIP_FORMAT = replace(
    FORMAT,
    suffixes=(".nii.gz",),
    recognise=lambda head: bool(_version(gzipped.inflated(head))),
    write=partial(write, compressed=True),
)
