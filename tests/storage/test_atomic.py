import errno
import os

import pytest

from tests.support.system import needs_posix_files
from torchmonte.storage.atomic import atomic_write, find_leftovers, remove_leftovers


def test_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "a") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


@needs_posix_files
def test_replaced_file_keeps_its_permissions_and_may_have_the_longest_name(tmp_path):
    target = tmp_path / ("a" * 255)
    target.touch(0o600)
    with atomic_write(target) as temporary:
        temporary.write_text("new")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize("has_hard_links", [True, False])
def test_file_that_appears_meanwhile_is_not_overwritten(tmp_path, monkeypatch, has_hard_links):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not has_hard_links:
        monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(FileExistsError), atomic_write(tmp_path / "a", overwrite=False) as outer:
        outer.write_text("second")
        with atomic_write(tmp_path / "a", overwrite=False) as inner:
            inner.write_text("first")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "first"}


def test_only_the_leftovers_of_the_given_names_are_removed(tmp_path):
    with atomic_write(tmp_path / "mine") as mine, atomic_write(tmp_path / "theirs") as theirs:
        pass
    mine.touch(), theirs.touch()  # as a killed process leaves them
    remove_leftovers(find_leftovers(tmp_path), ["mine"])
    assert not mine.exists() and theirs.exists()
