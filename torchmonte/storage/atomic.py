"""Write a file so that it appears whole or not at all."""

import errno
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .locks import locked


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
    with _temporary_for(target) as temporary:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())  # or a power cut could leave the name on an empty file
        if overwrite:
            _inherit(target, temporary)
            os.replace(temporary, target)
        else:
            _move_if_absent(temporary, target)


@contextmanager
def _temporary_for(target: Path) -> Iterator[Path]:
    """A new file, which is locked so that no other run takes it for a leftover."""
    while True:
        temporary = target.with_name(f"{_stem(target.name)}-{secrets.token_hex(4)}.part")
        with ExitStack() as held:
            try:
                temporary.touch(exist_ok=False)
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(target)) from None
            held.callback(temporary.unlink, missing_ok=True)
            with suppress(FileNotFoundError):
                held.enter_context(locked(temporary))
            if temporary.exists():  # unless that happened just before it was locked
                yield temporary
                return


def take_owner(old: Path, new: Path) -> bool:
    """Give `new` the owner and group of `old`, as far as allowed; say if the owner is the same."""
    status = old.stat()
    for owner in (-1, status.st_gid), (status.st_uid, -1):
        with suppress(OSError, AttributeError):  # Windows has no such owners
            os.chown(new, *owner)
    return new.stat().st_uid == status.st_uid


def _inherit(old: Path, new: Path) -> None:
    """A private file stays private, and keeps its owner, its tags and its access list."""
    with suppress(OSError, AttributeError):  # only Linux has these functions
        for name in set(os.listxattr(old)) - set(os.listxattr(new)):
            with suppress(OSError):
                os.setxattr(new, name, os.getxattr(old, name))
    with suppress(OSError):
        take_owner(old, new)
        shutil.copymode(old, new)


def find_leftovers(folder: Path) -> list[Path]:
    """The temporary files in `folder`."""
    return list(folder.glob(".torchmonte-*.part"))


def remove_leftovers(leftovers: list[Path], names: Iterable[str]) -> None:
    """Remove those of a folder's `leftovers` that a killed process was writing for these names.

    Those that are locked stay, as do those for other names: another process may be writing them.
    """
    stems = {_stem(name) for name in names} if leftovers else set()
    for leftover in leftovers:
        if leftover.name.rpartition("-")[0] in stems:
            with suppress(OSError), locked(leftover, wait=False) as is_abandoned:
                if is_abandoned:
                    leftover.unlink()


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
