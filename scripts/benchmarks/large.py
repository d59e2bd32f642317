"""A uint16 cube in OME-Zarr, a stack and a movie, and the memory of `despike` and the models."""

import ctypes
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import tifffile

import torchmonte as tm

from .measure import in_new_process, peak_memory, report

MIB, CHUNK = 2**20, 128
# In memory, a volume streams slice by slice, so its depth does not change the time for a voxel.
SLICES_IN_MEMORY = 48
OPTIONS = {"despike": {"despike": True}}
OPTIONS |= {name: {"noise": name} for name in ("gaussian", "poisson", "speckle", "rician")}


def _slices(first: int, count: int, side: int) -> np.ndarray:
    """Cells and shading, with photon noise."""
    z = np.arange(first, first + count, dtype=np.float32)[:, None, None]
    y = np.arange(side, dtype=np.float32)
    waves = np.sin(z / 11) + np.sin(y / 13)[:, None] + np.sin(y / 17)
    light = 600 + 100 * waves + np.float32(500) * (waves > 1)
    noise = np.random.default_rng(first).standard_normal(light.shape, np.float32)
    return (light + 2 * np.sqrt(light) * noise).astype(np.uint16)


def _write(path: Path, side: int) -> None:
    import zarr

    from torchmonte.files.stores.ome import attributes_for

    group = zarr.create_group(path, attributes=attributes_for("zyx", [1] * 3, True, [[1] * 3]))
    options = {"chunks": (CHUNK,) * 3, "dtype": "uint16", "dimension_names": list("zyx")}
    array = group.create_array("0", shape=(side,) * 3, **options)
    for first in range(0, side, CHUNK):
        starts = range(first, min(first + CHUNK, side), 16)
        array[first : first + CHUNK] = np.concatenate(
            [_slices(start, min(16, side - start), side) for start in starts]
        )


def _piece_by_piece(source: Path, memory: int = 1024, axes: str | None = None) -> tuple[float, int]:
    """The seconds, and the bytes added to a process that has only imported the package."""
    run, start = tm.denoise_all, time.perf_counter()
    options = {"memory": memory * MIB, "device": "cpu", "axes": axes}
    summaries = []
    output = source.with_stem("clean")
    _, added = peak_memory(lambda: summaries.append(run(source, output, **options).finish()))
    assert summaries[0].denoised == 1
    return time.perf_counter() - start, added


def _in_memory(side: int) -> float:
    """Seconds for a voxel, with slices as large as the cube's."""
    volume = _slices(0, min(side, SLICES_IN_MEMORY), side)
    tm.denoise(volume[:8], axes="ZYX")
    start = time.perf_counter()
    tm.denoise(volume, axes="ZYX")
    return (time.perf_counter() - start) / volume.size


def _added_by_options() -> dict[str, int]:
    warnings.simplefilter("ignore")
    image, added = _slices(0, 1, 3000)[0], {}
    image.flat[::501] = 5000
    for name, options in {"plain": {}, **OPTIONS}.items():
        tm.denoise(image[:200, :200], **options)
        ctypes.CDLL(None).malloc_trim(0)
        added[name] = peak_memory(lambda options=options: tm.denoise(image, **options))[1]
    return added


def measure_cube(side: int) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder, "noisy.zarr"), side)
        return in_new_process(_piece_by_piece, Path(folder, "noisy.zarr"))


def _stack_and_movie() -> None:
    with tempfile.TemporaryDirectory() as folder:
        stack, movie = Path(folder, "stack.tif"), Path(folder, "movie.npy")
        tifffile.imwrite(stack, _slices(0, 60, 1000), photometric="minisblack")
        _, grown = in_new_process(_piece_by_piece, stack, 64, "NYX")
        report("A TIFF of 120 MB with --memory 64, memory added", grown / MIB, " MiB")
        np.save(movie, _slices(0, 1000, 256))
        _, grown = in_new_process(_piece_by_piece, movie, 1024, "TYX")
        report("1,000 frames of 256² as a series, memory added", grown / MIB, " MiB", most=1024)


def _options() -> None:
    added = in_new_process(_added_by_options)
    for name in OPTIONS:
        report(f"{name}, memory over the plain call's", added[name] / added["plain"], "×", most=2)


def cubes(side: int) -> None:
    before = in_new_process(_in_memory, side)  # which also compiles the kernels
    for own in round(side / 10 ** (1 / 3)), side:
        seconds, grown = measure_cube(own)
        report(f"{own}³, memory added", grown / MIB, " MiB", most=1024)
    after = in_new_process(_in_memory, side)  # a shared machine drifts in half an hour
    each = (before + after) / 2
    print(f"In memory, slices of {side}²: {1e9 * before:.0f} and {1e9 * after:.0f} ns for a voxel")
    print(f"{side}³: {seconds:.0f} s, {1e9 * seconds / side**3:.0f} ns for a voxel")
    report(
        "Time over that in memory", seconds / side**3 / each, "×", most=1.6 if side > 999 else None
    )


def run(side: int) -> None:
    _options()
    _stack_and_movie()
    cubes(side)
