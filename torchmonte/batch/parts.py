"""How the pages of a stack become batches: by the axes that the user or the file gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchmonte.data.choices import Choices
from torchmonte.data.layouts import Axes, read_axes
from torchmonte.files import Array, Stack, Volume


@dataclass(frozen=True)
class PageGroup:
    """Pages of a stack that make one batch, of images, volumes or series of them."""

    array: Array  #: without alpha, and with Z also for slices that go one by one
    axes: Axes
    spacing: Sequence[float] | None

    @property
    def _index(self) -> Any:
        pages = self.array.pages
        span = range(pages[0], pages[-1] + 1)
        return slice(span.start, span.stop) if list(pages) == list(span) else list(pages)  # no copy

    def take(self, planes: np.ndarray) -> np.ndarray:
        """From anything with the shape of the stack's colour. It is a view where it can be."""
        return np.asarray(self.axes.to_batch(self.view(planes)))

    def view(self, planes: np.ndarray) -> np.ndarray:
        """As `take`, in the layout of the axes."""
        pages = planes[self._index]
        stored = pages if self.array.is_planar else np.moveaxis(pages, 1, -1)
        return stored.reshape(self.axes.shape)

    def put(self, batch: np.ndarray, planes: np.ndarray) -> None:
        pages = planes if self.array.is_planar else np.moveaxis(planes, 1, -1)
        pages[self._index] = self.axes.from_batch(batch).reshape(-1, *pages.shape[1:])

    def masked(self, mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """A mask with the pages of the stack of this `shape`, or with the spatial axes alone."""
        fits = all(a in (1, b) for a, b in zip(mask.shape, shape, strict=True))
        own = np.moveaxis(mask, 1, -1).squeeze()
        for space in () if fits and len(mask) > 1 else ("ZYX", "YX"):
            pairs = zip(self.array.letters, self.axes.shape, strict=True)
            sizes = [size if letter in space else 1 for letter, size in pairs]
            if own.shape == tuple(size for size in sizes if size > 1):
                spread = np.broadcast_to(own.reshape(sizes), self.axes.shape)
                return np.asarray(self.axes.to_batch(spread))
        if not fits:
            raise ValueError(
                f"the mask has {mask.shape} pages, channels, rows and columns, and the image "
                f"{shape}; give a mask of its size"
            )
        return self.take(np.broadcast_to(mask, shape))

    def first_pages(self) -> np.ndarray | None:
        """For each row and channel that has pages of its own, the first of them."""
        pages, shape = self.array.pages, self.axes.shape
        count = next((k for k in range(len(shape)) if math.prod(shape[:k]) == len(pages)), None)
        within = zip(self.axes.letters[count:], shape[count:], strict=True)
        if count is None or any(letter in "NT" and size > 1 for letter, size in within):
            return None
        grid = self.axes.to_batch(np.reshape(pages, shape[:count] + (1,) * len(shape[count:])))
        return np.asarray(grid.reshape(*grid.shape[:2], -1).min(2))


def arrays_of(stack: Stack) -> tuple[Array, ...]:
    return stack.arrays or (Array.plain(stack),)


def as_named(stack: Stack, choices: Choices) -> list[PageGroup]:
    """By the user's axes. It raises if they do not fit."""
    parts = []
    for array in arrays_of(stack):
        turn = -1 if array.is_reversed else 1
        shown = np.broadcast_to(False, array.shape[::turn])
        letters = read_axes(shown, axes=choices.axes).letters[::turn]
        space = [(k, array.letters[k]) for k, letter in enumerate(letters) if letter in "ZYX"]
        by_letter = dict(zip("ZYX", array.spacing or (), strict=False))
        known = [by_letter[own] for _, own in space if own in by_letter]
        spacing = known if len(known) == len(space) == 3 else None
        if (given := choices.spacing) is not None:  # as z, y, x, whatever the order of the axes
            places = np.argsort(np.argsort([-ord(letters[k]) for k, _ in space]))
            spacing = [given[k] for k in places] if len(given) == len(space) else list(given)
        array = _without_alpha(array, stack)._replace(letters=letters)
        axes = Axes(array.shape, letters)
        parts.append(PageGroup(array, axes, axes.ordered(spacing)))
    return parts


def as_declared(stack: Stack, volume: bool | None, choices: Choices) -> list[PageGroup]:
    """The file's own series, and its other pages as volumes or one by one."""
    given = choices.spacing
    is_asked = volume or (volume is None and given is not None and len(given) == 3)
    volume = _is_a_volume(stack, given) if volume is None else volume
    groups = stack.volumes or (Volume(tuple(range(len(stack.colour)))),)
    is_deep = any(len(group.pages) > 1 for group in groups)
    parts = []
    for array in () if choices.joint is False else stack.series or stack.arrays:
        array = _without_alpha(array, stack)
        letters = _one_of_each(array)
        if is_asked and is_deep and "Z" not in letters:  # time or bands are to serve as depth
            continue
        if {"Y", "X"} <= set(letters) and ("T" in letters or "C" in letters.replace("S", "")):
            letters = letters.replace("S", "C").replace("Z", "Z" if volume else "N")
            parts.append(PageGroup(array, Axes(array.shape, letters), array.spacing))
    taken = {page for part in parts for page in part.array.pages}
    groups = tuple(group for group in groups if volume and len(group.pages) > 1)
    groups = tuple(group for group in groups if taken.isdisjoint(group.pages))
    taken.update(page for group in groups for page in group.pages)
    rest = Volume(tuple(page for page in range(len(stack.colour)) if page not in taken))
    for (pages, spacing), letter in [*((group, "Z") for group in groups), (rest, "N")]:
        array = Array(pages, (len(pages), *stack.colour.shape[1:]), f"{letter}CYX", is_planar=True)
        parts += [PageGroup(array, Axes(array.shape, array.letters), spacing)] * bool(pages)
    in_plane = given[1:] if volume and given is not None and len(given) == 3 else given
    return [
        replace(p, spacing=in_plane if "Z" not in p.axes.letters else given or p.spacing)
        for p in parts
    ]


def _is_a_volume(stack: Stack, spacing: Sequence[float] | None) -> bool:
    """Whether the slices have a known thickness, and their stored values one meaning."""
    if spacing is not None:
        return len(spacing) == 3
    is_uniform = all(np.ptp(part) == 0 for part in stack.scaling or ())
    return is_uniform and stack.declares_volumes and any(own.spacing for own in stack.volumes)


def _without_alpha(array: Array, stack: Stack) -> Array:
    pairs = zip(array.letters, array.shape, strict=True)
    return array._replace(shape=tuple(stack.colour.shape[1] if a == "S" else n for a, n in pairs))


def _one_of_each(array: Array) -> str:
    """Of several axes of a kind, samples keep it, or else the longest. One entry makes no axis."""
    letters = list(array.letters)
    for kind in "SC", "T", "Z":
        own = [k for k, letter in enumerate(letters) if letter in kind]
        ranks = {k: (letters[k] == "S", array.shape[k]) for k in own if array.shape[k] > 1}
        for k in set(own) - {max(ranks, key=ranks.__getitem__, default=None)}:
            letters[k] = "N"
    return "".join(letters)
