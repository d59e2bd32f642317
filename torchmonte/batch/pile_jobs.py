"""Jobs for a folder's single slices or frames, which are denoised together and written apart."""

import math
import os
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from torchmonte import files
from torchmonte.batch.compute import BYTES_A_VALUE, NEEDS_ALL, SHORTEST_RUN, Task, Work, floated
from torchmonte.batch.jobs import Job, Options, PileJob, together
from torchmonte.batch.large_piles import LargePile, goes_in_pieces
from torchmonte.batch.results import Result
from torchmonte.data.check import ImageReport
from torchmonte.files import Picture
from torchmonte.files.piles import Pile, Slices, parted, piles_of, slice_in
from torchmonte.files.routes import Route
from torchmonte.storage.ledger import Ledger

_OVERLAP = 8  # of slabs, in slices on each side
_IN_SLABS = (
    "the files are denoised in {} slabs, which can show seams; with more --memory, they are one"
)
_REST = "an earlier run has replaced some slices of the folder, so the rest go on without them"
_ALONE = "it belongs with no other file of its folder, by series or number, so it goes alone"


def _letter(options: Options) -> str | None:
    """The axis along which files are joined."""
    if options.axes is None:
        return "Z" if options.volume else None
    first, rest = options.axes[0], options.axes[1:]
    return first if first in "ZTC" and rest in ("YX", "YXC", "CYX") else None


def share_of(
    routes: list[Route], options: Options, masks: Sequence[Path], may_pile: bool
) -> tuple[list[Route], dict[Path, Slices]]:
    """A rank's routes, and the slices among them by their folder.

    All slices of a folder go to one rank. That rests on nothing that another rank changes when it
    replaces a file, as the UID of a DICOM series would.
    """
    (number, size), axes = options.rank, options.axes
    if not (may_pile and _letter(options)):
        return routes[number::size], {}
    folders = {name: k for k, name in enumerate(dict.fromkeys(r.source.parent for r in routes))}
    barred, own, slices = {*map(os.path.realpath, masks)}, [], defaultdict[Path, Slices](dict)
    for k, route in enumerate(routes):
        has_file, has_folder = k % size == number, folders[route.source.parent] % size == number
        is_wanted = (has_file or has_folder) and os.path.realpath(route.source) not in barred
        found = slice_in(route.source) if is_wanted and not route.left else None
        if found and (axes is None or len(axes) == len(found.shape) + 1):
            has_file = has_folder
            slices[route.source.parent] |= {route.source: found} if has_folder else {}
        own += [route] * has_file
    return own, {folder: found for folder, found in slices.items() if len(found) > 1}


def pile_jobs(
    slices: Slices,
    routes: dict[Path, Route],
    job_for: Callable[[Route], Job | Result],
    ledger: Ledger,
    options: Options,
) -> Iterator[PileJob | LargePile | Result | Job]:
    """For the slices of one folder. A result never serves as the neighbour of an original."""

    def is_replaced(path: Path) -> bool:
        original = routes[path].original
        return original is not None and ledger.is_done(original)

    def load(path: Path) -> Picture:
        picture = files.read(path, max_pixels=options.max_pixels, any_array=True)
        if is_replaced(path):  # by a parallel run
            raise FileExistsError(path)
        return picture

    rest = {path: own for path, own in slices.items() if not is_replaced(path)}
    yield from (job_for(routes[path]) for path in slices if path not in rest)
    for whole in piles_of(rest, _letter(options) or "Z"):
        is_in_place = any(routes[path].original for path in whole.slices)
        notes = [_REST] * (len(rest) < len(slices))
        notes += [_ALONE] * (len(whole.slices) == 1 and not whole.notes)
        slabs = list(_slabs(whole, 0 if is_in_place else _OVERLAP, options.memory, notes))
        if options.restores and slabs[1:]:
            size = BYTES_A_VALUE * sum(math.prod(own.shape) for own in whole.slices.values())
            error = ValueError(NEEDS_ALL.format(len(slabs), math.ceil(size / 2**20)))
            for job in (job_for(routes[path]) for path in whole.slices):
                yield Result.failure(job.source, job.target, error) if isinstance(job, Job) else job
            continue
        own: list[PileJob | Job | Result] = []
        for pile, paths in slabs:
            sheet = routes[paths[0]].diagnosis
            jobs = [job_for(routes[path]._replace(diagnosis=sheet)) for path in paths]
            each = max((job.nbytes for job in jobs if isinstance(job, Job)), default=0)
            own += [PileJob(pile, jobs, each * len(pile.slices), load)] if each else jobs
        is_large = goes_in_pieces(whole, options) and any(isinstance(j, PileJob) for j in own)
        pile = whole.only(list(whole.slices), *notes)
        yield from [LargePile(pile, own, load, options)] if is_large else own


def _slabs(
    pile: Pile, overlap: int, memory: int, notes: list[str]
) -> Iterator[tuple[Pile, list[Path]]]:
    """The files to read together, and those of them to write."""
    paths, (rounds, _) = list(pile.slices), pile.rounds()
    fitting = memory // (BYTES_A_VALUE * math.prod(pile.slices[paths[0]].shape))
    is_a_row = pile.letter != "C" and len(paths) in (len(rounds), len(rounds[0]))
    depth = max(SHORTEST_RUN, fitting - 2 * overlap)
    count = math.ceil(len(paths) / depth) if is_a_row and len(paths) > fitting else 1
    notes = notes + [_IN_SLABS.format(count)] * (count > 1)
    for start, stop in pairwise(len(paths) * k // count for k in range(count + 1)):
        yield pile.only(paths[max(0, start - overlap) : stop + overlap], *notes), paths[start:stop]


class _PileTask(Task):
    def __init__(self, pile: Pile, pictures: dict[Path, Picture], work: Work) -> None:
        self._slices = {path: floated(own, work.choices.dtype) for path, own in pictures.items()}
        picture, paths = pile.joined(lambda path: self._slices[path][0])
        self._pages: dict[Path | int, int] = {path: page for page, path in enumerate(paths)}
        choices = replace(work.choices, dtype=None, axes=None)
        super().__init__(picture, pile.letter == "Z", choices, work.memory)
        self.notes += picture.notes

    def finish(self, settings: str) -> None:
        super().finish(together(settings, len(self._pages)))
        self._firsts = sorted(page for _, page in self._reports)

    def result_for(self, source: Path | int) -> tuple[Picture, list[ImageReport]]:
        assert isinstance(source, Path)
        if self.error:
            raise self.error
        (picture, dtype), page = self._slices[source], self._pages[source]
        left = self._left[0][page, None] if self._left else None
        stack = parted(
            self.picture.stacks[0], self._colours[0][page, None], picture.stacks[0], left
        )
        report = self._reports[0, self._firsts[bisect_right(self._firsts, page) - 1]]
        return self._with(picture, (stack,), dtype), [report]


def load_pile(job: PileJob, work: Work) -> tuple[list[Job | Result], Task | None]:
    """A file that cannot be read fails alone, and leaves a gap."""
    pictures, errors, task = {}, dict[Path | int, Exception](), None
    for path in job.pile.slices:
        try:
            pictures[path] = job.load(path)
        except Exception as error:
            errors[path] = error
    due = [own for own in job.jobs if isinstance(own, Job) and own.source in pictures]
    try:
        task = _PileTask(job.pile.only(list(pictures)), pictures, work) if due else None
    except Exception as error:
        errors |= dict.fromkeys(pictures, error)

    def outcome(own: Job | Result) -> Job | Result:
        if isinstance(own, Result):
            return own
        if own.source in errors:
            return Result.failure(own.source, own.target, errors[own.source])
        return own if own is due[0] else replace(own, diagnosis=None)  # one sheet shows them all

    return list(map(outcome, job.jobs)), task
