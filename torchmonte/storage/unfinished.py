"""The folder in which a long job works. Its result gets the output's name only once it is whole."""

import errno
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .locks import locked

SUFFIX = ".unfinished"
_JOURNAL = "torchmonte-journal.jsonl"


def is_unfinished(path: str | Path) -> bool:
    return str(path).endswith(SUFFIX) and os.path.isfile(os.path.join(path, _JOURNAL))


class Unfinished:
    """`done` has a record for each step that this run or an earlier one has finished."""

    def __init__(self, folder: Path, job: str) -> None:
        self.folder, self.result, self._journal = folder, folder / "result", folder / _JOURNAL
        self.done: dict[str, Any] = {}
        for line in self._journal.read_bytes().splitlines():
            with suppress(ValueError):  # a kill cut it short
                self.done.update(json.loads(line))
        #: Whether what an earlier run left was of no use.
        self.starts_over = self.done.get("job", job) != job
        if self.done.get("job") != job:
            for entry in set(folder.iterdir()) - {self._journal}:
                remove(entry)
            self._journal.write_bytes(b"")
            self.done = {}
            self.add("job", job)

    def add(self, step: str, record: Any = None) -> None:
        self.done[step] = record
        with self._journal.open("a") as file:
            file.write("\n" + json.dumps({step: record}))

    def publish(self, target: Path, overwrite: bool) -> None:
        if os.path.lexists(target) and not overwrite:
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(target))
        self.add("job", None)  # from here on, there is nothing to go on from
        if os.path.lexists(target) and (self.result.is_dir() or target.is_dir()):
            target.rename(self.folder / "replaced")
        self.result.replace(target)
        self.done = {}


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def unfinished(target: Path, job: str) -> Iterator[Unfinished]:
    """The folder beside `target`, which stays if it holds work that the same `job` can use."""
    folder = target.with_name(target.name + SUFFIX)
    folder.mkdir(parents=True, exist_ok=True)
    if not is_unfinished(folder) and any(folder.iterdir()):
        raise ValueError(f"{folder} is in the way; move it, or choose another output")
    (folder / _JOURNAL).touch()
    with locked(folder / _JOURNAL, wait=False) as is_free:
        if not is_free:
            raise ValueError(
                f"another run is writing {target}; wait for it, or choose another output"
            )
        own = Unfinished(folder, job)
        try:
            yield own
        finally:
            if len(own.done) <= 1:
                for entry in sorted(folder.iterdir(), key=lambda entry: entry.name == _JOURNAL):
                    with suppress(OSError):  # Windows keeps what is still open
                        remove(entry)
                with suppress(OSError):
                    folder.rmdir()
