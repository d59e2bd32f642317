"""A user's array with what goes with it, and one image or series of it as a batch."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core import checks, holes
from ...core.state import State
from .. import units
from ..check import ImageReport
from ..choices import Choices
from ..layouts import Axes
from ..stages import load
from . import boxes
from .batches import StoredBatch, cell_for
from .boxes import Box
from .engine import Graph, task
from .kinds import is_stored
from .sources import BoxReader


class Done(NamedTuple):
    values: np.ndarray  #: laid out as the user's array is
    reports: Sequence[ImageReport] = ()  #: of the images that it holds whole


class Portion(NamedTuple):
    """A box of the result, and the task that gives its `Done`."""

    box: Box
    call: Any


class Readers(NamedTuple):
    """σ and the mask broadcast against the array. A σ that is a number stays in the choices."""

    axes: Axes
    array: BoxReader
    sigma: BoxReader | None
    mask: BoxReader | None
    graph: Graph

    @classmethod
    def of(cls, axes: Axes, array: Any, choices: Choices) -> tuple["Readers", Choices]:
        graph, sigma = Graph(), choices.sigma
        is_map = sigma is not None and np.shape(sigma) != ()
        maps = (
            None if value is None else _beside(name, value, axes, graph)
            for name, value in (("sigma", sigma if is_map else None), ("mask", choices.mask))
        )
        number = None if is_map or sigma is None else float(sigma)
        own = cls(axes, BoxReader(array, graph), next(maps), next(maps), graph)
        return own, replace(choices, sigma=number, mask=None)


def _beside(name: str, value: Any, axes: Axes, graph: Graph) -> BoxReader:
    if not (is_stored(value) or hasattr(value, "chunks")):
        value = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
    images = tuple(n if a in "NT" else 1 for a, n in zip(axes.letters, axes.shape, strict=True))
    own = tuple(value.shape)
    while len(own) > 1 and own[0] == 1 and axes.fitted(own) is None:  # as for a batch of one
        own = own[1:]
    if (shape := axes.fitted(own)) is None:
        if name != "sigma" or value.shape not in ((1,), (math.prod(images),)):
            raise ValueError(
                f"{name} of shape {tuple(value.shape)} does not fit the shape {axes.shape}; "
                "give one with its spatial shape, or with all its axes, some of size 1"
            )
        value = np.broadcast_to(value, (math.prod(images),))
        value, shape = Axes(images, axes.letters).from_batch(value), images
    return BoxReader(value, graph, shape)


class Region:
    """The box of an array that holds one image or one series."""

    def __init__(self, given: Readers, box: Box) -> None:
        self.given, self.box, self.letters = given, box, given.axes.letters
        # Each axis of the batch is at most one axis of the array, since the region has one N.
        groups = Axes(boxes.shape_of(box), self.letters).groups()
        self._axes = [next((k for k in g if self.letters[k] != "N"), None) for g in groups]
        self.shape = self.per_axis(boxes.shape_of(box))
        self.chunks = tuple(map(min, self.per_axis(given.array.chunks), self.shape))

    def per_axis(self, sizes: Sequence[int]) -> tuple[int, ...]:
        return tuple(1 if axis is None else sizes[axis] for axis in self._axes)

    def in_array(self, box: Box) -> Box:
        spans = list(self.box)
        for axis, span in zip(self._axes, box, strict=True):
            if axis is not None:
                spans[axis] = slice(spans[axis].start + span.start, spans[axis].start + span.stop)
        return tuple(spans)

    def layout(self, box: Box) -> Axes:
        return Axes(boxes.shape_of(self.in_array(box)), self.letters)

    def raw(self, box: Box, source: BoxReader | None = None) -> Any:
        """The task for a box of the batch, as a NumPy array of the stored type."""
        values = (source or self.given.array).fetch(self.in_array(box))
        return task(Axes.to_batch, self.layout(box), values)

    def _batch(self, source: BoxReader, convert: Any, dtype: torch.dtype) -> StoredBatch:
        def own(box: Box) -> Any:
            return task(_spread, convert, self.raw(box, source), boxes.shape_of(box))

        return StoredBatch(
            self.shape, dtype, own, cell_for(self.shape, self.chunks), self.given.graph
        )

    def load(self, choices: Choices, backend: str) -> State:
        """As `stages.load`. It reads all the data once, for its range and its holes."""
        array, sigma, mask = self.given.array, self.given.sigma, self.given.mask
        like = units.to_float(np.zeros((1,) * len(self.shape), array.dtype))
        state = load(like, array.dtype, choices, backend)
        x: Any = self._batch(array, units.to_float, like.dtype)
        valid: Any = mask and self._batch(mask, _as_mask, torch.bool)
        found = x.survey(valid)
        if (found.valid == math.prod(self.shape[2:])).all():
            valid = None
        else:
            valid = (
                x.derived(_usable, [valid], dtype=torch.bool) if array.dtype.kind == "f" else valid
            )
            valid.surveys[None] = found._replace(high=found.valid)
        x.surveys[valid] = found
        level: Any = state.sigma
        if sigma is not None:
            level = self._batch(sigma, partial(_as_floats, like.dtype), like.dtype)
            level = level.derived(_usable_sigma, [valid])
        return state.replaced(u=x, u0=x, sigma=level, mask=valid)


def _spread(convert: Any, values: np.ndarray, shape: Sequence[int]) -> Any:
    return convert(values).expand(shape)


def _as_mask(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.nan_to_num(values) != 0)


def _as_floats(dtype: torch.dtype, values: np.ndarray) -> Tensor:
    return units.to_float(values).to(dtype)


def _usable(_: Any, x: Tensor, mask: Tensor | None) -> Tensor:
    valid = holes.with_unusable(mask, x)
    return torch.ones_like(x, dtype=torch.bool) if valid is None else valid


def _usable_sigma(_: Any, sigma: Tensor, mask: Tensor | None) -> Tensor:
    return checks.usable_sigma(sigma, mask)


def finished(
    result: Tensor, raw: np.ndarray, valid: Tensor | None, dtype: Any, layout: Axes
) -> Done:
    """A box of the result, with its dtype, its holes and its layout back."""
    return Done(layout.from_batch(holes.put_back(units.from_float(result, raw, dtype), raw, valid)))
