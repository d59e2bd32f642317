"""Write a file so that it appears whole or not at all."""

import errno
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it there if the block succeeds.

    If the block fails, `path` is untouched and the temporary file is removed. With
    `overwrite=False`, a `path` that exists, or appears meanwhile, raises `FileExistsError`.
    """
    target = Path(path)
    if not overwrite and os.path.lexists(target):
        raise _exists(target)
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(target))
    temporary = target.with_name(f"{_stem(target.name)}-{secrets.token_hex(4)}.part")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())  # or a power cut could leave the name on an empty file
        if overwrite:
            with suppress(OSError):  # a private file stays private
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        else:
            _move_if_absent(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def find_leftovers(folder: Path) -> list[Path]:
    """The temporary files in `folder`."""
    return list(folder.glob(".torchmonte-*.part"))


def remove_leftovers(leftovers: list[Path], names: Iterable[str]) -> None:
    """Remove those of a folder's `leftovers` that a killed process was writing for these names.

    Those for other names stay, as another process may be writing them.
    """
    stems = {_stem(name) for name in names} if leftovers else set()
    for leftover in leftovers:
        if leftover.name.rpartition("-")[0] in stems:
            leftover.unlink(missing_ok=True)


def _stem(name: str) -> str:
    # A digest, because the name may already be as long as names can be.
    return ".torchmonte-" + hashlib.blake2s(os.fsencode(name), digest_size=8).hexdigest()


def _move_if_absent(temporary: Path, target: Path) -> None:
    try:
        os.link(temporary, target)  # unlike a rename, fails if the target exists
    except OSError:
        if os.path.lexists(target):
            raise _exists(target) from None
        os.replace(temporary, target)  # FAT and some network shares have no hard links


def _exists(target: Path) -> FileExistsError:
    return FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(target))
