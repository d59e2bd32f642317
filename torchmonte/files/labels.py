"""Label maps: images whose values name classes or objects, so that no mean of them makes sense."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchmonte.files.picture import Original, Picture, Stack

NOTE = "the file declares a label map or a dose grid, whose values are not denoised"

_PAGES, _WINDOWS, _SIDE = 5, 3, 160  # the sample: pages, windows along each axis, and their size
_FEWEST_PIXELS = 32
_FLAT, _SPECKLED = 0.6, 0.3  # shares of pixels that equal their neighbours
_MOST_COLOURS = 256
_FEW_LEVELS = 12
_MOST_CLASSES = 24


def with_original(picture: Picture, path: Path) -> Picture:
    """A declared label map with its file's bytes, so that it can be written back exactly."""
    stacks = [stack for stack in picture.stacks if stack.colour.size]
    if not stacks or not all(stack.labels for stack in stacks):
        return picture
    original = Original(path.read_bytes(), tuple(s.colour.copy() for s in picture.stacks))
    return replace(picture, original=original, notes=(NOTE, *picture.notes))


def is_untouched(picture: Picture) -> bool:
    """Whether the picture has its file's bytes, and still the pixels that they hold."""
    if picture.original is None or len(picture.original.colours) != len(picture.stacks):
        return False
    pairs = zip(picture.stacks, picture.original.colours, strict=True)
    return all(np.array_equal(stack.colour, colour, equal_nan=True) for stack, colour in pairs)


def looks_like_labels(stack: Stack) -> bool:
    """Whether a sample of the stack consists of patches of exactly one value each.

    The commonest value is left out, since a masked scan or a frame of sparse counts is flat there
    too. Drawings in flat colours cannot be told from label maps.
    """
    if stack.labels:
        return True
    if not stack.colour.size or stack.colour.dtype.kind == "c":
        return False
    windows = _windows(stack.colour)
    here, right, below = (
        np.moveaxis(part, 1, 0).reshape(windows.shape[1], -1)
        for part in (windows[..., :-1, :-1], windows[..., :-1, 1:], windows[..., 1:, :-1])
    )
    is_flat = ((here == right) & (here == below)).all(axis=0)
    if is_flat.size < _FEWEST_PIXELS or is_flat.mean() < _SPECKLED:
        return False
    is_hole = stack.nodata.marks(here) if stack.nodata else ~np.isfinite(here)
    kept = ~is_hole.any(axis=0)
    here, right, is_flat = here[:, kept], right[:, kept], is_flat[kept]
    if not here.size or (here.dtype.kind == "f" and (here != np.rint(here)).any()):
        return False
    names, next_names = np.split(_names(np.concatenate([here, right], axis=1)), 2)
    counts = np.bincount(names)
    objects = is_flat[names != counts.argmax()]
    if len(objects) < _FEWEST_PIXELS or objects.mean() < _SPECKLED:
        return False
    if objects.mean() < _FLAT:
        return len(counts) <= _MOST_CLASSES and _has_strays(here, right, names - next_names)
    if len(here) > 1 and len(counts) > _MOST_COLOURS:
        return False
    # A smooth picture is flat between its contours too, but passes them one level at a time.
    jumps = _distances(here, right)
    return len(counts) <= _FEW_LEVELS or bool((jumps > 2).sum() > 0.25 * len(jumps))


def _has_strays(here: np.ndarray, right: np.ndarray, steps: np.ndarray) -> bool:
    """A classifier's errors land on any class. Noise and shading go to a level nearby."""
    near, far = _distances(here, right), _distances(here, here[:, ::-1])
    skips_levels = (np.abs(steps) > 1).sum() > 0.6 * len(near)
    return bool(skips_levels and len(far) and near.mean() > 0.8 * far.mean())


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """How far apart two sets of (C, pixels) are, wherever they differ."""
    distances = np.abs(a.astype(np.float64) - b).max(axis=0)
    return distances[distances > 0]


def _windows(colour: np.ndarray) -> np.ndarray:
    """Evenly spread windows, as (windows, C, h, w)."""
    pages, _, height, width = colour.shape
    chosen = np.unique(((np.arange(_PAGES) + 0.5) * pages / _PAGES).astype(int))
    return np.stack(
        [
            colour[page, :, rows, columns]
            for page in chosen
            for rows in _spans(height)
            for columns in _spans(width)
        ]
    )


def _spans(length: int) -> list[slice]:
    if length <= _WINDOWS * _SIDE:
        return [slice(None)]
    starts = ((np.arange(_WINDOWS) + 0.5) * length / _WINDOWS - _SIDE / 2).astype(int)
    return [slice(start, start + _SIDE) for start in starts]


def _names(pixels: np.ndarray) -> np.ndarray:
    """A number from 0 up for each distinct column of (C, pixels)."""
    names = np.zeros(pixels.shape[1], np.int64)
    for channel in pixels:
        levels, indices = np.unique(channel, return_inverse=True)
        names = np.unique(names * len(levels) + indices, return_inverse=True)[1]
    return names
