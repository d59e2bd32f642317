"""NIfTI-1 and NIfTI-2, through nibabel. The stored values are denoised; their scaling is kept."""

import gzip
import math
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import recfunctions

from torchmonte.files.npy import consecutive_volumes
from torchmonte.files.picture import Extent, Format, Picture, Stack

_GZIP = b"\x1f\x8b"
_HEADER_BYTES = 348
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def measure(path: Path) -> Extent:
    with _open(path) as file:
        header = _image_class(file).header_class.from_fileobj(file)
    dtype = header.get_data_dtype()
    if dtype.kind == "c":
        raise NotImplementedError("complex voxels cannot be denoised; save their magnitude")
    return Extent.of(math.prod(header.get_data_shape()), 1, dtype.itemsize)


def read(path: Path) -> Picture:
    with _open(path) as file:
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
    stack = Stack.of_pixels(pixels, volumes=consecutive_volumes(len(pixels), depth, spacing))
    extras = ("the NIfTI header, with the position in space and the scaling of values",)
    compressed = isinstance(file, gzip.GzipFile)
    return Picture("nii.gz" if compressed else "nii", (stack,), native=header, extras=extras)


def write(picture: Picture, path: Path, *, compressed: bool = False) -> None:
    (stack,) = picture.stacks
    pixels = stack.pixels()
    header = picture.native if picture.native is not None else _new_header(stack, pixels)
    if pixels.shape[-1] > 1:
        pixels = pixels.view(header.get_data_dtype())
    nibabel = _nibabel()
    is_second = isinstance(header, nibabel.Nifti2Header)
    image_class = nibabel.Nifti2Image if is_second else nibabel.Nifti1Image
    image = image_class(pixels.reshape(header.get_data_shape()[::-1]).T, None, header)
    # An explicit scaling, which the constructor clears, makes nibabel store values untouched.
    image.header.set_slope_inter(*header.get_slope_inter())
    with path.open("wb") as file:
        if compressed:
            # With no name or time in the gzip header, equal voxels give equal files.
            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
                image.to_stream(packed)
        else:
            image.to_stream(file)


def _new_header(stack: Stack, pixels: np.ndarray) -> Any:
    nibabel = _nibabel()
    *shape, samples = pixels.shape
    if samples > 1 and (stack.space != "rgb" or pixels.dtype != np.uint8):
        raise ValueError("NIfTI holds one channel or 8-bit colour; choose tif or npy")
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(shape[::-1])
    scalar = np.float32 if pixels.dtype == np.float16 else pixels.dtype
    header.set_data_dtype("RGBA"[:samples] if samples > 1 else scalar)
    header.set_slope_inter(1, 0)
    if stack.volumes and (spacing := stack.volumes[0].spacing):
        header.set_zooms(spacing[::-1])
        header.set_xyzt_units("mm")
    return header


def _open(path: Path) -> IO[bytes] | gzip.GzipFile:
    with path.open("rb") as file:
        compressed = file.read(2) == _GZIP
    return gzip.GzipFile(path) if compressed else path.open("rb")


def _image_class(file: IO[bytes] | gzip.GzipFile) -> Any:
    version = _version(file.read(_HEADER_BYTES))
    file.seek(0)
    return _nibabel().Nifti1Image if version == 1 else _nibabel().Nifti2Image


def _version(head: bytes) -> int | None:
    return 1 if head[344:348] == b"n+1\0" else 2 if head[4:8] == b"n+2\0" else None


def _is_compressed_nifti(head: bytes) -> bool:
    try:
        return bool(_version(zlib.decompressobj(wbits=31).decompress(head, _HEADER_BYTES)))
    except zlib.error:
        return False


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError as error:
        raise ImportError("NIfTI files need nibabel: pip install 'torchmonte[nifti]'") from error
    return nibabel


FORMAT = Format(
    "NIfTI",
    (".nii",),
    lambda head: bool(_version(head)),
    measure,
    read,
    write,
    holds=frozenset({"alpha", "pages", "spacing"}),
)
GZIP_FORMAT = replace(
    FORMAT,
    suffixes=(".nii.gz",),
    recognise=_is_compressed_nifti,
    write=partial(write, compressed=True),
)
