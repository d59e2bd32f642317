"""A damaged or full kernel cache costs time, and nothing else."""

import errno

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from torchmonte.kernels.cpu import jit, pool


def fill(start, stop, out):
    for k in range(start, stop):
        out[k] = k


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def hits_in_a_new_process(dtype=np.float32):
    """A new dispatcher knows only what is on the disk."""
    kernel, out = jit.kernel(fill), np.zeros(4, dtype)
    pool.run(kernel, 4, 4, out)
    assert out.tolist() == [0, 1, 2, 3]
    return len(kernel.stats.cache_hits)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_truncated_cache_file_is_compiled_again_and_mended(suffix, share, cache):
    assert hits_in_a_new_process() == 0
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert [hits_in_a_new_process(), hits_in_a_new_process()] == [0, 1]


def test_with_a_full_disk_a_kernel_runs_uncached_and_no_stale_code_is_left(cache, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    hits_in_a_new_process(np.float64)
    next(cache.rglob("*.nbi")).unlink()  # the next index entry gets the same data file's name
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert hits_in_a_new_process() == 0
    assert [hits_in_a_new_process(), hits_in_a_new_process()] == [0, 1]
