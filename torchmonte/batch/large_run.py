"""Arrays beyond the budget, piece by piece, and on from where a killed run stopped."""

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from torchmonte.batch.compute import Work
from torchmonte.batch.jobs import Options
from torchmonte.batch.large_inputs import LargeInput
from torchmonte.core import progress
from torchmonte.data.check import Doubt, ImageReport
from torchmonte.data.chunked.tiles import room_in
from torchmonte.diagnosis import recipe
from torchmonte.files import mapped
from torchmonte.storage.text import printable
from torchmonte.storage.unfinished import Unfinished, unfinished

#: A smaller input costs less than the libraries that would take it piece by piece.
LEAST_BYTES = 2**20
_BYTES_A_VALUE = 32
_STARTS_OVER = "an unfinished run had another input, option or release, so this one started over"
_RESUMED = "it went on from an unfinished run, which had done {} of {} pieces"


def exceeds(values: int, memory: int) -> bool:
    """Whether a volume or a series of this size might not fit. Dask's side then looks closer."""
    return _BYTES_A_VALUE * values > room_in(memory)


def _stamp(sources: Sequence[Path]) -> str:
    """What changes when any file of the input is saved anew."""
    digest = hashlib.sha256()
    for source in sources:
        digest.update(os.fsencode(source.resolve()))
        listing = os.walk(source) if source.is_dir() else [("", [], [str(source)])]
        for folder, below, names in listing:
            below.sort()
            for status in (os.stat(os.path.join(folder, name)) for name in sorted(names)):
                digest.update(f"{status.st_size} {status.st_mtime_ns} ".encode())
    return digest.hexdigest()


def _as_record(report: ImageReport) -> list[Any]:
    return [*report[:3], [[note, isinstance(note, Doubt)] for note in report.notes], report.kept]


def _from_record(record: list[Any]) -> ImageReport:
    sigma, steps, noise, notes, kept = record
    own = tuple(Doubt(note) if is_doubt else note for note, is_doubt in notes)
    return ImageReport(sigma, steps, noise, own, tuple(kept))


class LargeRun:
    """`stack` holds what is open until the job ends."""

    def __init__(self, options: Options, work: Work, stack: ExitStack) -> None:
        self.options, self.work, self.stack = options, work, stack
        self.notes: list[str] = []
        self.reports: list[ImageReport] = []
        self.recipes: list[str] = []
        self.maps: list[Any] = []

    def begin(self, sources: Sequence[Path], target: Path) -> Unfinished:
        options = self.options
        self.name = printable(os.path.basename(os.path.commonpath(sources)))
        settings = options.recipe, self.work.memory, options.datasets, options.suffix
        job = repr([recipe.version(), _stamp(sources), *settings])
        self.room = self.stack.enter_context(unfinished(target, job))
        self.stack.enter_context(mapped.kept_small(self.maps))
        self.notes += [_STARTS_OVER] * self.room.starts_over
        return self.room

    def scratch(self, name: str, shape: Sequence[int], dtype: Any) -> Any:
        """Unlike a TIFF or an HDF5 file, a bare array cannot be left broken by a kill."""
        self.maps.append(mapped.in_file(self.room.folder / f"{name}.raw", shape, dtype))
        return self.maps[-1]

    def scratch_like(self, colour: np.ndarray, dtype: Any) -> np.ndarray:
        """For the result of (pages, C, H, W) planes, with a pixel's samples side by side."""
        pages, channels, *plane = colour.shape
        return np.moveaxis(self.scratch("result", (pages, *plane, channels), dtype), -1, 1)

    def denoise(
        self, inputs: Sequence[LargeInput], room_for: Callable[[int, Any, bool, bool], Any]
    ) -> None:
        """`room_for` is told an input's number and dtype, and whether it is cut and is new."""
        from torchmonte.data.chunked import boxes, engine
        from torchmonte.data.chunked.work import Resources, divide

        device = self.options.device if engine.client() else self.work.device
        resources, done = Resources(self.work.memory, device), self.room.done
        graph, divisions = engine.Graph(), []
        # All images at once, so that the small fields of a plate keep a cluster busy.
        left: list[tuple[str, LargeInput, Any, Any]] = []
        for number, own in enumerate(inputs):
            division = divide(own.axes, own.array, self.options.layer, own.choices, resources, True)
            steps = {f"{number} {k}": part for k, part in enumerate(division.parts)}
            out = room_for(
                number, division.dtype, bool(division.reports), done.keys().isdisjoint(steps)
            )
            left += [(step, own, out, part) for step, part in steps.items() if step not in done]
            graph.tasks |= division.graph.tasks
            divisions.append((division, steps))
            self.notes += [*division.notes, *own.notes]
        count, total = (
            sum(len(steps) for _, steps in divisions),
            sum(boxes.size_of(part.box) for *_, part in left),
        )
        self.notes += [_RESUMED.format(count - len(left), count)] * (len(left) < count)

        def take(k: int, piece: Any) -> None:
            (step, own, out, (box, _)), values = left[k], piece.values
            mapped.put(out, box, own.settle(values, own.array[box]) if own.settle else values)
            self.room.add(step, list(map(_as_record, piece.reports)))
            advance(values.size / total)

        with progress.shown(self.name, also_in_logs=True) as advance:
            graph.deliver([part.call for *_, part in left], take)
        for division, steps in divisions:
            reports = [*division.reports, *(_from_record(r) for step in steps for r in done[step])]
            self.reports += reports
            self.recipes.append(recipe.in_words(self.work.settings, reports))
