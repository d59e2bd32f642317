"""`denoise` for what is no plain array: xarray's, Dask's, those on disk, and a given `out`."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from torch import Tensor

from ..core.part import is_stock
from ..core.stored import NeedsWhole
from . import labelled, units
from .choices import Choices
from .chunked.kinds import is_dask, is_of, is_stored
from .layouts import Axes, read_axes
from .methods import Method, resolve

# Without `out`, an array on disk of up to this many values is simply read.
_SMALL = 2**22

InMemory = Callable[[Axes, Any, Method, Choices], Any]


def is_container(image: Any) -> bool:
    return is_stored(image) or is_of(image, "xarray")


def denoise_container(
    image: Any,
    channel_axis: int | None,
    method: Method,
    choices: Choices,
    out: Any,
    in_memory: InMemory,
) -> Any:
    if is_of(image, "xarray") and hasattr(image, "data_vars"):
        raise TypeError(f"give one variable of the dataset, which has {list(image.data_vars)}")
    if is_stored(image) and not hasattr(image, "shape"):
        raise TypeError(f"give one array of the group, which has {list(image.keys())}")
    if is_of(image, "xarray"):
        choices = labelled.told(image, choices, channel_axis)
        result = denoise_container(image.data, channel_axis, method, choices, out, in_memory)
        return image.copy(data=result) if out is None else out
    if not (is_stored(image) or isinstance(image, Tensor | np.ma.MaskedArray)):
        image = np.asarray(image)
    if not all(map(math.isfinite, image.shape)):
        raise ValueError("the chunks' sizes are unknown; call compute_chunk_sizes() first")
    axes = read_axes(image, "depth", channel_axis, choices.axes)
    if out is not None:
        choices = _fitted_to(out, image, choices)
    if not is_stored(image):
        result = in_memory(axes, image, method, choices)
        if out is None:
            return result
        out[...] = result.numpy(force=True) if isinstance(result, Tensor) else result
        return out
    layer = resolve(method)
    if out is not None or is_dask(image):
        if find_spec("dask") is None:
            raise ImportError(
                "out= needs Dask for an array on disk: pip install 'torchmonte[dask]'"
            )
        from .chunked.arrays import into, lazily

        return (
            lazily(axes, image, layer, choices)
            if out is None
            else into(out, axes, image, layer, choices)
        )
    if math.prod(image.shape) > _SMALL and is_stock(layer) and find_spec("dask"):
        from .chunked.arrays import into

        try:
            return into(None, axes, image, layer, choices)
        except NeedsWhole:
            pass  # the result was to be held in memory anyway
    return in_memory(axes, np.asarray(image), method, choices)


def _fitted_to(out: Any, image: Any, choices: Choices) -> Choices:
    """The choices with the dtype of `out`, if that can take the result."""
    is_array = hasattr(out, "shape") and isinstance(getattr(out, "dtype", None), np.dtype)
    if not is_array or is_dask(out) or is_of(out, "xarray"):
        raise TypeError(f"out must be a Zarr, HDF5 or NumPy array, not {type(out).__name__}")
    if tuple(out.shape) != tuple(image.shape):
        raise ValueError(
            f"out has the shape {out.shape}; give it the image's, {tuple(image.shape)}"
        )
    inputs = image.__dask_graph__().values() if is_dask(image) else [image] * is_stored(image)
    if any(
        _are_one(out, getattr(own, "value", own) if is_of(own, "dask") else own) for own in inputs
    ):
        raise ValueError(
            "out is the input, whose pieces would be read after their neighbours were written; "
            "give another array"
        )
    is_complex = image.is_complex() if isinstance(image, Tensor) else image.dtype.kind == "c"
    if is_complex != (out.dtype.kind == "c"):
        raise ValueError(f"out holds {out.dtype}, and cannot take a result from {image.dtype}")
    if choices.dtype is not None and units.dtype_name(choices.dtype) != out.dtype.name:
        raise ValueError(f"out holds {out.dtype}, and dtype is {choices.dtype}; leave dtype out")
    return choices if is_complex else replace(choices, dtype=out.dtype.name)


def _are_one(out: Any, array: Any) -> bool:
    if (
        isinstance(out, np.memmap)
        and isinstance(array, np.memmap)
        and out.filename
        and array.filename
    ):
        return os.path.realpath(out.filename) == os.path.realpath(array.filename)
    if is_of(out, "zarr") and is_of(array, "zarr"):
        return _place_of(out) == _place_of(array)
    return out is array or (is_of(out, "h5py") and is_of(array, "h5py") and out == array)


def _place_of(array: Any) -> str:
    """A Zarr array's folder, whichever kind of store it was opened through."""
    root = getattr(array.store, "root", None) or getattr(array.store, "path", None)
    return os.path.realpath(os.path.join(root or str(id(array.store)), array.path))
