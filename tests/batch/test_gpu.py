"""Folders and datasets on a GPU, which is simulated."""

import threading
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import torchmonte as tm
from tests.support.folders import noisy_levels
from tests.support.gpu import GPU, on_a_gpu
from tests.support.images import noisy, picture
from torchmonte.batch import run
from torchmonte.batch.lanes import Lanes
from torchmonte.core import memory
from torchmonte.core.transfer import to_device
from torchmonte.data.stages import denoise_batch


def test_two_lanes_work_side_by_side_in_the_same_two_threads_for_a_whole_job(monkeypatch):
    job = partial(tm.denoise_all, TensorDataset(noisy(70, size=(8, 8))), sigma=0.1, device="cpu")
    expected = [result.image for result in job()]
    both, streams, used = threading.Barrier(2, timeout=60), {}, []

    def in_step(*arguments, **options):
        both.wait()
        used.append(streams[threading.current_thread()])
        return denoise_batch(*arguments, **options)

    def set_stream(stream):
        streams[threading.current_thread()] = stream

    monkeypatch.setattr(torch.cuda, "set_stream", set_stream)
    monkeypatch.setattr(Lanes, "on", lambda _: Lanes("ab"))
    monkeypatch.setattr(run, "denoise_batch", in_step)
    assert_close([result.image for result in job()], expected)
    assert sorted(used) == list("aaabbb") and len(streams) == 2
    assert not any(thread.is_alive() for thread in streams)


def test_linear_algebra_is_loaded_before_any_lane_starts():
    calls = mock.Mock()
    with (
        mock.patch.multiple(torch.cuda, Stream=calls.Stream, synchronize=calls.synchronize),
        mock.patch.object(torch.linalg, "cholesky_ex", calls.cholesky_ex),
        mock.patch.object(torch, "eye"),
    ):
        assert Lanes.on(torch.device("cuda", 0)).count == 2
    assert [call[0] for call in calls.mock_calls] == ["cholesky_ex", "synchronize", *2 * ["Stream"]]


@pytest.mark.parametrize("dtype", ["u1", ">u2", "f2"])
@pytest.mark.parametrize(("images_that_fit", "batches"), [(100, [40]), (16, [16, 16, 8])])
def test_batches_fill_the_free_memory_and_travel_in_the_files_own_type(
    dtype, images_that_fit, batches, tmp_path
):
    for k in range(40):
        np.save(tmp_path / f"{k:02}.npy", noisy_levels(16, 24, 3, seed=k).astype(dtype))
    options = {"sigma": 20, "method": "instant"}
    free = (images_that_fit + 0.5) * 16 * 24 * memory.BYTES_A_PIXEL / memory._USABLE_SHARE
    with on_a_gpu(free, triton=False) as tally:
        results = list(tm.denoise_all(tmp_path, device=GPU, **options))
    sent = [upload for upload in tally.uploads if upload.shape[1:] == (3, 16, 24)]
    assert [upload.shape[0] for upload in sent] == batches
    assert {upload.dtype.itemsize for upload in sent} == {np.dtype(dtype).itemsize}
    for result, expected in zip(results, tm.denoise_all(tmp_path, **options), strict=True):
        assert (result.image.dtype, result.steps) == (expected.image.dtype, expected.steps)
        np.testing.assert_allclose(result.image, expected.image.astype(float), atol=1)


def test_the_report_of_a_batch_is_the_cpus_and_costs_the_waits_of_one_image():
    x, waits = tm.noise.PoissonGaussian(0.02)(picture(5, 3, (64, 64))), []
    with on_a_gpu(triton=False) as tally:
        for some in x[:1], x[:1], x:
            tally.reset()
            results = list(tm.denoise_all(TensorDataset(some), device=GPU))
            waits.append(tally.waits.total())
    assert waits[2] == waits[1] <= 6
    for result, expected in zip(results, tm.denoise_all(TensorDataset(x)), strict=True):
        assert result.noise == expected.noise and "photon" in result.noise[0]
        assert result.sigma == pytest.approx(expected.sigma, rel=1e-3)


def test_an_upload_to_cuda_is_pinned_and_does_not_block(monkeypatch):
    pinned, cuda = mock.Mock(), torch.device("cuda", 0)
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda _: pinned)
    assert to_device(torch.ones(3), cuda) is pinned.to.return_value
    pinned.to.assert_called_once_with(cuda, non_blocking=True)
