"""`denoise` for stored arrays: a lazy result for Dask's, and for the others one that is written."""

import math
import sys
import zlib
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import Task
from torch import nn

from ...core import progress
from ...files import mapped
from ...layer.saving import outline
from ...storage.archive import checksum
from ..check import ImageReport, category_of, notes_of, warn_of
from ..choices import Choices
from ..layouts import Axes
from . import boxes, engine
from .batches import cell_for
from .boxes import Box
from .engine import Graph, task
from .images import Resources
from .kinds import is_stored
from .regions import Done
from .sources import BoxReader
from .work import Division, divide

#: An attribute that `out` has for as long as it is not whole.
UNFINISHED = "torchmonte_unfinished"


def _resources() -> Resources:
    memory = dask.utils.parse_bytes(dask.config.get("torchmonte.memory", "2 GiB"))
    if memory <= 0:
        raise ValueError(f"Dask's setting torchmonte.memory must be above 0, not {memory}")
    return Resources(memory)


def _told(done: Done) -> np.ndarray:
    if engine.worker() is None:
        warn_of(done.reports)
    else:
        for note in notes_of(done.reports):
            sys.modules["distributed"].warn(str(note), category_of(note))
    return done.values


def _as_dask(work: Division, like: Any) -> Any:
    """The parts, cut into the chunks of `like`."""
    graph = work.graph
    pieces: dict[tuple[int, ...], list[tuple[Box, Any]]] = {}
    edges = [np.cumsum([0, *filter(None, sizes)]).tolist() for sizes in like.chunks]
    for box, call in work.parts:
        values = graph.add(task(_told, call), "piece")
        for index, chunk in boxes.cells(edges, box):
            both = boxes.shared(box, chunk)
            part = task(boxes.cut, values, boxes.within(both, box))
            part = part if both == chunk else graph.add(part, "cut")
            pieces.setdefault(index, []).append((boxes.within(both, chunk), part))
    for index, own in pieces.items():
        (places, parts), key = zip(*own, strict=True), (graph.name, *index)
        shape = boxes.shape_of(boxes.cell(edges, index))
        graph.tasks[key] = Task(key, boxes.joined, shape, places, *parts)
    chunks = tuple(tuple(np.diff(along).tolist()) for along in edges)
    return da.Array(graph.tasks, graph.name, chunks, meta=np.empty((0,) * like.ndim, work.dtype))


def _unmasked(axes: Axes, array: Any, choices: Choices) -> tuple[Any, Choices, Any]:
    """A Dask array of masked arrays as its values, the choices with its mask, and its holes."""
    if not isinstance(getattr(array, "_meta", None), np.ma.MaskedArray):
        return array, choices, None
    hidden = da.ma.getmaskarray(array)
    mask = ~hidden
    if choices.mask is not None:
        given = da.asarray(choices.mask if is_stored(choices.mask) else np.asarray(choices.mask))
        mask &= da.nan_to_num(given).reshape(axes.fitted(given.shape) or given.shape) != 0
    return da.ma.getdata(array).map_blocks(np.asarray), replace(choices, mask=mask), hidden


def lazily(axes: Axes, array: Any, layer: nn.Module, choices: Choices) -> Any:
    array, choices, hidden = _unmasked(axes, array, choices)
    work = divide(axes, array, layer, choices, _resources(), report=False)
    warn_of([*work.reports, ImageReport(notes=work.notes)])
    result = _as_dask(work, array) if work.parts else array.astype(work.dtype)
    if hidden is not None and choices.fill:  # a channel with no valid pixel was not filled
        space = tuple(k for k, letter in enumerate(axes.letters) if letter in "ZYX")
        hidden = hidden & hidden.all(space, keepdims=True)
    return result if hidden is None else da.ma.masked_array(result, hidden)


def _crc(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def _fingerprint(work: Division, array: Any, layer: nn.Module, choices: Choices) -> str:
    """Of the data and all options. A run may go on only from one with the same."""
    graph, words = Graph(), [outline(layer), [part.box for part in work.parts]]
    for value in array, *vars(choices).values():
        if not getattr(value, "shape", ()) or not math.prod(value.shape):
            words.append(value)
            continue
        source = BoxReader(value if is_stored(value) else np.asarray(value), graph)
        cells = boxes.cells(boxes.edges_of(source.shape, cell_for(source.shape, source.chunks)))
        words.append(graph.compute([task(_crc, source.fetch(box)) for _, box in cells]))
    return checksum(repr(words), layer.state_dict())[:16]


def into(out: Any, axes: Axes, array: Any, layer: nn.Module, choices: Choices) -> Any:
    """Write the result into `out`, or without one into a new NumPy array."""
    array, choices, _ = _unmasked(axes, array, choices)
    work = divide(axes, array, layer, choices, _resources(), report=False)
    out = np.empty(axes.shape, work.dtype) if out is None else out
    reports, attributes, finished, mark = list(work.reports), getattr(out, "attrs", None), 0, ""
    if attributes is not None:
        mark = _fingerprint(work, array, layer, choices)
        earlier, _, parts = str(attributes.get(UNFINISHED, "")).partition(" ")
        finished = int(parts, 16) if earlier == mark else 0
        attributes[UNFINISHED] = f"{mark} {finished:x}"
    skipped = {k for k in range(len(work.parts)) if finished >> k & 1}
    left = sum(boxes.size_of(part.box) for k, part in enumerate(work.parts) if k not in skipped)

    def take(number: int, box: Box, done: Done) -> None:
        nonlocal finished
        mapped.put(out, box, done.values)
        reports.extend(done.reports)
        if attributes is not None and not notes_of(done.reports):  # or they would go unsaid
            finished |= 1 << number
            _flush(out)
            attributes[UNFINISHED] = f"{mark} {finished:x}"
            _flush(out)
        advance(done.values.size / left)

    with progress.shown("denoise") as advance:
        work.run(take, skipped)
    if attributes is not None:
        del attributes[UNFINISHED]
    _flush(out)
    warn_of([*reports, ImageReport(notes=work.notes)])
    return out


def _flush(out: Any) -> None:
    """Zarr has no need of it."""
    getattr(getattr(out, "file", out), "flush", lambda: None)()
