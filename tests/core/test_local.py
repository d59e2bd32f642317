"""What is done in pieces to spare memory gives what it gives whole, and tells how far it is."""

import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy
from torchmonte.core import holes, local, progress


@pytest.mark.parametrize("shape", [(1, 1, 61, 47), (2, 3, 30, 41), (1, 1, 5, 33, 20)])
def test_holes_are_filled_alike_in_bands(shape, monkeypatch):
    x, mask = torch.rand(shape), torch.rand(shape) > 0.3
    mask[..., 4:29, 2:19] = False
    whole = holes.fill(x, mask)
    monkeypatch.setattr(holes, "_PIXELS_AT_ONCE", 200)
    assert torch.equal(holes.fill(x, mask), whole)


@pytest.mark.filterwarnings("ignore::torchmonte.ResultWarning")
@pytest.mark.parametrize(
    "options", [{"despike": True}, *({"noise": n} for n in ("poisson", "speckle", "rician"))]
)
def test_spikes_and_noise_models_are_alike_in_pieces(options, monkeypatch):
    x = noisy(size=(90, 150)).abs()
    x = x.where(torch.rand_like(x) > 0.02, 1.5)
    whole = tm.denoise(x, method="instant", **options)
    monkeypatch.setattr(local, "_CPU_PIXELS", 4000)
    monkeypatch.setattr(local, "_LEAST_SIDE", 32)
    assert_close(tm.denoise(x, method="instant", **options), whole)


@pytest.mark.parametrize(("size", "method"), [((1400, 700), "instant"), ((6, 96, 96), "volume")])
def test_progress_comes_in_even_steps_that_add_up(size, method):
    shares, x = [], noisy(size=size)
    with progress.watched(shares.append):
        tm.denoise(x, 0.1, method)
    assert sum(shares) == pytest.approx(1) and max(shares) < 0.34


def test_a_log_gets_the_time_that_is_left(monkeypatch, capsys):
    clock = iter([0, 1, 10])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with progress.shown("a.zarr", also_in_logs=True) as advance:
        advance(0.1), advance(0.15)
    assert capsys.readouterr().err == "a.zarr: 25%, 00:10 so far, 00:30 left\n"
