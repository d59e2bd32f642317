"""Whose output a file is, where a.png could have been made from a.png or from a.jpg."""

import math
import os
from collections import defaultdict
from functools import lru_cache
from pathlib import Path

import numpy as np

from torchmonte.files.access import read
from torchmonte.files.convert import convert
from torchmonte.files.formats import format_named, format_of_name, stem_of
from torchmonte.files.picture import Picture

_CELLS = 16


@lru_cache(4)
def _by_stem(folder: Path, _modified: int) -> dict[str, list[str]]:
    names = defaultdict(list)
    for name in filter(format_of_name, os.listdir(folder)):
        names[stem_of(name)].append(name)
    return names


def true_source(source: Path, output: Path, max_pixels: int) -> Path:
    """Which of `source` and the files of its stem beside it the existing `output` shows.

    It is `source` unless another is clearly closer. One with an output of its own name is left out.
    """
    folder = source.parent
    names = _by_stem(folder, folder.stat().st_mtime_ns).get(stem_of(source.name), [])
    others = [
        folder / n
        for n in names
        if n != source.name and (n == output.name or not output.with_name(n).exists())
    ]
    if not others or stem_of(output.name) != stem_of(source.name):
        return source
    try:
        shown = read(output, max_pixels=max_pixels)
    except (ValueError, ImportError):
        return source
    own, *distances = (_distance(path, shown, max_pixels) for path in (source, *others))
    return others[int(np.argmin(distances))] if 2 * min(distances) < own else source


def _distance(candidate: Path, shown: Picture, max_pixels: int) -> float:
    try:
        picture = convert(read(candidate, max_pixels=max_pixels), format_named(shown.format))
    except (ValueError, OSError, ImportError):
        return math.inf
    ours, theirs = picture.stacks[0].colour, shown.stacks[0].colour
    if ours.shape != theirs.shape:
        return math.inf
    return float(np.abs(_cell_sums(ours) - _cell_sums(theirs)).sum())


def _cell_sums(colour: np.ndarray) -> np.ndarray:
    """Of the first page. Denoising hardly changes them."""
    sums = np.nan_to_num(colour[0].astype(np.float64), posinf=0, neginf=0)
    for axis in (1, 2):
        starts = np.arange(0, sums.shape[axis], math.ceil(sums.shape[axis] / _CELLS))
        sums = np.add.reduceat(sums, starts, axis)
    return sums
