"""A folder's slices or frames beyond the budget: joined on the disk, and denoised by one plan."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from torchmonte import files
from torchmonte.batch import large_inputs
from torchmonte.batch.compute import Work, floated
from torchmonte.batch.jobs import Job, Options, PileJob, together
from torchmonte.batch.large_run import LEAST_BYTES, LargeRun, exceeds
from torchmonte.batch.results import Result
from torchmonte.data.check import ImageReport, notes_of
from torchmonte.diagnosis import recipe
from torchmonte.files import Picture, mapped
from torchmonte.files.piles import Pile, parted


def goes_in_pieces(pile: Pile, options: Options) -> bool:
    values = sum(math.prod(own.shape) for own in pile.slices.values())
    is_large = len(pile.slices) > 1 and values >= LEAST_BYTES
    can = options.output is not None and not (options.diagnoses or options.restores)
    return is_large and can and exceeds(values, options.budget) and bool(find_spec("dask"))


@dataclass(frozen=True)
class LargePile:
    pile: Pile
    in_memory: list[PileJob | Job | Result]  #: the same work in slabs, for what needs whole images
    load: Callable[[Path], Picture]
    options: Options
    nbytes: int = 2**63  #: so that it has the memory to itself

    @property
    def jobs(self) -> list[Job | Result]:
        each = (own.jobs if isinstance(own, PileJob) else [own] for own in self.in_memory)
        return [job for jobs in each for job in jobs]


class PileRun(LargeRun):
    """Once it has run, it gives each file's result as a `Task` does."""

    def __init__(self, job: LargePile, work: Work, stack: ExitStack) -> None:
        choices = replace(work.choices, dtype=None, axes=None)
        super().__init__(job.options, work._replace(choices=choices), stack)
        self._pile, self._load, self._dtype = job.pile, job.load, work.choices.dtype
        #: Of the files that cannot be read. Each fails alone, and leaves a gap.
        self.errors: dict[Path | int, Exception] = {}
        # The last file is the last to be written, so a killed run leaves it to the next.
        self._place = [own.target for own in job.jobs if isinstance(own, Job) and own.target][-1]

    def _read(self, path: Path) -> Picture:
        return floated(self._load(path), self._dtype)[0]

    def run(self) -> None:
        for path in self._pile.slices:
            try:
                self._read(path)
            except Exception as error:
                self.errors[path] = error.with_traceback(None)
        pile = self._pile.only([path for path in self._pile.slices if path not in self.errors])
        if not pile.slices:
            return
        room, choices = self.begin(list(pile.slices), self._place), self.work.choices
        with mapped.on_disk(room.folder, self.maps):
            picture, paths = pile.joined(self._read)
        self._pages: dict[Path | int, int] = {path: page for page, path in enumerate(paths)}
        (stack,) = picture.stacks
        self._result = replace(stack, colour=self.scratch_like(stack.colour, stack.colour.dtype))
        parts = large_inputs.parts_of(stack, pile.letter == "Z", choices)
        inputs = [large_inputs.of_part(part, stack, self._result, self.work) for part in parts]
        self.denoise(inputs, lambda k, *_: parts[k].view(self._result.colour))
        own = *picture.notes, *large_inputs.notes_on(picture, parts, choices)
        self.notes = list(dict.fromkeys([*notes_of(self.reports), *self.notes, *own]))
        self.recipe = recipe.in_words(together(self.work.settings, len(paths)), self.reports)

    def result_for(self, source: Path | int) -> tuple[Picture, list[ImageReport]]:
        assert isinstance(source, Path)
        (picture, dtype), page = floated(self._load(source), self._dtype), self._pages[source]
        stack = parted(self._result, np.array(self._result.colour[page, None]), picture.stacks[0])
        picture = replace(picture, stacks=(stack,))
        # Each volume or series has a report, in the order of their pages.
        report = self.reports[page * len(self.reports) // len(self._pages)]
        return picture if dtype is None else files.as_dtype(picture, dtype), [report]

    def finish(self) -> None:
        """Nothing is left to go on from."""
        if len(self.errors) < len(self._pile.slices):  # or the run itself has failed
            self.room.done.clear()
