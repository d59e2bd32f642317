"""Arrays on disk, `out`, xarray, and a cluster."""

import os
import pickle
import signal
import threading

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr

import torchmonte as tm
from tests.support.large import QUICK, counts, smallest_pieces
from tests.support.processes import python
from tests.support.system import needs_signals
from torchmonte.data.chunked.arrays import UNFINISHED
from torchmonte.data.chunked.sources import portable

zarr = pytest.importorskip("zarr")
X = counts((50, 150)).astype("u2")
TOLD = QUICK | {"sigma": 10}


@pytest.fixture(params=["zarr", "hdf5", "map"])
def on_disk(request, tmp_path):
    def make(name, values):
        if request.param == "zarr":
            return zarr.create_array(tmp_path / name, data=values, chunks=(17, 40))
        if request.param == "hdf5":
            return file.create_dataset(name, data=values, chunks=(17, 40))
        np.save(tmp_path / f"{name}.npy", values)
        return np.load(tmp_path / f"{name}.npy", "r+")

    with h5py.File(tmp_path / "file.h5", "w") as file:
        yield make


def test_out_takes_the_result_in_its_own_dtype(on_disk):
    source, out = on_disk("in", X), on_disk("out", np.zeros(X.shape, "f4"))
    with smallest_pieces():
        assert tm.denoise(source, out=out, **TOLD) is out
    np.testing.assert_allclose(out[...], tm.denoise(X, dtype="float32", **TOLD), atol=1e-3)
    assert UNFINISHED not in getattr(out, "attrs", ())
    assert np.array_equal(tm.denoise(source, **TOLD), tm.denoise(X, **TOLD))


def test_an_out_that_cannot_work_is_refused(on_disk):
    source = on_disk("in", X)
    for image, out, options, words in (
        (source, source, {}, "out is the input"),
        (source, np.zeros((3, 3)), {}, "give it the image's"),
        (X, source, {"dtype": "float32"}, "leave dtype out"),
    ):
        with pytest.raises(ValueError, match=words):
            tm.denoise(image, out=out, **options)
    assert np.array_equal(source[...], X)


def test_out_is_not_the_store_behind_a_dask_array(tmp_path):
    store = zarr.create_array(tmp_path / "in", data=X)
    with pytest.raises(ValueError, match="out is the input"):
        tm.denoise(da.from_zarr(tmp_path / "in") + 1, out=store)


def test_a_view_of_a_map_travels_as_its_place(tmp_path):
    np.save(tmp_path / "x.npy", X)
    sent = pickle.dumps(portable(np.load(tmp_path / "x.npy", "r")[5:, ::-2].T))
    assert len(sent) < 1000 and np.array_equal(pickle.loads(sent)[2:9, :], X[5:, ::-2].T[2:9])


class Failing:
    """An array with attributes, whose disk is full after so many writes."""

    def __init__(self):
        self.values, self.attrs, self.writes, self.limit = np.zeros_like(X), {}, 0, 1
        self.shape, self.dtype = X.shape, X.dtype

    def __setitem__(self, box, values):
        if self.writes == self.limit:
            raise OSError("full")
        self.values[box], self.writes = values, self.writes + 1


@pytest.mark.parametrize(("offset", "writes"), [(0, 2), (1, 3)])
def test_out_is_marked_until_it_is_whole_and_goes_on_only_with_the_same_data(offset, writes):
    out = Failing()
    with smallest_pieces():
        with pytest.raises(OSError, match="full"):
            tm.denoise(da.from_array(X), out=out, **TOLD)
        assert UNFINISHED in out.attrs
        out.limit = None
        tm.denoise(da.from_array(X + offset), out=out, **TOLD)
    assert out.writes == writes and not out.attrs
    assert np.abs(out.values - tm.denoise(X + offset, **TOLD).astype(int)).max() <= 1


def test_masked_chunks_keep_their_holes():
    masked = np.ma.masked_greater(X, 170)
    result, expected = tm.denoise(da.from_array(masked, 40), **TOLD), tm.denoise(masked, **TOLD)
    assert np.array_equal(result.compute().mask, masked.mask)
    assert np.array_equal(result.compute().data, expected.data)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_xarray_gives_its_axes_and_keeps_its_labels(is_lazy):
    x = counts((20, 2, 24, 6))
    coords = {"y": np.arange(20) / 2, "x": np.arange(24) / 2, "z": -2.0 * np.arange(6)}
    array = xr.DataArray(x, coords, ("y", "well", "x", "z"), "scan", {"units": "photons"})
    mask = (array.isel(well=0, z=0, drop=True) > 95).T
    result = tm.denoise(array.chunk({"y": 7}) if is_lazy else array, mask=mask)
    assert (result.chunks is not None) == is_lazy
    options = {"axes": "YNXZ", "spacing": (1, 1, 4), "mask": mask.values.T[:, None, :, None]}
    expected = array.copy(data=tm.denoise(x, **options))
    xr.testing.assert_allclose(result, expected)
    assert (result.name, result.attrs) == ("scan", array.attrs)


@pytest.mark.slow
def test_no_library_is_loaded_before_it_is_needed():
    code = "import sys, numpy, torchmonte as tm; tm.denoise(numpy.ones((8, 8)), 0); tm.denoise_all"
    loaded = python("-c", f"{code}; print(*sys.modules)").split()
    assert "torchmonte.batch" in loaded
    assert not {"dask", "distributed", "zarr", "h5py", "xarray"} & set(loaded)


@pytest.mark.slow
@needs_signals
def test_a_cluster_that_loses_a_worker_gives_the_same_result(tmp_path):
    from distributed import LocalCluster, SchedulerPlugin

    class Killer(SchedulerPlugin):
        """It kills the worker that finishes the third piece."""

        def transition(self, key, start, finish, *_, worker=None, **__):
            if finish == "memory" and key[0].startswith("piece"):
                workers.append(worker)
                if len(workers) == 3:
                    os.kill(pids[worker], signal.SIGKILL)
                    killed.set()

    x, workers, killed = counts((300, 400)).astype("u2"), [], threading.Event()
    zarr.create_array(tmp_path / "in.zarr", data=x, chunks=(64, 64))
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        with cluster.get_client() as client:
            pids = client.run(os.getpid)
        cluster.scheduler.add_plugin(Killer())
        paths = tmp_path / "in.zarr", tmp_path / "out.zarr"
        more = "--method", "instant", "--memory", 1, "--scheduler", cluster.scheduler_address
        python("-m", "torchmonte", "denoise", *paths, *more)
    assert killed.is_set() and len(set(workers)) > 1 and len(workers) > 5
    result = zarr.open(tmp_path / "out.zarr", mode="r")[...]
    assert np.abs(result - tm.denoise(x, **QUICK).astype(int)).max() <= 1
