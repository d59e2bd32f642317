"""What became of each image, and of all of them."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from torchmonte.storage.text import printable

ALREADY_DONE = "an earlier or a parallel run has done it; to do it again, choose another output"
_NAMES_SHOWN = 3


@dataclass(frozen=True)
class Result:
    """What became of one file, or of one item of a dataset.

    Attributes:
        source: The file, or the item's index.
        output: Where the denoised image is, or was to go.
        status: "skipped" means that the output was already there, unless a note says otherwise.
        sigma: The mean noise level of each page or volume, in the data's own units.
        steps: The number of steps that each page or volume took.
        notes: What could not be kept, and what looks like a mistake.
        error: Why it failed.
        image: The denoised image, if there is no output to write it to.
        sample: The dataset's item as it came, with its labels, if there is no output.
        noise: What noise each page or volume had, in words.
        recipe: The version, the method, the options and the noise found, as the output states them.
    """

    source: Path | int
    output: Path | None
    status: Literal["denoised", "skipped", "failed"]
    sigma: tuple[float, ...] = ()
    steps: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    error: str | None = None
    image: Any = field(default=None, repr=False, compare=False)
    sample: Any = field(default=None, repr=False, compare=False)
    noise: tuple[str, ...] = ()
    recipe: str = ""

    @classmethod
    def failure(cls, source: Path | int, output: Path | None, error: Exception) -> "Result":
        if isinstance(error, FileExistsError) and output is not None and output.is_file():
            return cls(source, output, "skipped", notes=(ALREADY_DONE,))
        if isinstance(error, MemoryError):
            reason = "not enough memory; split the image, or use a machine with more"
        elif isinstance(error, OSError) and error.strerror:
            other = error.filename not in (None, str(source))
            reason = f"{error.strerror}: {error.filename}" if other else error.strerror
        elif isinstance(error, ValueError | ImportError | NotImplementedError):
            reason = str(error).removeprefix(f"{source}: ")
        else:
            reason = f"{type(error).__name__}: {error}"
        return cls(source, output, "failed", error=reason)

    @property
    def name(self) -> str:
        return f"item {self.source}" if isinstance(self.source, int) else printable(self.source)


@dataclass
class Summary:
    """The counts of a run so far. `ignored` names the files that are not images."""

    denoised: int = 0
    skipped: int = 0
    failed: int = 0
    ignored: list[str] = field(default_factory=list, repr=False)
    notes: Counter[str] = field(default_factory=Counter, repr=False)
    #: How many files had each kind of noise in most of their pages.
    noise: Counter[str] = field(default_factory=Counter, repr=False)
    #: How many of the skipped files have a note that says why.
    _explained: int = field(default=0, init=False, repr=False)

    def count(self, result: Result) -> None:
        setattr(self, result.status, getattr(self, result.status) + 1)
        self._explained += result.status == "skipped" and bool(result.notes)
        self.notes.update(result.notes)
        self.noise.update(phrase for phrase, _ in Counter(result.noise).most_common(1))

    def __add__(self, other: "Summary") -> "Summary":
        total = Summary()
        for name in self.__dataclass_fields__:
            setattr(total, name, getattr(self, name) + getattr(other, name))
        return total

    def counts(self) -> str:
        return f"{self.denoised:,} denoised, {self.skipped:,} skipped, {self.failed:,} failed"

    def __str__(self) -> str:
        lines = [self.counts()]
        if self.skipped > self._explained:
            lines.append("Skipped: the output already exists. Use --overwrite to make it again.")
        if self.ignored:
            names = ", ".join(self.ignored[:_NAMES_SHOWN])
            more = len(self.ignored) - _NAMES_SHOWN
            names += f" and {more:,} more" if more > 0 else ""
            lines.append(f"Ignored, as not in a known image format: {names}")
        # A note on a single file was logged with that file's name.
        lines += [f"{count:,} files: {note}" for note, count in self.notes.items() if count > 1]
        if self.noise:
            kinds = self.noise.most_common()
            found = [f"{kind} ({count:,} file{'s' * (count > 1)})" for kind, count in kinds]
            lines.append(f"Noise: {'; '.join(found) if kinds[1:] else kinds[0][0]}")
        return "\n".join(map(printable, lines))
