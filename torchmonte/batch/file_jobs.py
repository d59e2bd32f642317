"""Jobs for files and folders, along the routes that `files.routes` has planned."""

import os
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from torchmonte import files
from torchmonte.batch.jobs import Job, JobList, Options, PileJob, save
from torchmonte.batch.large_jobs import LargeJob, is_beyond_budget
from torchmonte.batch.large_piles import LargePile
from torchmonte.batch.pile_jobs import pile_jobs, share_of
from torchmonte.batch.results import Result
from torchmonte.files import NoPicture, Picture, npy, stores
from torchmonte.files.folders import diagnosis_files
from torchmonte.files.namesakes import true_source
from torchmonte.files.piles import Slices
from torchmonte.files.routes import Route, Routes
from torchmonte.storage.atomic import atomic_write, find_leftovers, remove_leftovers
from torchmonte.storage.ledger import Ledger


def list_files(
    source: Path | list[Path], options: Options, into_folder: bool, also_read: Sequence[Path]
) -> JobList:
    plan = Routes(options.output, options.suffix, options.overwrite, options.diagnoses)
    if isinstance(source, list):
        plan.add_several(source, into_folder)
    elif stores.is_folder(source):
        plan.add_folder(source, options.output)
    else:
        plan.add_file(source, into_folder)
    plan.settle(also_read)
    inputs = sorted(map(os.path.realpath, source if isinstance(source, list) else [source]))
    ledger = Ledger([r.original for r in plan.routes if r.original], repr(inputs), options.recipe)
    # Ranks divide the whole listing, not what is left to do, so it is no matter when each starts.
    may_pile = isinstance(source, list) or stores.is_folder(source)
    own, slices = share_of(plan.routes, options, also_read, may_pile)
    jobs = _Maker(plan.routes, replace(options, suffix=plan.suffix), ledger).jobs(own, slices)
    if options.rank.number > 0:
        return JobList(jobs, len(own), finish=ledger.close)
    failures = [Result.failure(Path(e.filename), None, e) for e in plan.unreadable]
    return JobList(chain(failures, jobs), len(failures) + len(own), plan.ignored, ledger.close)


class _Maker:
    def __init__(self, routes: list[Route], options: Options, ledger: Ledger) -> None:
        self.options, self.ledger = options, ledger
        self.targets = {route.source: route.target for route in routes}
        self.routes = {route.source: route for route in routes}

    def jobs(
        self, routes: list[Route], slices: dict[Path, Slices]
    ) -> Iterator[Job | PileJob | LargeJob | LargePile | Result]:
        if self.options.output and any(route.folder for route in routes):
            self.options.output.mkdir(parents=True, exist_ok=True)  # fail before any work
        names_by_folder = defaultdict(list)
        for route in routes:
            for path in filter(
                None, (route.original or route.target, *diagnosis_files(route.diagnosis))
            ):
                names_by_folder[path.parent].append(path.name)
        for folder, names in names_by_folder.items():
            remove_leftovers(find_leftovers(folder), names)
        piled = {path for own in slices.values() for path in own}
        for route in routes:
            if route.source not in piled:
                yield self.job(route, may_be_large=True)
            elif own := slices.pop(route.source.parent, None):
                yield from pile_jobs(own, self.routes, self.job, self.ledger, self.options)

    def job(self, route: Route, may_be_large: bool = False) -> Any:
        try:
            if stores.kind_of(route.source) or stores.kind_named(getattr(route.target, "name", "")):
                return self._for_a_store(route)
            return self._job(route, may_be_large)
        except (ValueError, OSError, ImportError, MemoryError) as error:
            return Result.failure(route.source, route.target, error)

    def _for_a_store(self, route: Route) -> LargeJob | Result:
        (source, target, folder, original, left, _), options = route, self.options
        if original and folder is None:
            raise ValueError("a store is not replaced in place; choose another output")
        if left or original:
            note = left or "a store is not replaced in place, so it is left"
            return Result(source, target, "skipped", notes=(note,))
        deliver = partial(save, target, options) if target else None
        job = LargeJob(source, target, options, folder is None, save=deliver)
        return options.settled(source, target, None) or job

    def _job(self, route: Route, may_be_large: bool) -> Job | LargeJob | Result:
        (source, target, _, original, left, diagnosis), options = route, self.options
        if source.exists() and not source.is_file():
            raise ValueError("it is a pipe or a device; save it as a file")
        if left:
            return Result(source, target, "skipped", notes=(left,))
        if original:
            self.ledger.check(original)
        elif target and target.is_file() and source.exists() and not options.overwrite:
            target, options = self._own_output(source, target)
        if settled := options.settled(source, target, diagnosis):
            return settled
        try:
            extent = files.measure(source, max_pixels=options.max_pixels)
        except NoPicture as reason:
            return self._without_picture(route, reason)
        load = partial(files.read, source, max_pixels=options.max_pixels, any_array=True)
        if target is None:
            return Job(source, target, extent.nbytes, options.volume, load, _as_arrays, diagnosis)

        def goes_along(name: str) -> bool:
            return self.targets.get(source.with_name(name)) == target.with_name(name)

        guard = original and partial(self.ledger.replacing, original)
        deliver = partial(save, original or target, options, guard=guard, goes_along=goes_along)
        job = Job(source, target, extent.nbytes, options.volume, load, deliver, diagnosis)
        if (
            may_be_large
            and not (diagnosis or options.restores)
            and is_beyond_budget(source, extent, options.budget)
        ):
            return LargeJob(source, target, options, True, job, deliver)
        return job

    def _own_output(self, source: Path, target: Path) -> tuple[Path, Options]:
        """If `target` was made from a namesake, the one in another format gets the long name."""
        other = true_source(source, target, self.options.max_pixels)
        long = target.with_name(
            (other if source.name == target.name else source).name + target.suffix
        )
        if other == source or (long in self.targets.values() and self.targets.get(other) != long):
            return target, self.options
        if source.name != target.name:
            return long, self.options
        if not long.exists():
            target.rename(long)
        return target, replace(self.options, overwrite=True)

    def _without_picture(self, route: Route, reason: NoPicture) -> Result:
        (source, target, _, original, *_), fate = route, "passed over"
        if original:
            self.ledger.add(original, original)
        elif target and self.options.format in (None, reason.format) and reason.may_be_copied:
            target.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(target, overwrite=self.options.overwrite) as temporary:
                shutil.copyfile(source, temporary)
            fate = "copied"
        note = f"{str(reason).removeprefix(f'{source}: ')}, so it is {fate}"
        return Result(source, target if fate == "copied" else None, "skipped", notes=(note,))


def _as_arrays(picture: Picture) -> dict[str, Any]:
    if len(picture.stacks) == 1:
        return {"image": npy.array_of(picture)}
    return {"image": [stack.squeezed() for stack in picture.stacks]}
