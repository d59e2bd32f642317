"""The units of work, which files and datasets both turn into."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchmonte import files
from torchmonte.batch.results import Result
from torchmonte.core.ranks import Rank
from torchmonte.files import Format, Picture, stores
from torchmonte.files.folders import diagnosis_files
from torchmonte.files.piles import Pile

_NO_SHEET = "the output exists, so it is skipped and gets no sheet; --overwrite makes both"


@dataclass(frozen=True)
class Options:
    """The choices that decide which jobs there are."""

    output: Path | None
    suffix: str | None  # of the format asked for
    overwrite: bool
    volume: bool
    max_pixels: int
    rank: Rank
    recipe: str  # the method and the choices, in words
    diagnoses: Path | None = None  # the folder for the sheets
    axes: str | None = None
    memory: int = 2**31  # beyond which a pile of slices is cut into slabs
    restores: bool = False  # then a pile that would be cut is refused
    budget: int = 2**31  # beyond which a file goes piece by piece
    datasets: tuple[str, ...] = ()  # patterns for the arrays of a store
    layer: Any = None  # for what goes piece by piece, with the device that was asked for
    device: Any = None

    @property
    def format(self) -> Format | None:
        return files.format_named(self.suffix) if self.suffix else None

    def settled(
        self, source: Path | int, target: Path | None, diagnosis: Path | None
    ) -> Result | None:
        """The result of a job that need not or cannot run, going by what is at `target`."""
        if target is None or not os.path.lexists(target):
            return None
        if target.exists() and not (target.is_file() or stores.kind_of(target)):
            return Result(
                source, target, "failed", error=f"{target} is not a file; choose another output"
            )
        notes = (_NO_SHEET,) * (not all(map(Path.exists, diagnosis_files(diagnosis))))
        return None if self.overwrite else Result(source, target, "skipped", notes=notes)


@dataclass(frozen=True)
class Job:
    """One picture to load, denoise and deliver. `deliver` returns fields of its `Result`."""

    source: Path | int
    target: Path | None
    nbytes: int
    volume: bool
    load: Callable[[], Picture]
    deliver: Callable[[Picture], dict[str, Any]]
    diagnosis: Path | None = None  #: the stem of its `diagnosis_files`


@dataclass(frozen=True)
class PileJob:
    """Files that are denoised together, and delivered each by its own job.

    Those of the pile that have no `Job` are only read, as neighbours.
    """

    pile: Pile
    jobs: list[Job | Result]
    nbytes: int
    load: Callable[[Path], Picture]


@dataclass(frozen=True)
class JobList:
    """A rank's jobs, made on demand. A `Result` stands for a job that is already settled."""

    jobs: Iterable[Any]  #: each a `Job`, a `PileJob`, a large one of either, or a `Result`
    total: int | None
    ignored: list[str] = field(default_factory=list)
    finish: Callable[[], None] = lambda: None  # once all of them have run


def together(settings: str, files: int) -> str:
    """The settings in the recipe of a pile."""
    return settings + f", {files} files together" * (files > 1)


def save(target: Path, options: Options, picture: Picture, **more: Any) -> dict[str, Any]:
    target.parent.mkdir(parents=True, exist_ok=True)
    overwrite = options.overwrite
    return {"notes": files.write(picture, target, options.format, overwrite=overwrite, **more)}
