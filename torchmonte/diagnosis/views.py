"""The planes that a sheet shows, and bounded samples of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torchmonte.core.holes import FILL_SHARE
from torchmonte.data.check import Doubt, ImageReport

_CANDIDATES = 32
# A pixel that lost this many σ is no noise, so a reduced picture has to show it.
_OUTSTANDING = 4.5
_SERIES_VALUES, _FEWEST_FRAMES, _MOST_FRAMES = 2**26, 4, 4096


class Values(NamedTuple):
    """Floats of one shape, with the channels first and NaN in the holes."""

    before: np.ndarray
    after: np.ndarray
    removed: np.ndarray
    sigma: np.ndarray


@dataclass(frozen=True)
class Comparison:
    """An image or a volume and its result, as (C, [D,] H, W) arrays that are never copied whole."""

    before: np.ndarray
    after: np.ndarray
    sigma: np.ndarray
    valid: np.ndarray | None
    is_colour: bool
    spacing: Sequence[float] | None = None
    report: ImageReport = field(default_factory=ImageReport)
    name: str = ""
    channels: slice = field(default_factory=lambda: slice(None))  #: which of the image's these are
    is_filled: bool = False  #: then `at` shows what the result has in the holes

    def part(self, index: Any, name: str = "", **fields: Any) -> "Comparison":
        arrays = {key: a[index] for key, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays, name=", ".join(filter(None, (self.name, name))), **fields)

    def at(self, *index: Any) -> Values:
        """The values at an index of the spatial axes."""
        part = self.part((slice(None), *index))
        before, after, sigma = (a.astype(float) for a in (part.before, part.after, part.sigma))
        # As for `denoise`, numbers near the largest float mark missing values.
        is_single = part.before.dtype.kind == "f" and part.before.itemsize <= 4
        valid = np.abs(before) < FILL_SHARE * float(
            np.finfo(np.float32 if is_single else float).max
        )
        holes = ~valid if part.valid is None else ~(valid & part.valid)
        before[holes] = sigma[holes] = np.nan
        after[holes & (not self.is_filled)] = np.nan
        return Values(before, after, before - after, sigma)

    def sample(self, count: int) -> Values:
        """About `count` values. They are random, since a stride could fall on one mosaic site."""
        channels, *sizes = self.before.shape
        total, count = math.prod(sizes), max(16, count // channels)
        drawn = np.random.default_rng(0).integers(total, size=count)
        places = np.unravel_index(drawn if total > count else np.arange(total), sizes)
        return replace(self, is_filled=False).at(*places)


def choose(images: Sequence[Comparison], most: int) -> list[Comparison]:
    """The images or channels that lost most for their σ, and one that was left as it was.

    Those with a warning come first.
    """
    doubted = [k for k, i in enumerate(images) if any(isinstance(n, Doubt) for n in i.report.notes)]
    changed: list[tuple[bool, float, Comparison]] = []
    kept = changed.copy()
    for k in dict.fromkeys([*doubted[:_CANDIDATES], *_spread(len(images), _CANDIDATES)]):
        image, count = images[k], 1 if images[k].is_colour else len(images[k].before)
        sample = image.sample(2**14)
        shares = np.nan_to_num((sample.removed / sample.sigma) ** 2, posinf=0)
        # A plane that is all holes, or empty, comes last.
        for c, score in enumerate((shares + (sample.sigma > 0)).reshape(count, -1).mean(1)):
            own = slice(c, c + 1)
            part = image if count == 1 else image.part(own, f"channel {c}", channels=own)
            (kept if any(image.report.kept[own]) else changed).append((k in doubted, score, part))
    changed.sort(key=lambda entry: entry[:2], reverse=True)
    return [part for *_, part in changed[:most] + kept[:1]]


def sections(volume: Comparison) -> list[Comparison]:
    """The three planes through the middle."""
    planes = []
    for axis, size in enumerate(volume.before.shape[1:]):
        spacing = None if volume.spacing is None else np.delete(volume.spacing, axis).tolist()
        index = (*(slice(None),) * (axis + 1), size // 2)
        planes.append(volume.part(index, f"{'zyx'[axis]} = {size // 2}", spacing=spacing))
    return planes


def reduced(plane: Comparison, size: tuple[int, int]) -> Values:
    """One real pixel for each cell of a grid, the same in all four arrays.

    A mean would hide the grain, and a fixed place a small thing that was erased. So a cell shows
    its first pixel, unless another stands out in what was removed.
    """
    rows, columns = (_edges(n, most) for n, most in zip(plane.before.shape[1:], size, strict=True))
    cells = np.minimum(
        columns[:-1, None] + np.arange(np.diff(columns).max()), columns[1:, None] - 1
    )
    lines = []
    for top, bottom in pairwise(rows):
        strip = plane.at(slice(top, bottom))
        lost = np.abs(strip.removed)
        score = np.where(lost > _OUTSTANDING * strip.sigma, lost, 0).max(0)
        best = score[:, cells].swapaxes(0, 1).reshape(len(cells), -1).argmax(1)
        row, place = np.divmod(best, cells.shape[1])
        lines.append([a[:, row, cells[np.arange(len(cells)), place]] for a in strip])
    return Values(*np.stack(lines, axis=2))


def mean_removed(frames: Sequence[Comparison], size: tuple[int, int]) -> np.ndarray:
    """Over the frames and within each cell of a grid, a strip at a time."""
    channels, *shape = frames[0].before.shape
    rows, columns = (_edges(n, most) for n, most in zip(shape, size, strict=True))
    sums = np.zeros((2, channels, len(rows) - 1, len(columns) - 1))
    step = max(1, 2**18 * len(rows) // math.prod(shape))
    for frame in frames:
        for start in range(0, len(rows) - 1, step):
            edges = rows[start : start + step + 1]
            removed = frame.at(slice(edges[0], edges[-1])).removed
            both = np.add.reduceat([np.nan_to_num(removed), ~np.isnan(removed)], columns[:-1], 3)
            sums[:, :, start : start + step] += np.add.reduceat(both, edges[:-1] - edges[0], 2)
    return np.asarray(sums[0] / sums[1])


def frames_of(shown: Comparison, images: Sequence[Comparison]) -> tuple[list[Comparison], str]:
    """The planes to average, and their name: the series that `shown` is in, or else its slices."""
    shape, plane = shown.before.shape, shown.before.shape[-2:]
    alike = [image for image in images if image.before[shown.channels].shape == shape]
    is_deep = len(shape) == 4 and not alike[1:]
    count = shape[1] if is_deep else len(alike)
    most = np.clip(_SERIES_VALUES // (shape[0] * math.prod(plane)), _FEWEST_FRAMES, _MOST_FRAMES)
    index = (shown.channels, shape[1] // 2) if len(shape) == 4 else shown.channels
    frames = [
        shown.part(np.s_[:, k]) if is_deep else alike[k].part(index) for k in _spread(count, most)
    ]
    kind = "slices" if is_deep else "volumes" if len(shape) == 4 else "frames"
    return frames, f"{len(frames)} of " * (len(frames) < count) + f"{count} {kind}"


def crops(plane: Comparison, overview: Values, size: Sequence[int]) -> dict[str, tuple[slice, ...]]:
    """Windows of `size` where most was removed, where it is flat, and where there is detail."""
    shape = np.array(plane.before.shape[1:])
    lost = np.nan_to_num(np.abs(overview.removed)).max(0)
    peaks = np.transpose(np.unravel_index(np.argsort(-lost, None)[:8], lost.shape))
    centred = ((peaks + 0.5) * shape / lost.shape - np.divide(size, 2)).astype(int)
    tops, lefts = (_spread(n - side + 1, 16) for n, side in zip(shape, size, strict=True))
    corners = [*centred.clip(0, shape - size).tolist(), *((y, x) for y in tops for x in lefts)]
    unit, scores, windows = lost.max() or 1.0, [], []
    for y, x in dict.fromkeys(map(tuple, corners)):
        window = np.s_[y : y + size[0], x : x + size[1]]
        before, after, removed, _ = (a / unit for a in plane.at(*window))
        if np.isnan(before).all():
            continue
        # Padding and saturation are flat too, and show nothing.
        idle = np.mean(~(np.abs(np.diff(before, prepend=np.inf)) > 0))
        flatness = (-np.floor(max(idle, 0.6) * 10), -np.nanstd(after, (1, 2)).sum())
        detail = sum(np.nansum(np.abs(np.diff(after, axis=axis))) for axis in (1, 2))
        scores.append((np.nansum(removed**4), flatness, detail))  # a power that favours peaks
        windows.append(window)
    chosen: dict[str, tuple[slice, ...]] = {}
    for kind, name in enumerate(("Most removed", "Flat", "Detail")):
        free = [k for k, w in enumerate(windows) if not any(_meet(w, c) for c in chosen.values())]
        if free and (kind or lost.any()):
            chosen[name] = windows[max((scores[k][kind], k) for k in free)[1]]
    return chosen


def _meet(a: tuple[slice, ...], b: tuple[slice, ...]) -> bool:
    pairs = zip(a, b, strict=True)
    return all(2 * abs(p.start - q.start) < p.stop - p.start for p, q in pairs)


def _edges(length: int, most: int) -> np.ndarray:
    return np.arange(min(length, most) + 1) * length // min(length, most)


def _spread(length: int, most: int) -> list[int]:
    return [int(k) for k in np.linspace(0, length - 1, min(length, most)).round()]
