"""Reading a box of any array: Dask's, Zarr's, h5py's, a memory map, or one in memory."""

import itertools
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from ...files.mapped import Mapped
from ...files.stores.hdf5 import Unsigned, opened
from . import boxes
from .boxes import Box
from .engine import Graph, task
from .kinds import is_dask, is_of


class _PortableDataset:
    """An HDF5 dataset that a worker can open again."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self._path, self.name = dataset, dataset.file.filename, dataset.name
        self.shape, self.chunks = dataset.shape, dataset.chunks

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_dataset": None}

    def __getitem__(self, box: Box) -> Any:
        if self._dataset is not None:
            return self._dataset[box]
        with opened(self._path) as file:
            return file[self.name][box]


def portable(array: Any) -> Any:
    """An array on disk in a form that pickles as its place, not as its values."""
    if isinstance(array, Unsigned):
        return Unsigned(portable(array.dataset))
    return _PortableDataset(array) if is_of(array, "h5py") else Mapped.of(array) or array


def _damage(array: Any, box: Box, error: Exception) -> ValueError:
    """The error for a box that cannot be read, which names the first chunk at fault."""
    sides, name = getattr(array, "shards", None) or getattr(array, "chunks", None), "a part"
    for index, chunk in boxes.cells(boxes.edges_of(array.shape, sides), box) if sides else ():
        try:
            array[boxes.shared(chunk, box)]
        except Exception:
            is_zarr = is_of(array, "zarr")
            key = array.metadata.encode_chunk_key(index) if is_zarr else index
            name, box = f"the chunk {key}", chunk
            break
    spans = ", ".join(f"{span.start}:{span.stop}" for span in box)
    cause = str(error).partition("\n")[0] or type(error).__name__
    return ValueError(
        f"{name} of the array {getattr(array, 'name', '') or '/'}, which holds [{spans}], is "
        f"damaged or cannot be read ({cause}); restore it, and run again"
    )


def read(array: Any, box: Box) -> np.ndarray:
    try:
        return np.asarray(array[box])
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise _damage(array, box, error) from error


class BoxReader:
    """An array, with further axes of size 1 if `shape` has them."""

    def __init__(self, array: Any, graph: Graph, shape: tuple[int, ...] | None = None) -> None:
        self.shape = tuple(map(int, array.shape if shape is None else shape))
        self.dtype, self._own_shape = np.dtype(array.dtype), tuple(array.shape)
        chunks = getattr(array, "chunks", None) or (1,) * len(array.shape)
        if is_dask(array):
            graph.tasks.update(array.__dask_graph__())
            self._edges = [[0, *itertools.accumulate(sizes)] for sizes in array.chunks]
            chunks = array.chunksize
        self._array = portable(array)
        long = iter(side for side, size in zip(chunks, self._own_shape, strict=True) if size > 1)
        #: What can only be read whole.
        self.chunks = tuple(min(next(long), size) if size > 1 else 1 for size in self.shape)

    def fetch(self, box: Box) -> Any:
        """The task for a box of an array that this one broadcasts against."""
        box = tuple(span if n > 1 else slice(0, 1) for span, n in zip(box, self.shape, strict=True))
        long = iter(span for span, n in zip(box, self.shape, strict=True) if n > 1)
        own = tuple(next(long) if n > 1 else slice(0, 1) for n in self._own_shape)
        return task(np.reshape, self._fetch(own), boxes.shape_of(box))

    def _fetch(self, box: Box) -> Any:
        if isinstance(self._array, np.ndarray):  # a cluster is sent no more than this
            return self._array[box]
        if not is_dask(self._array):
            return task(read, self._array, box)
        places, parts = [], []
        for index, chunk in boxes.cells(self._edges, box):
            if boxes.size_of(both := boxes.shared(chunk, box)):
                places.append(boxes.within(both, box))
                parts.append(
                    task(read, TaskRef((self._array.name, *index)), boxes.within(both, chunk))
                )
        return task(boxes.joined, boxes.shape_of(box), places, *parts)
