"""Holes, spikes and faint counts, through `denoise`."""

import numpy as np
import pytest
import torch

import torchmonte as tm
from tests.support.images import mse, noisy, picture, scattered
from tests.support.kernels import kernels_run
from torchmonte.cli.scene import landscape


def terrain():
    clean = 300 + 60 * picture(size=(96, 96))[0, 0].numpy()
    x = clean + np.random.default_rng(0).normal(0, 2, clean.shape).astype("f4")
    hole = ~scattered(x, 0.02).numpy()
    hole[:30, :20] = True
    return clean, x, hole


@pytest.mark.parametrize("method", ["fast", "monte", "end"])
@pytest.mark.parametrize(
    "value", [np.nan, np.inf, np.finfo("f4").min, np.finfo("f4").max, "masked"]
)
def test_holes_need_no_asking(method, value):
    clean, x, hole = terrain()
    if value == "masked":
        holed = np.ma.masked_equal(np.where(hole, np.float32(-9999), x), -9999)
    else:
        holed = np.where(hole, np.float32(value), x)
    result = tm.denoise(holed, method=method)
    assert type(result) is type(holed) and np.array_equal(
        np.ma.getmask(result), np.ma.getmask(holed)
    )
    assert np.asarray(result)[hole].tobytes() == np.asarray(holed)[hole].tobytes()
    assert np.array_equal(result[~hole], tm.denoise(x, method=method, mask=~hole)[~hole])
    with_holes, whole = (
        np.mean((y - clean)[~hole] ** 2) for y in (result, tm.denoise(x, method=method))
    )
    assert with_holes < 1.15 * whole


def test_the_default_keeps_its_kernel_under_a_mask():
    _, x, hole = terrain()
    with kernels_run("learned run", "walls", "convolution"):
        tm.denoise(x, 2, mask=~hole)


def test_masks_in_the_images_own_layout():
    x = (255 * noisy(1, 3)[0].clamp(0, 1)).byte().movedim(0, -1).numpy()
    valid = scattered(x[..., 0], 0.2).numpy()
    expected = tm.denoise(x, 25, mask=valid)
    assert np.array_equal(expected[~valid], x[~valid]) and not np.array_equal(expected, x)
    for mask in (valid[..., None], np.dstack([valid] * 3), 255 * valid.astype("u1")):
        assert np.array_equal(tm.denoise(x, 25, mask=mask), expected)
    assert np.array_equal(
        tm.transforms.Denoise(sigma=25, mask=valid)(torch.from_numpy(x).movedim(-1, 0)),
        np.moveaxis(expected, -1, 0),
    )


def test_holes_of_wide_integers_are_exact():
    x = np.random.default_rng(0).integers(100, size=(9, 9))
    x[4, 4] = 2**62 + 1
    assert tm.denoise(x, 20, mask=x < 100)[4, 4] == 2**62 + 1


def test_nothing_valid_is_said():
    with pytest.warns(UserWarning, match="no pixel is valid"):
        assert np.isnan(tm.denoise(np.full((20, 20), np.nan))).all()


def test_a_module_that_takes_no_mask_gets_the_holes_filled():
    class Blur(torch.nn.Module):
        def forward(self, x, sigma):
            assert sigma.shape == (1, 1, 1, 1)
            return torch.nn.functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False)

    clean, x, hole = terrain()
    result = tm.denoise(np.where(hole, np.nan, x), method=Blur())
    assert np.isnan(result[hole]).all() and np.abs(result - clean)[~hole].max() < 20


@pytest.mark.parametrize("kind", ["hot", "salt and pepper"])
@pytest.mark.parametrize("sigma", [None, 0.06])
def test_despike_replaces_spikes_and_only_when_asked(kind, sigma):
    clean = landscape(160).mean(1, keepdim=True)
    x, draw = clean + 0.06 * torch.randn_like(clean), torch.rand_like(clean)
    spiked = torch.where(
        draw < 0.01, x + 0.5 + draw * 300 if kind == "hot" else (draw < 0.005).float(), x
    )
    without = mse(tm.denoise(x, sigma), clean)
    assert mse(tm.denoise(spiked, sigma, despike=True), clean) < 1.15 * without
    assert mse(tm.denoise(spiked, sigma), clean) > 2 * without


def test_despike_alone_leaves_the_other_pixels():
    x = noisy(size=(96, 96), sigma=0.03)
    x[..., 40, 50] = 5
    changed = tm.denoise(x, 0, despike=True) != x
    assert changed[..., 40, 50] and changed.sum() < 0.003 * x.numel()


def test_despike_keeps_thin_lines_and_holes():
    x = 0.02 * torch.randn(48, 48) + torch.eye(48)
    x[5, 30], x[30, 5] = torch.nan, 9
    result = tm.denoise(x, despike=True)
    assert (
        result.diagonal()[1:-1].min() > 0.8 and result[5, 30].isnan() and result[30, 5].abs() < 0.1
    )


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
def test_sparse_counts_get_a_warning_and_a_way_to_floats(kind, recwarn):
    counts = kind(
        np.random.default_rng(0).poisson(0.1 + 0.3 * picture(size=(96, 96))[0, 0]).astype("u1")
    )
    result = tm.denoise(counts, dtype="float32")
    assert str(result.dtype).endswith("float32") and not recwarn
    assert float(result.sum()) == pytest.approx(float(counts.sum()), rel=0.05)
    tm.denoise(counts * 100)
    assert not recwarn
    with pytest.warns(UserWarning, match="dtype='float32'"):
        tm.denoise(counts)


def test_integers_cannot_hold_nan():
    with pytest.raises(ValueError, match="float dtype"):
        tm.denoise(np.array([[0, np.nan], [1, 2]]), 0.1, dtype="uint8")


def test_a_sigma_below_one_level_is_questioned():
    with pytest.warns(UserWarning, match=r"did you mean 25\.5"):
        tm.denoise(np.arange(100, dtype="u1").reshape(10, 10), 0.1)
