"""Replacing originals: each exactly once, however the job is stopped."""

import errno
import itertools
import os
import shutil
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.folders import contents, save_images
from tests.support.system import HAS_LINKS, needs_links, needs_posix_files, needs_root
from torchmonte import files
from torchmonte.batch import denoise_all
from torchmonte.storage import ledger


class CountsPasses(torch.nn.Module):
    """Adds 1 to each pixel, so that a file shows how often it was denoised."""

    def forward(self, x, sigma):
        return x + 1 / 255


def in_place(source, output=None, **options):
    options = {"method": CountsPasses(), "sigma": 9, "overwrite": True, "memory": 100, **options}
    return denoise_all(source, output or source, **options)


def save_original(path, number=0):
    """Its first pixel counts the passes, and its second tells it from the others."""
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, np.array([[0, number, 100], [200, 50, 20]], np.uint8))
    return path


def passes(path):
    return int(np.load(path)[0, 0])


def folder_of(root, count):
    return [save_original(root / f"{k % 2}" / f"{k}.npy", k) for k in range(count)]


@pytest.fixture
def without_attributes(monkeypatch):
    """As on macOS, Windows and many network disks, only the ledger remembers."""
    monkeypatch.delattr(os, "setxattr", raising=False)


def stopped_after(count, source, **options):
    run = in_place(source, **options)
    list(itertools.islice(run, count))
    run.close()


def test_a_stopped_job_resumes_and_leaves_nothing_behind(tmp_path, without_attributes):
    originals = folder_of(tmp_path, 8)
    stopped_after(3, tmp_path)
    done = sum(map(passes, originals))
    summary = in_place(tmp_path).finish()
    assert 3 <= done < 8 and (summary.skipped, summary.denoised) == (done, 8 - done)
    assert "--overwrite" not in str(summary)
    assert [passes(path) for path in originals] == [1] * 8 and len(contents(tmp_path)) == 8


def test_what_is_done_is_known_after_the_folder_was_copied(tmp_path, without_attributes):
    folder_of(tmp_path / "a", 6)
    stopped_after(2, tmp_path / "a")
    copy = shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copyfile)
    in_place(copy, sigma=5).finish()
    assert [passes(path) for path in copy.rglob("*.npy")] == [1] * 6


def test_a_rerun_after_a_failure_or_with_other_ranks_repeats_nothing(
    tmp_path, without_attributes, monkeypatch
):
    originals = folder_of(tmp_path, 6)
    whole = originals[5].read_bytes()
    originals[5].write_bytes(whole[:-2])
    with monkeypatch.context() as patch:
        patch.setenv("WORLD_SIZE", "2"), patch.setenv("RANK", "0")
        assert in_place(tmp_path).finish().denoised == 3
    assert in_place(tmp_path).finish().counts() == "2 denoised, 3 skipped, 1 failed"
    originals[5].write_bytes(whole)
    assert in_place(tmp_path).finish().denoised == 1
    assert [passes(path) for path in originals] == [1] * 6 and len(contents(tmp_path)) == 6


def test_a_finished_job_is_remembered_for_its_options_where_files_take_attributes(tmp_path):
    (path,) = folder_of(tmp_path, 1)
    try:
        os.setxattr(path, "user.label", b"mine")
    except (OSError, AttributeError):
        pytest.skip("needs extended attributes")
    assert [in_place(tmp_path, sigma=s).finish().denoised for s in (9, 9, 5)] == [1, 0, 1]
    assert passes(path) == 2 and os.getxattr(path, "user.label") == b"mine"


def test_two_jobs_at_once_replace_each_original_once(tmp_path, without_attributes):
    originals = folder_of(tmp_path, 8)
    first, second = in_place(tmp_path, memory=10**6), in_place(tmp_path)
    next(second)
    assert first.finish().failed == 0
    second.finish()
    assert [passes(path) for path in originals] == [1] * 8


@needs_links
def test_each_real_file_goes_once_links_stay_and_what_lies_outside_is_left(tmp_path):
    root, outside = tmp_path / "in", save_original(tmp_path / "elsewhere" / "x.npy")
    real = save_original(root / "year" / "a.npy")
    links = {"latest": "year", "best.npy": real, "other": outside.parent, "x.npy": outside}
    for name, target in links.items():
        (root / name).symlink_to(target)
    results = list(in_place(root))
    assert [r.source for r in results if r.status == "denoised"] == [real]
    assert ["outside the folder" in r.notes[0] for r in results if r.status == "skipped"] == [True]
    assert (passes(real), passes(outside)) == (1, 0)
    assert in_place(root / "x.npy").finish().denoised == 1 and passes(outside) == 1
    assert all((root / name).is_symlink() for name in links)


def test_a_read_only_original_is_left_and_named(tmp_path):
    locked, free = folder_of(tmp_path, 2)
    locked.chmod(0o444)
    first, _ = in_place(tmp_path)
    assert "read-only" in first.error and (passes(locked), passes(free)) == (0, 1)


def test_a_file_saved_anew_during_the_run_is_left_and_named(tmp_path, monkeypatch):
    (path,), read = folder_of(tmp_path, 1), files.read

    def read_and_save_anew(*arguments, **options):
        picture = read(*arguments, **options)
        np.save(path, np.zeros((4, 4), np.uint8))
        return picture

    monkeypatch.setattr(files, "read", read_and_save_anew)
    (result,) = in_place(tmp_path)
    assert "saved anew" in result.error and np.load(path).shape == (4, 4)


@needs_root
@pytest.mark.parametrize("may_give_away", [True, False])
def test_another_users_file_keeps_its_owner(may_give_away, tmp_path, monkeypatch):
    (path,) = folder_of(tmp_path, 1)
    os.chown(path, 1234, 5678)
    if not may_give_away:
        monkeypatch.setattr(os, "chown", mock.Mock(side_effect=PermissionError))
    (result,) = in_place(tmp_path)
    assert (path.stat().st_uid, path.stat().st_gid, passes(path)) == (1234, 5678, may_give_away)
    assert may_give_away or "another user" in result.error


def test_the_mask_is_not_replaced(tmp_path):
    before = contents(save_images(tmp_path, "a.png", "mask.png"))
    in_place(tmp_path, mask=tmp_path / "mask.png").finish()
    assert [contents(tmp_path)[name] == data for name, data in before.items()].count(True) == 1
    assert contents(tmp_path)["mask.png"] == before["mask.png"]


@needs_posix_files
def test_a_line_of_the_ledger_that_was_cut_short_hides_no_other(tmp_path, without_attributes):
    originals = folder_of(tmp_path, 12)
    for count in 1, 5:
        stopped_after(count, tmp_path)
        with (tmp_path / "0" / ledger.NAME).open("ab") as file:
            file.write(b'\n["0123", "4.np')
    in_place(tmp_path).finish()
    assert [passes(path) for path in originals] == [1] * 12


class Killed(BaseException):
    pass


def disk_that_fails(after, kind, stack):
    """It fails just before or after a change, and from then on. A kill cleans nothing up."""
    count = itertools.count()
    errors = {"kill": Killed(), "ctrl-c": KeyboardInterrupt(), "full": OSError(errno.ENOSPC, "")}

    def fail_if_due():
        number = next(count)
        if number == after or (number > after and kind != "ctrl-c"):
            raise errors[kind]

    def failing(function):
        def call(*arguments, **options):
            fail_if_due()
            result = function(*arguments, **options)
            fail_if_due()
            return result

        return call

    for owner, name in (os, "replace"), (os, "link"), (os, "fsync"), (Path, "touch"):
        stack.enter_context(mock.patch.object(owner, name, failing(getattr(owner, name))))
    if kind == "kill":
        unlink = Path.unlink

        def unless_dead(path, **options):
            # Removing the ledgers ends the job; only an attribute outlasts that.
            if path.name != ledger.NAME and next(count) >= after:
                raise Killed
            unlink(path, **options)

        stack.enter_context(mock.patch.object(Path, "unlink", unless_dead))


FOLDERS = st.sampled_from(["in", "in/a", "in/a/b", "in/out", "out", "out/a", "away"])
NAMES = st.builds("{}/{}.npy".format, FOLDERS, st.sampled_from("xyz"))
KINDS = st.sampled_from([*["link", "folder"] * HAS_LINKS, "copy", "hard"])
EXTRAS = st.tuples(KINDS, NAMES, st.integers(0, 7))
STOPS = st.tuples(st.sampled_from(range(40)), st.sampled_from(["kill", "ctrl-c", "full"]))


def build_tree(root, names, extras):
    """The real files, each with the number that it holds."""
    numbers = {save_original(root / name, k): k for k, name in enumerate(["in/w.npy", *names])}
    for kind, name, index in extras:
        new = (root / name).with_suffix("" if kind == "folder" else ".npy")
        old = list(numbers)[index % len(numbers)]
        if not os.path.lexists(new):
            new.parent.mkdir(parents=True, exist_ok=True)
            if kind in ("copy", "hard"):
                (shutil.copyfile if kind == "copy" else os.link)(old, new)
                numbers[new] = numbers[old]
            else:
                new.symlink_to(old.parent if kind == "folder" else old)
    return numbers


@pytest.mark.slow
@settings(max_examples=150)
@given(
    names=st.lists(NAMES, min_size=2, max_size=7, unique=True),
    extras=st.lists(EXTRAS, min_size=2, max_size=8),
    job=st.sampled_from(
        [("in", "in"), ("in", "in"), ("in", "out"), ("in", "in/out"), ("in/a", "in"), (0, "out")]
    ),
    overwrite=st.booleans(),
    stops=st.lists(STOPS, min_size=1, max_size=4),
)
def test_however_a_job_is_stopped_each_original_ends_untouched_or_denoised_once(
    names, extras, job, overwrite, stops
):
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as patches:
        patches.enter_context(mock.patch.object(os, "setxattr", create=True))  # the harder case
        root = Path(scratch).resolve()
        numbers = build_tree(root, names, extras)
        links = [path for path in root.rglob("*") if path.is_symlink()]
        source = root / job[0] if job[0] else [root / "in", root / names[0]]
        output, is_in_place = root / job[1], job[0] == job[1]
        options = {"output": output, "overwrite": overwrite or is_in_place}
        before = contents(root)
        try:
            inputs = {result.source.resolve() for result in in_place(source, **options | DRY)}
        except (ValueError, FileNotFoundError):  # refused, or there is no such folder
            assert contents(root) == before
            return
        for after, kind in stops:
            with ExitStack() as stack, suppress(Killed, KeyboardInterrupt, OSError, ValueError):
                disk_that_fails(after, kind, stack)
                in_place(source, **options).finish()
                break
        else:
            with suppress(ValueError):  # an output may now be seen through a link in the input
                assert in_place(source, **options).finish().failed == 0
        for path in inputs:
            pixels = np.load(path).astype(int)
            assert pixels[0, 0] <= 1 and pixels[0, 1] - pixels[0, 0] == numbers[path]
        if is_in_place:
            assert all(passes(path) == (source in path.parents) for path in numbers)
            assert all(link.is_symlink() for link in links)
        assert all(passes(path) <= 1 for path in root.rglob("*.npy") if path.exists())


#: A job with these options fails on every file, so it only shows what its inputs are.
DRY = {"max_pixels": 1}
