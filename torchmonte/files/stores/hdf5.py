"""HDF5 files, through h5py. The result is a copy of the file with the images replaced."""

import json
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchmonte.files import optional
from torchmonte.files.picture import damaged
from torchmonte.files.stores import images, pyramids
from torchmonte.files.stores.images import RECIPES, StoredImage

# BigDataViewer: a time point, a view and a level of its pyramid.
_CELLS = re.compile(r"(t\d+/s(\d+))/(\d+)/cells")
_OF_SCALES = "DIMENSION_LIST", "REFERENCE_LIST"


def _h5py() -> Any:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  # the filters of most detectors
    return optional.library("h5py", "HDF5", "hdf5")


def opened(path: str | Path) -> Any:
    """Without a lock, since the process that has the file open may be the one that asks."""
    try:
        return _h5py().File(path, "r", locking=False)
    except OSError:
        return _h5py().File(path, "r")


class Unsigned:
    """BigDataViewer keeps uint16 in datasets of int16, unless a view names its `dataType`."""

    dtype = np.dtype(np.uint16)

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.name = dataset, dataset.name
        self.shape, self.chunks, self.ndim = dataset.shape, dataset.chunks, len(dataset.shape)

    def __getitem__(self, box: Any) -> Any:
        return self.dataset[box].astype(np.uint16)

    def __setitem__(self, box: Any, values: np.ndarray) -> None:
        self.dataset[box] = values.astype(np.int16)


def _datasets(group: Any, path: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Under each name that they have, but for soft links. Those in other files count too."""
    h5py = _h5py()
    for name in group:
        link, own = group.get(name, getlink=True), f"{path}/{name}".lstrip("/")
        node = None if isinstance(link, h5py.SoftLink) else group.get(name)
        if isinstance(node, h5py.Dataset):
            yield own, node
        elif isinstance(node, h5py.Group) and isinstance(link, h5py.HardLink) and node not in above:
            yield from _datasets(node, own, (*above, group))


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _names(dataset: Any) -> list[str] | None:
    """From the dimensions' labels or scales, ilastik's tags, or NeXus's list of axes."""
    found = [
        [
            axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
            for axis in dataset.dims
        ]
    ]
    with suppress(KeyError, ValueError, TypeError):
        found.append([axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]])
    for holder in dataset, dataset.parent:
        listed = ":".join(map(_text, np.ravel(holder.attrs.get("axes", []))))
        found.append(re.split("[:,]", listed) if re.search("[:,]", listed) else list(listed))
    return next((own for own in found if len(own) == dataset.ndim and any(own)), None)


def _plain(path: str, dataset: Any) -> StoredImage:
    names, sizes = _names(dataset), np.ravel(dataset.attrs.get("element_size_um", []))
    image = StoredImage(path, dataset, names, nodata=images.nodata_in(dataset.attrs))
    if len(sizes) != 3 or sizes.dtype.kind not in "iuf" or (names is None and dataset.ndim != 3):
        return image
    names, by_name = names or list("zyx"), dict(zip("zyx", sizes.tolist(), strict=True))
    return image._replace(names=names, sizes=[by_name.get(n.lower()) for n in names], has_unit=True)


class Hdf5Store:
    def __init__(self, path: Path, wanted: Sequence[str]) -> None:
        self.path, _ = path, _h5py()
        try:
            self._file = opened(path)
            self._links = dict(_datasets(self._file))
        except (OSError, KeyError, RuntimeError) as error:
            raise ValueError(damaged("HDF5", error)) from error
        self._description = description_of(path)
        first = {dataset: name for name, dataset in reversed(self._links.items())}
        arrays = {name: d for name, d in self._links.items() if first[d] == name}
        nodes = (self._file.get(name) for name in wanted)  # by any of its names
        wanted = [first.get(node, name) for node, name in zip(nodes, wanted, strict=True)]
        declared = {image.path: image for image in self._views(arrays)}
        paths = images.chosen(arrays, list(declared.values()), wanted)
        self.images = [declared.get(name) or _plain(name, arrays[name]) for name in paths]
        self.was_denoised = any(RECIPES in arrays[name].attrs for name in paths)
        for name in paths:
            _require_sources(arrays[name], path)

    def _views(self, arrays: dict[str, Any]) -> Iterator[StoredImage]:
        for name, dataset in arrays.items():
            if (cells := _CELLS.fullmatch(name)) and cells[3] == "0" and dataset.ndim == 3:
                levels = (
                    f"{cells[1]}/{level}/cells" for level in range(1, len(dataset.parent.parent))
                )
                sizes = None
                for view in self._description.iter("ViewSetup") if self._description else ():
                    if view.findtext("id", "").strip() == str(int(cells[2])):
                        sizes = [*map(float, view.findtext("voxelSize/size", "").split()[::-1])]
                setup = self._file.get(f"s{cells[2]}")
                if dataset.dtype.name == "int16" and "dataType" not in getattr(setup, "attrs", ()):
                    dataset = Unsigned(dataset)
                yield StoredImage(
                    name, dataset, "zyx", sizes or None, [n for n in levels if n in arrays]
                )

    def write(
        self, path: Path, results: Sequence[Any], recipes: Sequence[str], target: Path
    ) -> list[str]:
        """The copy goes to `path`, and will be moved to `target`."""
        shutil.copyfile(self.path, path)
        with _h5py().File(path, "r+") as file:
            for image, result, recipe in zip(self.images, results, recipes, strict=True):
                finer, *levels = self._rooms(file, image, result.dtype)
                images.copy(finer, result)
                earlier = map(_text, np.ravel(self._links[image.path].attrs.get(RECIPES, [])))
                file[image.path].attrs[RECIPES] = [*earlier, recipe]
                for level in levels:
                    pyramids.reduce_into(level, finer)
                    finer = level
        notes = self._describe(target) if self._description else []
        replaced = [self._links[image.path] for image in self.images]
        others = [d for d in self._links.values() if d not in replaced]
        if any(d.file != self._file or d.is_virtual or d.external for d in others):
            notes.append("some of its other datasets lie in other files, which are not copied")
        return notes

    def _rooms(self, file: Any, image: StoredImage, dtype: np.dtype) -> list[Any]:
        """For an image and the levels of its pyramid."""
        names = image.path, *image.levels
        if isinstance(image.array, Unsigned) and dtype == image.array.dtype:
            return [Unsigned(self._room(file, name, self._links[name].dtype)) for name in names]
        if (cells := _CELLS.fullmatch(image.path)) and dtype != image.array.dtype:
            file.require_group(f"s{cells[2]}").attrs["dataType"] = np.bytes_(dtype.name)
        return [self._room(file, name, dtype) for name in names]

    def _room(self, file: Any, name: str, dtype: np.dtype) -> Any:
        """The copy's dataset, or a new one: a write to a virtual one would reach the input."""
        old = self._links[name]
        if old.dtype == dtype and old.file == self._file and not (old.is_virtual or old.external):
            return file[name]
        first, *others = (other for other, dataset in self._links.items() if dataset == old)
        for other in first, *others:
            with suppress(KeyError):  # its group may have two names
                del file[other]
        is_built_in = old.compression in ("gzip", "lzf")
        packing = {"compression": old.compression, "compression_opts": old.compression_opts}
        chunks = old.chunks and tuple(map(min, old.chunks, old.shape))
        new = file.create_dataset(
            first,
            old.shape,
            dtype,
            chunks=chunks,
            shuffle=old.shuffle,
            **(packing if is_built_in else {}),
        )
        for key in (key for key in old.attrs if key not in _OF_SCALES):
            is_level = key == "_FillValue"
            new.attrs.create(
                key, old.attrs[key], dtype=dtype if is_level else old.attrs.get_id(key).dtype
            )
        for axis, own in zip(old.dims, new.dims, strict=True) if old.file == self._file else ():
            for scale in axis.values():
                own.attach_scale(file[scale.name])
        for other in (other for other in others if other not in file):
            file[other] = new
        return new

    def _describe(self, target: Path) -> list[str]:
        """BigDataViewer opens the XML file, which names the HDF5 file."""
        assert self._description is not None
        for entry in self._description.iter("hdf5"):
            entry.text, entry.attrib["type"] = target.name, "relative"
        path = target.with_suffix(".xml")
        if path.exists() and not (description_of(target) and path != self.path.with_suffix(".xml")):
            return [f"not kept: BigDataViewer's XML file, as {path} is another file's"]
        self._description.write(path, "UTF-8", xml_declaration=True)
        return []

    def close(self) -> None:
        self._file.close()


def description_of(path: Path) -> "ElementTree.ElementTree[Any] | None":
    try:
        tree = ElementTree.parse(path.with_suffix(".xml"))
    except (OSError, ElementTree.ParseError):
        return None
    named = tree.findtext("SequenceDescription/ImageLoader/hdf5", "").strip()
    return tree if Path(named).name == path.name else None


def _require_sources(dataset: Any, path: Path) -> None:
    """HDF5 would give the fill value for a part of a virtual dataset whose file is missing."""
    for name in (
        {part.file_name for part in dataset.virtual_sources()} if dataset.is_virtual else ()
    ):
        if name != "." and not any((folder / name).exists() for folder in (path.parent, Path())):
            raise ValueError(
                f"a part of {dataset.name} lies in {name}, which is missing; restore it"
            )


def write_new(target: Path, image: StoredImage, recipe: str) -> None:
    values, names = image.array, list(image.names or ())
    with _h5py().File(target, "w") as file:
        dataset = file.create_dataset("data", values.shape, values.dtype, chunks=True)
        images.copy(dataset, values)
        dataset.attrs[RECIPES] = [recipe]
        for axis, name in zip(dataset.dims, names, strict=False):
            axis.label = name
        if image.nodata is not None:
            dataset.attrs["missing_value"] = image.nodata
        if image.sizes and image.has_unit and {*"zyx"} <= set(names):
            dataset.attrs["element_size_um"] = [image.sizes[names.index(name)] for name in "zyx"]
