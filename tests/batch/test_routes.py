"""No input is written over by another's result, and no output is taken for another input's."""

import json

import numpy as np
import pytest
from PIL import Image

from tests.support.folders import contents, noisy_levels, save_images
from tests.support.system import needs_links, needs_posix_files
from torchmonte import files
from torchmonte.batch import denoise_all
from torchmonte.storage.atomic import atomic_write

MONTE = {"method": "monte", "sigma": 20}


@pytest.mark.parametrize(
    "paths", [("", ""), (".", ""), ("", "out"), (["a.png", ""], "out")], ids=str
)
def test_an_empty_path_is_refused(paths, tmp_path, monkeypatch):
    monkeypatch.chdir(save_images(tmp_path, "a.png"))
    with pytest.raises(ValueError, match="path is empty"):
        denoise_all(*paths, overwrite=True)


@needs_links
@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("sources", "output"),
    [
        ("sel/a.png", "all"),
        ("sel", "all"),
        (["day1", "out/day1/a.png"], "out"),
        (["all/a.png", "sel/other.png"], "all"),
        ("linked", "out"),
    ],
    ids=str,
)
def test_a_job_that_would_overwrite_an_input_is_refused_before_any_work(
    sources, output, overwrite, tmp_path, monkeypatch
):
    names = "all/a.png", "day1/a.png", "day1/0.png", "out/day1/a.png", "sel/0.png", "linked/0.png"
    monkeypatch.chdir(save_images(tmp_path, *names))
    for link, target in {
        "sel/a.png": "all/a.png",
        "sel/other.png": "all/a.png",
        "linked/day1": "out/day1",
    }.items():
        (tmp_path / link).symlink_to(tmp_path / target)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="input"):
        denoise_all(sources, output, overwrite=overwrite)
    assert contents(tmp_path) == before


@needs_links
def test_two_inputs_never_share_an_output_through_a_link(tmp_path):
    save_images(tmp_path / "in", "x/a.png", "y/a.png")
    (tmp_path / "out/x").mkdir(parents=True)
    (tmp_path / "out/y").symlink_to("x")
    with pytest.raises(ValueError, match="both be written"):
        denoise_all(tmp_path / "in", tmp_path / "out")


def test_an_input_given_twice_goes_once_and_outputs_are_no_inputs_on_a_rerun(tmp_path):
    save_images(tmp_path, "in/a.png", "other/b.png")
    sources = [tmp_path / "in", tmp_path / "other/b.png", tmp_path / "other/../other/b.png"]
    for _ in range(2):
        assert denoise_all(sources, tmp_path / "in/out", overwrite=True).finish().denoised == 2


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("order", [("a.jpg", "a.png"), ("a.png", "a.jpg")])
def test_each_output_shows_its_own_input_when_a_namesake_arrives(order, together, tmp_path):
    source, output, levels = tmp_path / "in", tmp_path / "out", {"a.jpg": 60, "a.png": 190}
    source.mkdir()

    def shown(*names):
        runs = [source] if together else [source / name for name in names]
        results = [r for run in runs for r in denoise_all(run, output, format="png", **MONTE)]
        assert len({result.output for result in results}) == len(results)
        return {r.source.name: round(files.read(r.output).colour.mean(), -1) for r in results}

    for name in order:
        Image.fromarray(noisy_levels(24, 32) // 8 - 16 + np.uint8(levels[name])).save(source / name)
        assert shown(name)[name] == levels[name]
    assert shown(*order) == levels and sorted(contents(output)) == ["a.jpg.png", "a.png"]
    (source / "a.png").unlink()
    assert shown("a.jpg") == {"a.jpg": 60}


def test_a_sidecar_of_the_old_output_is_named(tmp_path):
    save_images(tmp_path, "in/a.png", "out/a.png")
    (tmp_path / "out/a.pgw").write_text("1\n0\n0\n-1\n0\n0\n")
    (result,) = denoise_all(tmp_path / "in", tmp_path / "out", overwrite=True, **MONTE)
    assert "a.pgw lies beside the output" in result.notes[0]


def test_an_output_that_another_run_writes_meanwhile_is_skipped(tmp_path, monkeypatch):
    source, write = save_images(tmp_path / "in", "a.png"), files.write

    def overtaken(picture, path, *arguments, **options):
        path.write_bytes(b"theirs")
        return write(picture, path, *arguments, **options)

    monkeypatch.setattr(files, "write", overtaken)
    summary = denoise_all(source, tmp_path / "out", **MONTE).finish()
    assert summary.counts() == "0 denoised, 1 skipped, 0 failed"
    assert contents(tmp_path / "out") == {"a.png": b"theirs"}


@needs_posix_files
def test_a_file_that_another_run_is_writing_is_no_leftover(tmp_path):
    source = save_images(tmp_path / "in", "a.png")
    (tmp_path / "out").mkdir()
    with atomic_write(tmp_path / "out/a.png") as theirs:
        assert denoise_all(source, tmp_path / "out", **MONTE).finish().denoised == 1
        assert theirs.exists()


@needs_posix_files
@pytest.mark.parametrize(
    ("name", "shown"),
    [("\x1b[2J", r"\x1b[2J"), ("a\nb", r"a\nb"), ("caf\udce9", r"caf\xe9"), ("café ü", "café ü")],
    ids=["escape", "newline", "latin-1", "accents"],
)
def test_any_file_name_stays_text(name, shown, tmp_path, caplog):
    try:
        source = save_images(tmp_path / "in", f"{name}.png")
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    (source / f"{name}.txt").write_text("x"), (source / f"{name}.jpg").write_text("x")
    summary = denoise_all(source, tmp_path / "out", report=tmp_path / "r", **MONTE).finish()
    assert (summary.denoised, summary.failed) == (1, 1)
    assert f"{shown}.txt" in str(summary) and f"{shown}.jpg" in caplog.messages[0]
    assert all(line.isprintable() for line in (*str(summary).split("\n"), *caplog.messages))
    reported = {json.loads(line)["file"] for line in (tmp_path / "r").read_text().splitlines()}
    assert str(source / f"{name}.png") in reported
