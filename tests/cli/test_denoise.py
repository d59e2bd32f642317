import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image
from typer.testing import CliRunner

from tests.support.folders import contents, noisy_levels, save_images
from tests.support.formats import shown_png
from tests.support.processes import python
from tests.support.system import LOOPBACK, needs_signals
from torchmonte import files
from torchmonte.cli import app

OPTIONS = ["--method", "monte", "--device", "cpu"]
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1"} | LOOPBACK

# The command, stalled halfway through writing its fourth file.
STALLING = """
import itertools, pathlib, time
from torchmonte.cli import main

count, write_bytes = itertools.count(), pathlib.Path.write_bytes

def stall(path, data):
    if next(count) == 3:
        write_bytes(path, data[: len(data) // 2])
        print("stalled", flush=True)
        time.sleep(1.5)
    write_bytes(path, data)

pathlib.Path.write_bytes = stall
main()
"""


def denoise(*arguments):
    return CliRunner().invoke(app, ["denoise", *map(str, arguments), *OPTIONS])


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A folder, and what an undisturbed run makes of it."""
    root = tmp_path_factory.mktemp("job")
    source = save_images(root / "in", *(f"{index % 3}/{index}.png" for index in range(120)))
    assert denoise(source, root / "out").exit_code == 0
    return source, contents(root / "out")


def test_one_file_in_its_own_levels(tmp_path):
    pixels = noisy_levels(24, 24)
    cv2.imwrite(str(tmp_path / "8.png"), pixels)
    cv2.imwrite(str(tmp_path / "16.png"), pixels * np.uint16(257))
    for name, sigma in [("8.png", 20), ("16.png", 20 * 257)]:
        result = denoise(tmp_path / name, tmp_path / "out", "--sigma", sigma)
        assert result.exit_code == 0 and f"sigma {sigma}" in result.output
    narrow, wide = (cv2.imread(str(tmp_path / "out" / name), -1) for name in ("8.png", "16.png"))
    assert narrow.std() < 0.7 * pixels.std()
    assert np.abs(wide / 257 - narrow).max() < 0.51

    result = denoise(tmp_path / "8.png", tmp_path / "out", "--sigma", 5)
    assert "1 skipped" in result.output and "--overwrite" in result.output
    assert np.array_equal(cv2.imread(str(tmp_path / "out/8.png"), -1), narrow)


def test_untidy_folder(tmp_path, caplog):
    names = ["a.png", "a.jpg", "sub/a.PNG", "with space.png", "caf\u00e9.png", "[x]/[y].png"]
    source = save_images(tmp_path / "in", *names, "photo.jpg", "scan.tif")
    (source / "photo.jpg").rename(source / "photo.png")
    (source / "scan.tif").rename(source / "scan")
    (source / "cut.png").write_bytes((source / "a.png").read_bytes()[:100])
    (source / "desktop.ini").write_text("[.ShellClassInfo]")
    (source / "._a.png").write_bytes(b"\0\5\x16\7")
    originals = contents(source)

    result = denoise(source, tmp_path / "out")
    assert result.exit_code == 1
    assert "8 denoised, 0 skipped, 1 failed" in result.output and "desktop.ini" in result.output
    assert "cut.png: damaged" in caplog.text
    outputs = contents(tmp_path / "out")
    assert sorted(outputs) == sorted([*names, "photo.png", "scan"])
    assert all(data[:2] == originals[name][:2] for name, data in outputs.items())
    assert contents(source) == originals


def test_max_pixels_option(tmp_path, caplog):
    source = save_images(tmp_path, "a.png") / "a.png"
    assert denoise(source, tmp_path / "b.png", "--max-pixels", 191).exit_code == 1
    assert "limit of 191" in caplog.text
    assert denoise(source, tmp_path / "b.png", "--max-pixels", 192).exit_code == 0


@pytest.mark.slow
@needs_signals
@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_stopped_job_run_again_gives_the_same_files(job, tmp_path, stop, in_place):
    (source, expected), stop = job, getattr(signal, stop)
    originals, paths = contents(source), [source, tmp_path]
    if in_place:
        paths = [shutil.copytree(source, tmp_path, dirs_exist_ok=True), tmp_path, "--overwrite"]
    with subprocess.Popen(
        [sys.executable, "-c", STALLING, "denoise", *paths, *OPTIONS],
        env=ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # background jobs ignore it
    ) as process:
        assert process.stdout.readline() == "stalled\n"
        process.send_signal(stop)
        _, errors = process.communicate(timeout=60)
    left = dict(contents(tmp_path).items() - originals.items())
    left = {name: data for name, data in left.items() if not name.endswith("-done")}
    whole = {name: data for name, data in left.items() if name.endswith(".png")}
    assert 0 < len(whole) < len(expected) and whole.items() <= expected.items()
    if stop == signal.SIGINT:
        assert left == whole and process.returncode == 130
        assert f"{len(whole)} denoised" in errors and "Traceback" not in errors
    else:
        assert left != whole

    assert f"{len(whole)} skipped" in denoise(*paths).output
    assert contents(tmp_path) == expected


@pytest.mark.slow
def test_two_ranks_give_the_same_files_as_one(job, tmp_path):
    source, expected = job
    copy = shutil.copytree(source, tmp_path / "in")
    (copy / "zz.png").write_bytes(b"not an image")
    # Rank 0, which meets the bad file, must not take the late rank 1 down with it.
    script = tmp_path / "late.py"
    script.write_text(
        "import os, time\nfrom torchmonte.cli import main\n"
        "time.sleep(2 * int(os.environ['RANK']))\nmain()\n"
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [script, "denoise", copy, tmp_path / "out", "--report", tmp_path / "report", *OPTIONS]
    process = subprocess.run(
        torchrun + command, env=ENVIRONMENT, capture_output=True, text=True, timeout=240
    )
    assert process.stdout.count("120 denoised, 0 skipped, 1 failed") == 1, process.stderr
    assert process.returncode != 0 and "zz.png" in process.stderr
    assert contents(tmp_path / "out") == expected
    reported = [json.loads(line)["file"] for line in (tmp_path / "report").read_text().splitlines()]
    assert sorted(reported) == sorted(map(str, files.find_images(copy)))


@pytest.mark.slow
@needs_signals
def test_the_ranks_end_when_their_launcher_is_killed(job, tmp_path):
    script = tmp_path / "slow.py"
    script.write_text(
        "import os, pathlib, time\nfrom torchmonte import cli\n"
        "def app(**_):\n    print('started', flush=True)\n    time.sleep(100)\n"
        "cli.app = app\ncli.main()\n"
    )
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--local-addr=127.0.0.1", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    with subprocess.Popen([*command, script], env=ENVIRONMENT, stdout=subprocess.PIPE) as launcher:
        printed = b""
        while printed.count(b"started") < 2:
            printed += launcher.stdout.readline() or pytest.fail("the ranks did not start")
        launcher.kill()
        launcher.communicate(timeout=30)  # the pipe closes once no rank holds it


def test_unset_variables_replace_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(save_images(tmp_path, "a.png"))
    before, result = contents(tmp_path), denoise("", "", "--overwrite")
    assert "path is empty" in str(result.exception) and contents(tmp_path) == before


def test_a_decimal_comma_in_the_spacing_of_a_volume_is_named(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "a.tif", noisy_levels(5, 12, 16))
    for more in [], ["--volume"]:
        caplog.clear()
        denoise(tmp_path / "a.tif", tmp_path / "b.tif", "--spacing=2,5", "--overwrite", *more)
        assert "a comma separates the axes, as in 2.5,1,1" in caplog.text


@pytest.mark.slow
def test_the_commands_print_under_cp1252(tmp_path):
    source = save_images(tmp_path / "\u03c3 \u65e5", "\u03c3.png")
    (source / "\u65e5.txt").write_text("")
    code = """import sys
from torchmonte.cli import app, main
source, output = sys.argv[1:]
calls = [[command.callback.__name__, "--help"] for command in app.registered_commands]
calls += [["denoise", source, output], ["denoise", source + "/\\u03c3.png", output, "--overwrite"]]
for sys.argv[1:] in [*calls, ["evaluate", source, "--method=monte"]]:
    try: main()
    except SystemExit as end: assert not end.code, sys.argv"""
    printed = python("-c", code, source, tmp_path / "out", PYTHONIOENCODING="cp1252")
    assert printed.count("Usage") == 6 and "u65e5.txt" in printed and "u03c3.png (sigma" in printed


def shown(path):
    """A file's picture, from 0 to 1, by a decoder other than the one that torchmonte uses."""
    if path.suffix == ".png":
        return shown_png(path)
    if path.suffix == ".jpg":
        return cv2.imread(str(path)) / 255
    with Image.open(path) as image:
        is_deep = 16 in getattr(image, "tag_v2", {}).get(258, ()) or image.format == "PPM"
        if image.mode == "P" and image.format == "TIFF":
            colours = np.reshape(image.tag_v2[320], (3, -1)).T / 65535
            return colours[np.asarray(image)][..., ::-1]
        if image.mode == "La":  # premultiplied grey, which only tifffile decodes
            return tifffile.imread(path) / 255
        if not is_deep:
            return (
                np.asarray(image.convert("RGBA" if "A" in image.mode else "RGB"))[..., ::-1] / 255
            )
    pixels = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
    return pixels / np.iinfo(pixels.dtype).max


@pytest.mark.skipif("TORCHMONTE_TEST_FORMATS" not in os.environ, reason="needs a folder of files")
def test_real_files_show_the_same_picture_with_sigma_zero(tmp_path):
    source = Path(os.environ["TORCHMONTE_TEST_FORMATS"])
    assert denoise(source, tmp_path, "--sigma", 0).exit_code == 0
    for path in files.find_images(source):
        difference = np.abs(shown(tmp_path / path.relative_to(source)) - shown(path))
        assert difference.mean() < 0.01 if path.suffix == ".jpg" else difference.max() < 1e-9, path
