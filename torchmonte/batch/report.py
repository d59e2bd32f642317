"""The JSON Lines report: a line for each image that was denoised, failed or has a note."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchmonte.batch.results import Result


def prepare(path: Path) -> None:
    """Make sure that lines can be added to `path`, and that it is not some other file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_file():
        with path.open("rb") as file:
            if not b'{"file"'.startswith(file.read(7).lstrip()):
                raise ValueError(f"{path} exists and is not a report; choose another name for it")
    path.open("ab").close()


def append(path: Path, result: Result) -> None:
    record = {
        "file": result.source if isinstance(result.source, int) else str(result.source),
        "output": str(result.output) if result.output else None,
        "sigma": _one_or_all(result.sigma),
        "noise": _one_or_all(result.noise),
        "steps": _one_or_all(result.steps),
        "error": result.error,
        "notes": result.notes,
        "recipe": result.recipe or None,
    }
    line = json.dumps(record).encode() + b"\n"
    with path.open("ab+", buffering=0) as file:
        if file.seekable():
            if sys.platform != "win32":  # on NFS, appending alone lets ranks overwrite each other
                with suppress(OSError):  # some cluster file systems have no locks
                    os.lockf(file.fileno(), os.F_LOCK, 0)
            file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
            if file.read(1) not in (b"", b"\n"):  # a full disk cut the last line short
                line = b"\n" + line
        while line:
            line = line[file.write(line) :]


def _one_or_all(values: tuple[Any, ...]) -> Any:
    return values[0] if len(values) == 1 else values or None
