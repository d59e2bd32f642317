"""Which single pictures of a folder form a volume or a series, and in what order."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchmonte.files import mapped
from torchmonte.files.dtypes import cast
from torchmonte.files.filling import filled_stack
from torchmonte.files.formats import format_of_content
from torchmonte.files.picture import Array, Picture, Scaling, Slice, Stack, Volume
from torchmonte.files.rounds import in_rounds

Slices = dict[Path, Slice]

_DIGITS = re.compile("([0-9]+)")
# What stands before the number of a slice or a frame, in a name that has several.
_LABELS = {
    "Z": re.compile(r"(?<![a-z])(z|slice|plane)[ _=-]?$"),
    "T": re.compile(r"(?<![a-z])(t|time|frame)[ _=-]?$"),
}
_GAP = 1.4  # times the usual step
_SAME_PLACE = 0.05  # pixels
_ONE_PLACE = "all slices lie at one position, so they are a series and no volume"
_RAGGED = "some positions have fewer slices than others, so each pass over them goes by itself"
_RESCALED = (
    "the slices have scales of their own, so they are denoised as real values, and sigma is in "
    "those"
)


def slice_in(path: Path) -> Slice | None:
    """None also for a damaged file, whose reader will say what is wrong."""
    try:
        format = format_of_content(path) if path.is_file() else None
        return format.as_slice(path) if format and format.as_slice else None
    except Exception:
        return None


@dataclass(frozen=True)
class Pile:
    """Files that are denoised together, along the axis `letter`."""

    slices: Slices
    letter: str
    notes: tuple[str, ...] = ()

    def rounds(self) -> tuple[list[list[Path]], float]:
        """Its volumes, which may be of one slice each, and the distance between their slices."""
        paths = sorted(self.slices, key=lambda path: (self.slices[path].number, _natural(path)))
        heights = [self.slices[path].height or 0 for path in paths]
        # A scanner's positions of one place differ in their last digits.
        places, pixel = np.sort(heights), (self.slices[paths[0]].spacing or (0,))[-1]
        places = places[np.diff(places, prepend=-np.inf) > _SAME_PLACE * pixel]
        heights = places[np.searchsorted(places, heights, "right") - 1].tolist()
        is_placed = all(own.height is not None for own in self.slices.values())
        if is_placed and (self.letter == "Z" or len(set(heights)) < len(paths)):
            return in_rounds(paths, heights)
        return [paths] if self.letter == "Z" else [[path] for path in paths], 0

    def only(self, paths: list[Path], *notes: str) -> "Pile":
        return Pile({path: self.slices[path] for path in paths}, self.letter, self.notes + notes)

    def joined(self, read: Callable[[Path], Picture]) -> tuple[Picture, list[Path]]:
        """One picture, with the notes on it, and the file of each of its pages.

        It reads each file twice and holds none, so that its pixels can go to a map.
        """
        rounds, step = self.rounds()
        paths = [path for volume in rounds for path in volume]
        notes = [*self.notes, *self._gaps(rounds[0] if step else paths, bool(step))]
        first, is_real, old = read(paths[0]).stacks[0], False, tuple[str, ...]()
        dtype = first.colour.dtype
        for picture in map(read, paths):
            is_real |= not np.array_equal(_scaling(picture.stacks[0]), _scaling(first))
            dtype = np.result_type(dtype, picture.stacks[0].colour)
            old = max(old, picture.old_recipes, key=len)
        notes += [_RESCALED] * is_real
        scaling = None if is_real else first.scaling

        def room(dtype: np.dtype) -> np.ndarray:
            _, channels, *plane = first.colour.shape
            return np.moveaxis(mapped.empty((len(paths), *plane, channels), dtype), -1, 1)

        colour, holes = room(np.result_type(dtype, np.float32) if is_real else dtype), None
        for page, stack in enumerate(read(path).stacks[0] for path in paths):
            colour[page] = (_real(stack) if is_real else stack.colour)[0]
            if (valid := stack.valid()) is not None and holes is None:
                holes = room(np.dtype(bool))
                holes[:page] = False
            if holes is not None:
                holes[page] = False if valid is None else ~valid[0]
        spacing = self.slices[paths[0]].spacing
        spacing = (step, *spacing[1:]) if step and spacing else spacing
        pages = np.split(
            np.arange(len(paths)), np.cumsum([len(own) for own in rounds[:-1]], 0, int)
        )
        volumes = tuple(Volume(tuple(own.tolist()), spacing) for own in pages)
        stack = Stack(colour, None, first.space, volumes=volumes, holes=holes, scaling=scaling)
        if len(rounds[-1]) < len(rounds[0]):
            notes.append(_RAGGED)
        elif rounds[1:]:
            is_time = len({own.contrast for own in self.slices.values()}) == 1
            letter = self.letter if self.letter != "Z" else "T" if is_time else "C"
            stack = replace(stack, series=(Array.of(stack, pages, f"{letter}Z", spacing),))
            notes += [_ONE_PLACE] * (self.letter == "Z" and not step)
        stack = replace(stack, header=first.header)
        return Picture("npy", (stack,), notes=tuple(notes), old_recipes=old), paths

    def _gaps(self, paths: list[Path], by_height: bool) -> list[str]:
        own = [self.slices[path] for path in paths]
        steps = np.abs(np.diff([(s.height if by_height else s.number[-1]) or 0 for s in own]))
        if self.letter == "C" or not steps.any():
            return []
        usual = np.quantile(steps[steps > 0], 0.5 * by_height, method="lower")
        is_odd = (steps > _GAP * usual) | (by_height & (_GAP * steps < usual))
        if not (gaps := np.flatnonzero(is_odd)).size:
            return []
        at, unit = gaps[0], " mm" * by_height
        more = f", and {len(gaps) - 1:,} more after it" * (len(gaps) > 1)
        return [
            f"there is {'a gap' if steps[at] > usual else 'a short step'} between {paths[at].name} "
            f"and {paths[at + 1].name} (a step of {steps[at]:g}{unit} in place of {usual:g}){more}"
            "; the pictures are denoised as if they were evenly spaced"
        ]


def piles_of(slices: Slices, letter: str) -> list[Pile]:
    """The slices of one folder, divided by series and then by size and type."""
    series = _grouped(slices, lambda path, own: own.series or _pattern(path, letter))
    series = [part for whole in series for part in _numbered(whole, letter)]
    piles = []
    for whole in series:
        kinds = sorted(_grouped(whole, lambda _, own: own[:2]), key=len, reverse=True)
        for alike in kinds:
            pile = Pile(alike, letter)
            paths = [path for volume in pile.rounds()[0] for path in volume]
            own, notes = alike[paths[0]], []
            if alike is not kinds[0]:
                notes.append(
                    f"its size or type ({_kind(own)}) differs from that of the other slices "
                    f"({_kind(next(iter(kinds[0].values())))}), so it is denoised apart from them"
                )
            elif series[1:] and len(alike) > 1:
                by = "series, orientation or image type" if own.series else "their names"
                notes.append(
                    f"the folder mixes {len(series):,} series, told apart by {by}; this has "
                    f"the {len(paths):,} files from {paths[0].name} to {paths[-1].name}"
                )
            piles.append(pile.only(paths, *notes))
    return piles


def parted(whole: Stack, planes: np.ndarray, own: Stack, left: np.ndarray | None = None) -> Stack:
    """A slice with its new `planes`, which are a page in the units of the `whole`.

    If its holes were filled, `left` marks those that were not.
    """
    if own.labels:
        return own
    if whole.scaling is None and own.scaling is not None:
        slope, intercept = own.scaling
        planes = (planes - intercept) / slope
    planes = cast(planes, own.colour.dtype)
    return own.with_colour(planes) if left is None else filled_stack(own, planes, left)


def _scaling(stack: Stack) -> Sequence[np.ndarray]:
    return np.broadcast_arrays(*(stack.scaling or Scaling(1, 0)), stack.colour[..., :1, :1])[:2]


def _real(stack: Stack) -> np.ndarray:
    slope, intercept = _scaling(stack)
    real = stack.colour * slope.astype(float) + intercept
    return np.asarray(real, np.result_type(stack.colour, np.float32))


def _kind(own: Slice) -> str:
    return f"{' x '.join(map(str, own.shape))}, {own.pixel}"


def _grouped(slices: Slices, key: Callable[[Path, Slice], Hashable]) -> list[Slices]:
    groups: dict[Hashable, Slices] = defaultdict(dict)
    for path, own in slices.items():
        groups[key(path, own)][path] = own
    return list(groups.values())


def _natural(path: Path) -> list[str | int]:
    """Words and numbers in turn, so that 9 comes before 10."""
    return [int(part) if k % 2 else part for k, part in enumerate(_DIGITS.split(path.name.lower()))]


def _pattern(path: Path, letter: str) -> Hashable:
    """The name without its numbers. Channels may have any names."""
    return () if letter == "C" else tuple(_natural(path.with_suffix(""))[::2])


def _numbered(slices: Slices, letter: str) -> list[Slices]:
    """With the number that each name gives. Other numbers in it, such as a channel's, divide."""
    first, own = next(iter(slices.items()))
    if own.series or letter == "C" or len(slices) == 1:
        return [slices]
    numbers = {path: _natural(path.with_suffix(""))[1::2] for path in slices}
    fields = [set(map(int, field)) for field in zip(*numbers.values(), strict=True)]
    if not fields:  # the names differ in case or suffix alone
        return _grouped(slices, lambda path, _: path)
    words = _natural(first)[::2]

    def fitness(k: int) -> tuple[int, ...]:
        is_labelled = len(fields[k]) > 1 and _LABELS[letter].search(str(words[k]))
        return bool(is_labelled), len(fields[k]), min(fields[k]) - max(fields[k]), k

    at = max(range(len(fields)), key=fitness)
    slices = {p: own._replace(number=(int(numbers[p][at]),)) for p, own in slices.items()}
    if len(fields[at]) == len(slices):  # any other number is a time stamp or the like
        return [slices]
    return _grouped(slices, lambda path, _: (*numbers[path][:at], *numbers[path][at + 1 :]))
