"""MRC and CCP4 maps, with mrcfile's header layout and modes.

The header is carried over, as mrcfile's own writer would reset the grid of a cropped map.
"""

import math
import struct
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchmonte.files import gzipped, mapped, optional, recipes
from torchmonte.files.npy import consecutive_volumes
from torchmonte.files.picture import Array, Extent, Format, Picture, Stack

_HEADER_BYTES, _AXES_AT = 1024, 64
_LABELS, _LABEL_BYTES = 10, 80
_MILLIMETRES_PER_ANGSTROM = 1e-7
_UNSUPPORTED = {
    3: "MRC of complex integers (mode 3) is not supported; save it as complex floats (mode 4)",
    16: "MRC in RGB (mode 16) is not supported; save it as TIFF",
    101: "MRC of 4 bits (mode 101) is not supported; save it with 8 bits",
}
_MODES = {0, 1, 2, 4, 6, 12, *_UNSUPPORTED}
_IMOD_AT, _IMOD_STAMP, _IMOD_SIGNED = 152, 1146047817, 1
_FIRST_VOLUME_STACK = 401  # of the space groups
# Particles and tilt series, and the extended headers that microscopes write for each image.
_OF_IMAGES, _ACQUISITIONS = (
    (".mrcs", ".st", ".ali", ".preali"),
    (b"SERI", b"AGAR", b"FEI1", b"FEI2"),
)


@dataclass(frozen=True)
class _Surroundings:
    """The bytes around the voxels, and their type."""

    header: bytes
    extended_header: bytes = b""
    trailer: bytes = b""
    dtype: np.dtype | None = None


def measure(path: Path) -> Extent:
    with gzipped.reading(path) as file:
        header = _parse(file.read(_HEADER_BYTES))
    voxels, shrinks = math.prod(_shape(header)), gzipped.greatest_ratio(path)
    extent = Extent.of(voxels, 1, _dtype(header).itemsize, shrinks)
    return extent._replace(least_stored=extent.least_stored + int(header.nsymbt) / shrinks)


def read(path: Path) -> Picture:
    with gzipped.reading(path) as file:
        head = file.read(_HEADER_BYTES)
        header = _parse(head)
        extended = file.read(int(header.nsymbt))
        shape, dtype, voxels = _shape(header), _dtype(header), None
        if dtype.isnative and not gzipped.is_compressed(path):
            voxels = mapped.instead(lambda: np.memmap(path, dtype, "r", file.tell(), shape))
        if voxels is not None:
            file.seek(file.tell() + voxels.nbytes)
        else:
            voxels = mapped.empty(shape, dtype.newbyteorder("="))
            for section in voxels:
                if len(stored := file.read(section.nbytes)) < section.nbytes:
                    raise ValueError("it ends too early")
                section[...] = np.frombuffer(stored, dtype).reshape(section.shape)
        trailer = file.read()
    pages, each = len(voxels), int(header.mz)
    is_stack = header.ispg >= _FIRST_VOLUME_STACK and each > 0 and pages % each == 0
    volumes = consecutive_volumes(pages, each if is_stack else pages, _spacing(header))
    # Space group 0 marks a stack of images, such as particles, though some volumes have it too.
    # And many stacks have space group 1, so the name and an acquisition's own header count too.
    named_so = path.name.lower().removesuffix(".gz").endswith(_OF_IMAGES)
    are_images = not is_stack and (named_so or head[104:108] in _ACQUISITIONS or each == 1)
    is_volume = bool(header.ispg) and not are_images
    stack = Stack.of_pixels(voxels, volumes=volumes, declares_volumes=is_volume)
    if is_stack or header.ispg:  # mrcfile keeps these axes even where they have one entry
        grid = np.arange(pages).reshape((-1, each) if is_stack else -1)
        array = Array.of(stack, grid, "NZ"[-grid.ndim :], volumes[0].spacing)
        stack = replace(stack, arrays=(array,))
    return Picture(
        "mrc.gz" if gzipped.is_compressed(path) else "mrc",
        (stack,),
        native=_Surroundings(head, extended, trailer, stack.colour.dtype),
        extras=("the MRC header, with the origin and the order of the axes",),
        old_recipes=recipes.found_in(header.label),
    )


def write(picture: Picture, path: Path, *, compressed: bool = False) -> list[str]:
    (stack,) = picture.stacks
    if stack.colour.shape[1] > 1:
        raise ValueError("MRC holds one channel; choose tif or npy")
    voxels = stack.colour[:, 0]
    native = picture.native or _Surroundings(_new_header(stack))
    head, order = bytearray(native.header), _byte_order(native.header) or "<"
    header = _view(head, order)
    if native.dtype is None or voxels.dtype != native.dtype:
        header.mode = _mrcfile().utils.mode_from_dtype(voxels.dtype)
        stamp, flags = struct.unpack_from(order + "2i", head, _IMOD_AT)
        if stamp == _IMOD_STAMP:
            struct.pack_into(order + "i", head, _IMOD_AT + 4, flags | _IMOD_SIGNED)
    header.dmin, header.dmax, header.dmean, header.rms = _statistics(voxels)
    notes: list[str] = []
    # By their content, since many programs leave the count of labels wrong.
    used = max((k + 1 for k, label in enumerate(header.label) if label.strip(b" \0")), default=0)
    for line in recipes.fitted(picture.new_recipes, _LABEL_BYTES, _LABELS - used, notes):
        header.label[used] = line.ljust(_LABEL_BYTES)
        header.nlabl = used = used + 1
    with gzipped.writing(path, compressed) as file:
        file.write(bytes(head) + native.extended_header)
        for section in voxels:
            file.write(section.astype(section.dtype.newbyteorder(order)).tobytes())
        file.write(native.trailer)
    return notes


def _byte_order(head: bytes) -> Any:
    """The order in which the header makes sense, if any. Many files have a wrong machine stamp."""
    for order in "<>" if len(head) >= _AXES_AT + 12 else "":
        *sizes, mode = struct.unpack_from(order + "4i", head)
        axes = sorted(struct.unpack_from(order + "3i", head, _AXES_AT))
        if min(sizes) > 0 and mode in _MODES and axes in ([1, 2, 3], [0, 0, 0]):
            return order
    return None


def _parse(head: bytes) -> Any:
    order = _byte_order(head)
    if order is None or len(head) < _HEADER_BYTES:
        raise ValueError("its header is cut short or makes no sense")
    header = _view(bytearray(head), order)
    if int(header.mode) in _UNSUPPORTED:
        raise NotImplementedError(_UNSUPPORTED[int(header.mode)])
    if header.nsymbt < 0:
        raise ValueError("its extended header has a negative size")
    return header


def _view(head: bytearray, order: str) -> Any:
    layout = _mrcfile().dtypes.HEADER_DTYPE.newbyteorder(order)
    return np.frombuffer(head, layout).reshape(()).view(np.recarray)


def _shape(header: Any) -> tuple[int, int, int]:
    return int(header.nz), int(header.ny), int(header.nx)


def _dtype(header: Any) -> np.dtype:
    if header.mode != 0:
        return _mrcfile().utils.data_dtype_from_header(header)
    # Bytes are signed by the standard, but unsigned in older files and where IMOD says so.
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_AT)
    if stamp == _IMOD_STAMP:
        return np.dtype(np.int8 if flags & _IMOD_SIGNED else np.uint8)
    return np.dtype(np.uint8 if 0 <= header.dmin <= header.dmax > 127 else np.int8)


def _spacing(header: Any) -> tuple[float, ...] | None:
    cell, grid = header.cella.item(), (int(header.mx), int(header.my), int(header.mz))
    if min(grid) <= 0:
        return None
    sizes = np.divide(cell, grid) * _MILLIMETRES_PER_ANGSTROM
    axes = (int(header.maps) or 3, int(header.mapr) or 2, int(header.mapc) or 1)
    spacing = tuple(float(sizes[axis - 1]) for axis in axes)
    return spacing if all(0 < size < math.inf for size in spacing) else None


def _statistics(voxels: np.ndarray) -> tuple[float, float, float, float]:
    """Minimum, maximum, mean and deviation, a section at a time so as to need little memory."""
    rows = []
    for section in () if voxels.dtype.kind == "c" else voxels:
        values = section[np.isfinite(section)].astype(np.float64)
        if values.size:
            rows.append((values.size, values.min(), values.max(), values.mean(), values.var()))
    if not rows:
        return 0, -1, -2, -1  # the standard's way to say that they are unknown
    counts, lows, highs, means, variances = np.transpose(rows)
    mean = np.average(means, weights=counts)
    variance = np.average(variances + (means - mean) ** 2, weights=counts)
    return lows.min(), highs.max(), mean, math.sqrt(variance)


def _new_header(stack: Stack) -> bytes:
    head = bytearray(_HEADER_BYTES)
    header = _view(head, "<")
    pages, _, height, width = stack.colour.shape
    spacing = stack.volumes[0].spacing if stack.volumes else None
    is_volume = pages > 1 and bool(stack.volumes)
    grid = (width, height, pages if is_volume else 1)
    header.nx, header.ny, header.nz = width, height, pages
    header.mx, header.my, header.mz = grid
    if spacing:
        header.cella = tuple(np.multiply(spacing[::-1], grid) / _MILLIMETRES_PER_ANGSTROM)
    header.cellb = (90, 90, 90)
    header.mapc, header.mapr, header.maps = 1, 2, 3
    header.ispg, header.nversion, header.map = int(is_volume), 20141, b"MAP "
    header.machst = _mrcfile().utils.machine_stamp_from_byte_order("<")
    return bytes(head)


def _is_mrc(head: bytes) -> bool:
    return head[208:211] == b"MAP" and bool(_byte_order(head))


def _mrcfile() -> Any:
    return optional.library("mrcfile", "MRC", "mrc")


FORMAT = Format(
    "MRC",
    (".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali", ".preali"),
    _is_mrc,
    measure,
    read,
    write,
    holds=frozenset({"pages", "spacing"}),
    dtypes=("int16", "uint16", "float32", "int8", "float16", "complex64"),
    resembles=lambda head: bool(_byte_order(head)),  # files from before 2000 have no signature
)
GZIP_FORMAT = replace(
    FORMAT,
    suffixes=(".mrc.gz", ".mrcs.gz", ".map.gz", ".ccp4.gz", ".rec.gz"),
    recognise=lambda head: _is_mrc(gzipped.inflated(head)),
    write=partial(write, compressed=True),
    resembles=None,
)
