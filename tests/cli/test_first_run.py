"""One small picture does not wait for the compiler."""

from functools import partial

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

import torchmonte as tm
from tests.support.folders import noisy_levels, save_images
from tests.support.gpu import GPU, on_a_gpu
from tests.support.images import noisy
from torchmonte.cli import app
from torchmonte.cli.small_work import is_small
from torchmonte.kernels import compiling
from torchmonte.kernels.cpu import jit, pool


def never_cached(start, stop):
    pass


@pytest.fixture
def cold(empty_cache, monkeypatch):
    """Whichever kernel a call launches, one is launched that has to be compiled."""
    missing, run = jit.kernel(never_cached), pool.run_between
    monkeypatch.setattr(pool, "run_between", lambda _, bounds, *args: run(missing, bounds))
    return empty_cache


@pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")
def test_one_picture_gets_the_result_of_plain_torch_once(cold, tmp_path, caplog):
    pixels, report = noisy_levels(64, 80), tmp_path / "report.jsonl"
    Image.fromarray(pixels).save(path := tmp_path / "a.png")
    words = "denoise", path, path, "--overwrite", "--device=cpu", "--report", report
    result = CliRunner().invoke(app, list(map(str, words)))
    assert result.exit_code == 0 and "1 denoised" in result.output
    plain = tm.denoise(pixels, method=tm.LearnedMONTE.pretrained("fast", backend="torch"))
    assert np.array_equal(Image.open(path), plain) and not np.array_equal(plain, pixels)
    assert len(report.read_bytes().splitlines()) == 1
    assert {path.name for path in tmp_path.iterdir()} == {"a.png", "report.jsonl", "cache"}
    assert [path.suffix for path in cold.rglob("*.*")] == [".tally"]
    assert "compiling" not in caplog.text and not compiling.prefers_torch("cpu")


@pytest.mark.parametrize(
    ("always", "backend", "has_kernels"),
    [("0", "auto", False), ("1", "auto", True), ("0", "fused", True)],
)
def test_small_work_on_a_gpu_runs_in_plain_torch(always, backend, has_kernels, monkeypatch):
    monkeypatch.setenv(compiling.ALWAYS, always)
    with on_a_gpu(computes=False) as tally:
        work = partial(tm.MONTE(steps=1, backend=backend), noisy().to(GPU), 0.1)
        compiling.if_it_pays(work)
        assert bool(tally.kernels()) == has_kernels
        work()
        assert tally.kernels()


def test_the_demo_compiles_nothing(cold, tmp_path):
    result = CliRunner().invoke(app, ["demo", str(tmp_path / "demo.png"), "--method=instant"])
    assert result.exit_code == 0
    assert [path.suffix for path in cold.rglob("*.*")] == [".tally"]


def test_only_one_picture_within_the_memory_is_small(tmp_path):
    folder = save_images(tmp_path / "in", "a.png")
    Image.new("L", (2049, 2048)).save(large := tmp_path / "large.png")
    np.save(bands := tmp_path / "bands.npy", np.zeros((40, 64, 64), np.float32))
    (damaged := tmp_path / "damaged.png").write_bytes(b"\x89PNG")
    assert is_small(folder / "a.png", "b.png", 2**20) and is_small(bands, "b.npy", 2**31)
    assert not is_small(bands, "b.npy", 2**24) and not is_small(bands, "b.zarr", 2**31)
    for source in None, folder, large, damaged, tmp_path / "absent.png":
        assert not is_small(source, "b.png", 2**40)
