"""Which files a job has replaced in place, so that none is replaced twice.

Each folder has a hidden ledger, which gets a line about a result before that takes the original's
place. Whenever the job stops, a file is thus either the original or one that the ledger knows by
its content. The ledgers go when the whole job is done. Where the file system allows, a result also
carries an extended attribute, which covers a job that is killed just as it ends.
"""

import hashlib
import json
import os
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from .atomic import take_owner
from .locks import locked

NAME = ".torchmonte-done"
_ATTRIBUTE = "user.torchmonte.done"


def _stamp(path: Path) -> tuple[int, int, int] | None:
    """What changes when a file is saved anew."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


class _Entries:
    """What has been read of one folder's ledger."""

    def __init__(self, folder: Path) -> None:
        self.path, self.read_to = folder / NAME, 0
        self.jobs: set[str] = set()
        self.files: set[tuple[str, int, int]] = set()
        self.digests: dict[int, set[str]] = defaultdict(set)  #: by size

    def refresh(self) -> None:
        with suppress(FileNotFoundError, NotADirectoryError), self.path.open("rb") as file:
            file.seek(self.read_to if self.read_to <= os.fstat(file.fileno()).st_size else 0)
            for line in file:
                with suppress(ValueError):  # a full disk or a kill cut it short
                    job, name, size, time, digest = json.loads(line)
                    self.jobs.add(job)
                    self.files.add((name, size, time))
                    self.digests[size].add(digest)
                    self.read_to = file.tell()


class Ledger:
    """For all the files of one job, by their real paths, whichever rank replaces them.

    `job` is the same whenever the same inputs are given, and `recipe` with the same options.
    """

    def __init__(self, originals: Sequence[Path], job: str, recipe: str) -> None:
        self._job, self._recipe = (
            hashlib.sha256(os.fsencode(text)).hexdigest()[:16] for text in (job, recipe)
        )
        self._folders = {folder: _Entries(folder) for folder in {p.parent for p in originals}}
        self._lock = threading.Lock()
        # Before and after, because another run may add to a ledger or remove it meanwhile.
        self._refresh()
        self._stamps = {path: _stamp(path) for path in originals}
        self._refresh()

    def _refresh(self) -> None:
        for entries in self._folders.values():
            entries.refresh()

    def _mark(self, size: int, time: int) -> bytes:
        return f"{self._recipe} {size} {time}".encode()

    def is_done(self, path: Path) -> bool:
        if (stamp := _stamp(path)) is None:
            return False
        (_, size, time), entries = stamp, self._folders[path.parent]
        with suppress(OSError, AttributeError):  # only Linux has the function
            if os.getxattr(path, _ATTRIBUTE) == self._mark(size, time):
                return True
        if stamp != self._stamps[path]:
            entries.refresh()
        if (path.name, size, time) in entries.files:
            return True
        return size in entries.digests and _digest(path) in entries.digests[size]

    def check(self, path: Path) -> None:
        """Raise `FileExistsError` if `path` is a result, and `ValueError` if it has to stay."""
        if self.is_done(path):
            raise FileExistsError(path)
        if not path.stat().st_mode & 0o222 or not os.access(path, os.W_OK):
            raise ValueError("it is read-only, so it is left as it is; choose another output")
        if _stamp(path) != self._stamps[path]:
            raise ValueError("it was saved anew during the run, so it is left; run again for it")

    @contextmanager
    def replacing(self, path: Path, result: Path) -> Iterator[None]:
        """Within the block, the file `result` is to be moved to `path`. It raises as `check`."""
        (ledger := path.with_name(NAME)).touch()
        with self._lock, locked(ledger):
            self.check(path)
            status = result.stat()
            with suppress(OSError, AttributeError):
                os.setxattr(result, _ATTRIBUTE, self._mark(status.st_size, status.st_mtime_ns))
            if not take_owner(path, result):
                raise ValueError(
                    "it belongs to another user, and its replacement could not, so it is left; "
                    "choose another output"
                )
            self.add(path, result)
            yield

    def add(self, path: Path, result: Path) -> None:
        """Note for good that `path` is done once it has the content of `result`."""
        status = result.stat()
        entry = self._job, path.name, status.st_size, status.st_mtime_ns, _digest(result)
        with path.with_name(NAME).open("ab") as file:
            file.write(f"\n{json.dumps(entry)}".encode())  # the last line may be incomplete
            file.flush()
            os.fsync(file.fileno())

    def close(self) -> None:
        """Remove the ledgers if every file is done, but for those that another job still needs."""
        self._refresh()
        with suppress(OSError):
            if all(self.is_done(path) or not path.exists() for path in self._stamps):
                for entries in self._folders.values():
                    if entries.jobs <= {self._job}:
                        entries.path.unlink(missing_ok=True)
