"""`denoise` on the arrays that people really have."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy, picture
from torchmonte.data.methods import NAMES

every_method = pytest.mark.parametrize("method", NAMES)


def levels(**kwargs):
    return (noisy(**kwargs)[0, 0].clamp(0, 1) * 255).round().byte().numpy()


@every_method
def test_dtypes_of_one_picture_agree(method):
    image = levels()
    expected = tm.denoise(image / 255, 25 / 255, method) * 255
    for data, scale in ((image, 1), (image.astype(">u2") * 257, 257), (image.astype("f4"), 1)):
        result = tm.denoise(data, 25 * scale, method)
        assert result.dtype == data.dtype
        np.testing.assert_allclose(result / scale, expected.clip(0, 255), atol=0.51)


@pytest.mark.parametrize("method", ["fast", "monte", "end", "tv"])
@pytest.mark.parametrize(
    ("dtype", "low", "span"),
    [("i2", -1000, 4000), ("f4", 0, 4095), ("u2", 400, 500), ("f8", 0, 1e-9), ("i8", 2**40, 999)],
)
def test_data_keeps_its_own_units(method, dtype, low, span):
    clean = picture(size=(48, 48), dtype=torch.float64)[0, 0].numpy() * span + low
    image = (clean + np.random.default_rng(0).normal(0, span / 12, clean.shape)).astype(dtype)
    for sigma in (span / 12, None):
        result = tm.denoise(image, sigma, method)
        assert result.dtype == image.dtype
        assert np.mean((result - clean) ** 2) < np.mean((image - clean) ** 2) / 3


@every_method
@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "f2", "f4", "f8", "?"])
def test_sigma_zero_returns_the_input_exactly(method, dtype):
    image = (np.random.default_rng(0).random((6, 7, 3)) * 200).astype(dtype)
    result = tm.denoise(image, 0, method)
    assert np.array_equal(result, image) and not np.shares_memory(result, image)


def test_layouts():
    x, layer = noisy(1, 3, (8, 9)), tm.MONTE(steps=2)
    expected = layer(x, 0.1)[0]
    assert_close(tm.denoise(x[0], 0.1, layer), expected)
    assert_close(tm.denoise(x, 0.1, layer)[0], expected)
    last = x[0].permute(1, 2, 0).numpy()
    assert_close(tm.denoise(last, 0.1, layer), expected.permute(1, 2, 0).numpy())
    assert_close(tm.denoise(x[0].numpy(), 0.1, layer, channel_axis=0), expected.numpy())
    volume = noisy(size=(6, 7, 8))
    assert_close(tm.denoise(volume[0, 0], 0.1, layer), layer(volume, 0.1)[0, 0])
    for shape in ((8, 8, 4), (3, 8, 8), (5, 6, 7, 8), (9,)):
        with pytest.raises(ValueError, match="channel_axis"):
            tm.denoise(np.zeros(shape), 0.1, layer)
    with pytest.raises(ValueError, match=r"unknown method 'nlm'.*monte"):
        tm.denoise(last, method="nlm")


def test_any_module_can_be_the_method():
    class Brighter(tm.MONTE):
        def forward(self, x, sigma=None):
            return super().forward(x, sigma) + 10 / 255

    image = levels() // 2
    difference = tm.denoise(image, 9, Brighter()) - tm.denoise(image, 9, "monte")
    assert (difference == 10).all()


@every_method
def test_a_constant_image_needs_no_sigma(method):
    image = np.full((20, 20), 0.3, np.float32)
    assert_close(tm.denoise(image, method=method), image, atol=1e-7, rtol=0)


@pytest.mark.parametrize("sigma", [0, 25, None])
def test_denoise_calls_the_layer_with_its_hooks(sigma, tmp_path):
    layer, image = tm.MONTE(), levels()
    layer.register_forward_hook(lambda _, args, output: torch.full_like(output, 7 / 255))
    assert (tm.denoise(image, sigma, layer) == 7).all()
    assert (tm.transforms.Denoise(layer, sigma)(torch.from_numpy(image)) == 7).all()
    np.save(tmp_path / "a.npy", image)
    (result,) = tm.denoise_all(tmp_path / "a.npy", sigma=sigma, method=layer)
    assert (result.image == 7).all() and (result.steps[0] > 0) == (sigma != 0)


def test_a_channels_last_batch_is_named():
    x = noisy(2, 3, (16, 20))
    last = x.movedim(1, -1)
    with pytest.warns(UserWarning, match=r"\(B, H, W, C\)") as caught:
        assert_close(tm.denoise(last, 0.1), tm.denoise(x, 0.1).movedim(1, -1))
    assert len(caught) == 1
    for call in (tm.MONTE(steps=1), tm.estimate_sigma, tm.transforms.Denoise("monte")):
        with pytest.warns(UserWarning, match=r"\(B, H, W, C\)"):
            call(last)
