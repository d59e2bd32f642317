"""Zarr stores, through zarr. The result is a copy of the store with the images replaced."""

import math
import os
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchmonte.files import optional
from torchmonte.files.picture import damaged
from torchmonte.files.stores import images, ome, pyramids
from torchmonte.files.stores.images import RECIPES, StoredImage

# A chunk is written again for each piece that it meets, so those of a large image are kept small.
_WIDEST_CHUNK, _MOST_VALUES = 512, 2**24
_SMALLEST_LEVEL = 256


def _zarr() -> Any:
    zarr = optional.library("zarr", "Zarr", "zarr")
    if not hasattr(zarr, "create_array"):
        raise ImportError(
            "Zarr stores need zarr 3, and Python 3.11: pip install 'torchmonte[zarr]'"
        )
    return zarr


def _open(path: Path, mode: str = "r") -> Any:
    is_array = (path / ".zarray").exists()
    return _zarr().open(path, mode=mode, **({} if is_array else {"use_consolidated": False}))


def _nodes(root: Path, path: str = "") -> Iterator[tuple[str, Any]]:
    """By the folders, since some makers leave out the groups between a plate and its wells."""
    is_node = any((root / path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))
    if is_node:
        yield path, (node := _open(root / path))
        if hasattr(node, "shape"):
            return
    for child in sorted((root / path).iterdir()):
        if child.is_dir():
            yield from _nodes(root, f"{path}/{child.name}".lstrip("/"))


def _plain(path: str, array: Any) -> StoredImage:
    attributes = dict(array.attrs)
    names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
        attributes["_FillValue"] = array.fill_value  # where xarray keeps it in format 2
    return StoredImage(path, array, names, nodata=images.nodata_in(attributes))


class ZarrStore:
    def __init__(self, path: Path, wanted: Sequence[str]) -> None:
        self.path, _ = path, _zarr()
        try:
            nodes = dict(_nodes(path))
            self._arrays = {name: node for name, node in nodes.items() if hasattr(node, "shape")}
            declared = {
                image.path: image
                for name in sorted(nodes.keys() - self._arrays.keys())
                for image in ome.images_in(name, nodes[name].attrs.asdict(), self._arrays)
            }
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(damaged("Zarr", error)) from error
        own = nodes[""].attrs.asdict()
        if "image-label" in own.get("ome", own):
            raise images.Undecided("it is a label image, whose values are not denoised")
        paths = images.chosen(self._arrays, list(declared.values()), wanted)
        self.images = [declared.get(name) or _plain(name, self._arrays[name]) for name in paths]
        self.was_denoised = any(RECIPES in image.array.attrs for image in self.images)

    def room(
        self, target: Path, image: StoredImage, dtype: np.dtype, is_cut: bool, is_new: bool
    ) -> Any:
        """The array in `target` that takes an image's result. `is_cut` if that comes in pieces."""
        if not is_new:
            return _open(target / image.path, "r+")
        return _like(image.array, target / image.path, dtype, is_cut)

    def finish(self, target: Path, recipes: Sequence[str]) -> None:
        """Rebuild the pyramids, and copy all else."""
        for image, recipe in zip(self.images, recipes, strict=True):
            finer = _open(target / image.path, "r+")
            finer.attrs[RECIPES] = [*_listed(image.array.attrs.get(RECIPES)), recipe]
            for name in image.levels:
                level = _like(self._arrays[name], target / name, finer.dtype, False)
                pyramids.reduce_into(level, finer)
                finer = level
        replaced = {
            self.path / name for image in self.images for name in (image.path, *image.levels)
        }
        if self.path in replaced:
            return
        for folder, below, names in os.walk(self.path, followlinks=True):
            below[:] = [name for name in below if Path(folder, name) not in replaced]
            (copied := target / Path(folder).relative_to(self.path)).mkdir(
                parents=True, exist_ok=True
            )
            for name in names:
                shutil.copyfile(Path(folder, name), copied / name)
        for group in _consolidated(target):
            with warnings.catch_warnings():  # that format 3 has yet to specify it
                warnings.simplefilter("ignore")
                _zarr().consolidate_metadata(group)


def _listed(recipes: Any) -> list[Any]:
    return recipes if isinstance(recipes, list) else []


def _consolidated(root: Path) -> Iterator[Path]:
    """The groups that keep a copy of their members' metadata, which is now out of date."""
    for name, node in _nodes(root):
        if (
            not hasattr(node, "shape")
            and _zarr().open_group(root / name, mode="r").metadata.consolidated_metadata
        ):
            yield root / name


def _bounded(sides: Sequence[int], units: Sequence[int]) -> tuple[int, ...]:
    """Multiples of `units` that are small enough to write again."""
    counts = [
        max(1, min(side, _WIDEST_CHUNK) // unit) for side, unit in zip(sides, units, strict=True)
    ]
    while math.prod(counts) * math.prod(units) > _MOST_VALUES and max(counts) > 1:
        counts[counts.index(max(counts))] = (max(counts) + 1) // 2
    return tuple(count * unit for count, unit in zip(counts, units, strict=True))


def _like(array: Any, path: Path, dtype: np.dtype, is_cut: bool) -> Any:
    chunks, shards, meta = array.chunks, array.shards, array.metadata
    if is_cut:
        chunks = _bounded(chunks, [1] * array.ndim)
        shards = shards and _bounded(shards, chunks)
    is_same = dtype == array.dtype
    options = {"filters": array.filters or None} if is_same else {"filters": None}
    if meta.zarr_format == 2:
        encoding: Any = {"name": "v2", "separator": meta.dimension_separator}
        options |= {"order": array.order}
    else:
        encoding = meta.chunk_key_encoding
        options |= {
            "dimension_names": meta.dimension_names,
            "serializer": array.serializer if is_same else "auto",
        }
    fill = array.fill_value
    if fill is not None and not is_same:
        fill = fill if np.isfinite(fill) or dtype.kind == "f" else 0
        fill = np.asarray(fill).astype(dtype).item()
    return _zarr().create_array(
        path,
        shape=array.shape,
        dtype=dtype,
        chunks=chunks,
        shards=shards,
        compressors=array.compressors or None,
        fill_value=fill,
        zarr_format=meta.zarr_format,
        attributes=array.attrs.asdict(),
        chunk_key_encoding=encoding,
        overwrite=True,
        **options,
    )


def write_new(target: Path, image: StoredImage, recipe: str) -> None:
    """As OME-Zarr 0.5 with a pyramid if all its axes are known, and otherwise as a plain array."""
    zarr, values, names = _zarr(), image.array, list(image.names or ())
    attributes: dict[str, Any] = {RECIPES: [recipe]}
    if image.nodata is not None:
        attributes["missing_value"] = image.nodata
    options = {"dtype": values.dtype, "overwrite": True}
    if not ({"y", "x"} <= set(names) <= set(ome.ORDER)) or image.nodata is not None:
        named = [name if names.count(name) == 1 else None for name in names] or None
        array = zarr.create_array(
            target, shape=values.shape, attributes=attributes, dimension_names=named, **options
        )
        images.copy(array, values)
        return
    order = sorted(range(len(names)), key=lambda axis: ome.ORDER.index(names[axis]))
    values, names = values.transpose(order), [names[axis] for axis in order]
    sizes = [(image.sizes and image.sizes[axis]) or 1.0 for axis in order]
    count = 1 + max(0, math.ceil(math.log2(max(values.shape[-2:]) / _SMALLEST_LEVEL)))
    factors = [[2**level if name in "yx" else 1 for name in names] for level in range(count)]
    group = zarr.create_group(
        target, overwrite=True, attributes=ome.attributes_for(names, sizes, image.has_unit, factors)
    )
    sides, finer = [{"z": 32, "y": 256, "x": 256}.get(name, 1) for name in names], None
    for level, own in enumerate(factors):
        shape = [-(-size // factor) for size, factor in zip(values.shape, own, strict=True)]
        chunks = tuple(map(min, sides, shape))
        array = group.create_array(
            str(level), shape=shape, chunks=chunks, dimension_names=names, **options
        )
        if finer is None:
            array.attrs.update(attributes)
            images.copy(array, values)
        else:
            pyramids.reduce_into(array, finer)
        finer = array
