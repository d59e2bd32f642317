"""When kernels are compiled. A damaged or full cache costs time, and nothing else."""

import errno
from functools import partial

import numpy as np
import pytest
import torch
from numba.core.caching import IndexDataCacheFile

from torchmonte.kernels import compiling, registry
from torchmonte.kernels.cpu import jit, pool


def fill(start, stop, out):
    for k in range(start, stop):
        out[k] = k


def hits_in_a_new_process(dtype=np.float32):
    """A new dispatcher knows only what is on the disk."""
    kernel, out = jit.kernel(fill), np.zeros(4, dtype)
    pool.run(kernel, 4, 4, out)
    assert out.tolist() == [0, 1, 2, 3]
    return len(kernel.stats.cache_hits)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_truncated_cache_file_is_compiled_again_and_mended(suffix, share, empty_cache):
    assert hits_in_a_new_process() == 0
    (path,) = empty_cache.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert [hits_in_a_new_process(), hits_in_a_new_process()] == [0, 1]


def test_with_a_full_disk_a_kernel_runs_uncached_and_no_stale_code_is_left(
    empty_cache, monkeypatch
):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    hits_in_a_new_process(np.float64)
    next(empty_cache.rglob("*.nbi")).unlink()  # the next index entry gets the same data file's name
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert hits_in_a_new_process() == 0
    assert [hits_in_a_new_process(), hits_in_a_new_process()] == [0, 1]


def small_work(*dtypes, backend="auto"):
    """What did the work, which needs a kernel for each dtype."""
    if registry.find("residual", backend, torch.ones(1)) is None:
        return "torch"
    return "cached" if all([hits_in_a_new_process(dtype) for dtype in dtypes]) else "compiled"


def command(*dtypes, **options):
    return compiling.if_it_pays(partial(small_work, *dtypes or [np.float32], **options))


def test_small_work_takes_kernels_only_if_all_its_signatures_are_cached(empty_cache, caplog):
    assert command() == "torch" and not caplog.records
    assert command(backend="fused") == "compiled" and "later runs" in caplog.text
    assert command() == "cached"
    assert command(np.float32, np.float64) == "torch"


def test_small_work_adds_up_to_a_compile_that_is_announced_once(empty_cache, caplog, monkeypatch):
    now = [0.0]

    def slow_work():
        done = small_work(np.float32, np.float64)
        now[0] += 0.4 * compiling.SECONDS_TO_COMPILE * (done == "torch")
        return done

    monkeypatch.setattr(compiling, "monotonic", lambda: now[0])
    assert [compiling.if_it_pays(slow_work) for _ in range(5)] == [
        *["torch"] * 3,
        *["compiled", "cached"],
    ]
    assert len(caplog.records) == 1 and not any(empty_cache.rglob("*.tally"))
    now[0] += 60
    assert small_work(np.int64) == "compiled" and len(caplog.records) == 2


@pytest.mark.parametrize("cause", ["the variable", "a damaged tally"])
def test_small_work_compiles_at_once_with(cause, empty_cache, monkeypatch):
    assert command() == "torch"
    if cause == "the variable":
        monkeypatch.setenv(compiling.ALWAYS, "1")
    else:
        next(empty_cache.rglob("*.tally")).write_bytes(b"\0\xff")
    assert command() == "compiled"


def test_with_nowhere_to_cache_small_work_never_compiles(empty_cache, caplog, monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert command() == "torch"
    assert small_work(np.float32) == "compiled" and "NUMBA_CACHE_DIR" in caplog.text
