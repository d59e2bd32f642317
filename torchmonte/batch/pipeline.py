"""Run jobs in windows: while one is computed, the next is decoded and the last is encoded."""

import errno
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from typing import Any

import torch

from torchmonte.batch import diagnoses
from torchmonte.batch.compute import Task, Work, denoise_tasks
from torchmonte.batch.jobs import Job, JobList, PileJob
from torchmonte.batch.large_jobs import LargeJob
from torchmonte.batch.large_piles import LargePile, PileRun
from torchmonte.batch.pile_jobs import load_pile
from torchmonte.batch.results import Result
from torchmonte.core import progress
from torchmonte.core.stored import NeedsWhole
from torchmonte.storage.text import printable

# A window holds at most this many jobs. A GPU needs many small images to fill its batches.
_CPU_WINDOW, _GPU_WINDOW = 32, 512
# Three windows are under way at once, each with its input, its output and a codec's buffers.
_WINDOW_COPIES = 8
# With σ and what was removed, which are floats even where the picture is bytes.
_DIAGNOSED_COPIES = 32
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)

_Pending = Job | PileJob | LargeJob | LargePile | Result
_Loaded = tuple[list[Job | Result], Task | None]


class Pipeline:
    """Turns jobs into results, in order. `record` gets each result as soon as it is certain."""

    def __init__(self, work: Work, record: Callable[[Result], None]) -> None:
        self._work, self._record = work, record
        self._loading: list[Future[_Loaded]] = []
        self._delivering: list[Future[Result]] = []
        # One more than there are cores, for the time that a thread waits for the disk.
        self._pool = ThreadPoolExecutor(torch.get_num_threads() + 1, "torchmonte-files")

    def run(self, job_list: JobList) -> Generator[Result, None, None]:
        self._name = "denoise" if job_list.total == 1 else ""  # several have a bar that counts them
        try:
            yield from self._run(job_list.jobs)
            job_list.finish()
        finally:
            self._pool.shutdown(cancel_futures=True)
            self._work.lanes.close()

    def _run(self, jobs: Iterable[_Pending]) -> Iterator[Result]:
        capacity = self._work.memory // (
            _DIAGNOSED_COPIES if self._work.keeps_sigma else _WINDOW_COPIES
        )
        most_jobs = _CPU_WINDOW if self._work.device.type == "cpu" else _GPU_WINDOW
        for window, nbytes in _windows(jobs, capacity, most_jobs):
            if nbytes > capacity:  # a picture beyond the budget has the memory to itself
                yield from self._drain()
            # What is large runs here, where Ctrl-C can stop it.
            if window and isinstance(window[0], LargePile):
                yield from self._pile_in_pieces(window.pop())
            elif window and isinstance(window[0], LargeJob):
                window = [_in_pieces(window[0], self._work)]
            yield from self._advance(window)
            if nbytes > capacity:
                yield from self._drain()
        yield from self._drain()

    def _pile_in_pieces(self, job: Any) -> Iterator[Result]:
        with ExitStack() as stack, suppress(NeedsWhole):
            run = PileRun(job, self._work, stack)
            try:
                run.run()
            except NeedsWhole:
                raise
            except Exception as error:
                run.errors = dict.fromkeys(job.pile.slices, error) | run.errors
            for own in job.jobs:
                if isinstance(own, Job) and (cause := run.errors.get(own.source)):
                    own = _failure(own, own.target, cause)
                yield self._finish(own, run)
            return run.finish()
        yield from self._run(job.in_memory)

    def _drain(self) -> Iterator[Result]:
        yield from self._advance([])
        yield from self._advance([])

    def _advance(self, window: list[_Pending]) -> Iterator[Result]:
        """Move each window on by one stage, and yield the results of the oldest."""
        loading = self._loading
        self._loading = [self._pool.submit(_load, job, self._work) for job in window]
        delivering, self._delivering = self._delivering, self._compute(loading)
        del loading
        return (future.result() for future in delivering)

    def _compute(self, loading: list[Future[_Loaded]]) -> list[Future[Result]]:
        window = [future.result() for future in loading]
        if tasks := [task for _, task in window if task]:
            with (
                progress.shown(self._name) if self._name else nullcontext() as bar,
                progress.watched(bar),
            ):
                denoise_tasks(tasks, self._work)
        return [self._pool.submit(self._finish, job, task) for jobs, task in window for job in jobs]

    def _finish(self, job: Job | Result, task: Any) -> Result:
        result = job if isinstance(job, Result) else _deliver(job, task, self._work)
        self._record(result)
        return result


def _windows(
    jobs: Iterable[_Pending], capacity: int, most_jobs: int
) -> Iterator[tuple[list[_Pending], int]]:
    """Runs of jobs that together decode to at most `capacity` bytes, or are one job alone."""
    window: list[_Pending] = []
    nbytes = 0
    for job in jobs:
        size = 0 if isinstance(job, Result) else job.nbytes
        if window and (nbytes + size > capacity or len(window) == most_jobs):
            yield window, nbytes
            window, nbytes = [], 0
        window.append(job)
        nbytes += size
    yield window, nbytes


def _load(job: Any, work: Work) -> _Loaded:
    if isinstance(job, Result):
        return [job], None
    if isinstance(job, PileJob):
        return load_pile(job, work)
    try:
        volume = None if work.finds_volumes and not job.volume else job.volume
        return [job], Task(job.load(), volume, work.choices, work.memory)
    except Exception as error:
        return [Result.failure(job.source, job.target, error)], None


def _failure(job: Job | LargeJob, place: Any, error: Exception) -> Result:
    if isinstance(error, OSError) and error.errno in _DISK_FULL:
        raise OSError(
            f"the disk is full, at {printable(place)}. What is written is whole: make room and "
            "run again to do the rest",
        ) from error
    return Result.failure(job.source, job.target, error)


def _in_pieces(job: LargeJob, work: Work) -> Job | Result:
    try:
        return job.run(work)
    except Exception as error:
        return _failure(job, job.target, error)


def _deliver(job: Job, task: Task, work: Work) -> Result:
    words = task.recipe
    try:
        picture, reports = task.result_for(job.source)
        picture = replace(picture, recipe=work.settings, new_recipes=(words,) * bool(words))
        if job.diagnosis and reports:  # first, since a rerun skips every output that exists
            diagnoses.write(job.diagnosis, task, task.whole(), work.choices.strength)
        fields = job.deliver(picture)
    except Exception as error:
        return _failure(job, job.target or job.diagnosis, error)
    sigma, steps, noise = (
        tuple(getattr(report, name) for report in reports) for name in ("sigma", "steps", "noise")
    )
    fields["notes"] = (*task.notes, *fields.get("notes", ()))
    return Result(
        job.source, job.target, "denoised", sigma, steps, noise=noise, recipe=words, **fields
    )
