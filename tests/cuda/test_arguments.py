"""Whatever takes a tensor takes one that is on the GPU, whichever device the rest is on."""

from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import torchmonte as tm
from tests.support.images import noisy, picture, scattered

EXTRAS = {
    "sigma": lambda x: 0.1 + 0.01 * x,
    "mask": lambda x: scattered(x, 0.02),
    "psf": lambda _: torch.hann_window(5, periodic=False).outer(torch.ones(3)),
    "guide": lambda x: x.round(),
}


def assert_alike(found, expected):
    assert_close(*(torch.as_tensor(x).cpu() for x in (found, expected)), atol=0.01, rtol=0)


@pytest.mark.parametrize("place", ["array", "cpu", "cuda"])
@pytest.mark.parametrize("name", EXTRAS)
def test_an_option_may_be_on_the_gpu(name, place):
    x, method = noisy(size=(64, 64))[0, 0], "tv" if name == "guide" else "auto"
    extra, image = EXTRAS[name](x), x.numpy() if place == "array" else x.to(place)
    found = tm.denoise(image, method=method, **{name: extra.cuda()})
    assert_alike(found, tm.denoise(x, method=method, **{name: extra}))


@pytest.mark.parametrize("shape", [(1, 3, (64, 64)), (1, 1, (12, 48, 48))])
def test_the_other_ways_in(shape, tmp_path):
    x = noisy(*shape)
    expected, sent = tm.denoise(x), x.cuda()
    assert_alike(tm.denoise(sent, out=np.zeros(x.shape, np.float32)), expected)
    tm.diagnose(sent).save(tmp_path / "sheet.png")
    assert (tmp_path / "sheet.png").stat().st_size
    assert_alike(tm.estimate_sigma(sent), tm.estimate_sigma(x))


def test_a_transform_and_a_dataset():
    x = noisy(2, 3, (64, 64))
    expected = tm.denoise(x)
    assert_alike(tm.transforms.Denoise()(x.cuda()), expected)
    for device in "cpu", "cuda":
        results = tm.denoise_all(TensorDataset(x.cuda()), device=device)
        assert_alike(torch.stack([result.image for result in results]), expected)


def test_a_layer_on_the_gpu_denoises_an_array_and_is_saved(tmp_path):
    layer, x = tm.LearnedMONTE.pretrained("fast").cuda(), noisy(size=(64, 64))[0, 0].numpy()
    tm.save(layer, path := tmp_path / "model.safetensors")
    assert_alike(tm.denoise(x, method=layer), tm.denoise(x, method=tm.load(path)))


@mock.patch("torchmonte.fitting.loop.SECONDS_BETWEEN_CHECKPOINTS", 0)
@pytest.mark.parametrize("given", [["clean"], ["noisy"], ["clean", "noisy"]])
@pytest.mark.parametrize("devices", [("cuda", "cpu"), ("cpu", "cuda")])
def test_a_fit_takes_data_on_the_gpu_and_resumes_on_another_device(given, devices, tmp_path):
    clean = picture(8, 1, (48, 48)).cuda()
    x = clean + 0.1 * torch.randn_like(clean)
    images = {name: {"clean": clean, "noisy": x}[name] for name in given}
    options = {"sigma": 0.1, "iterations": 30, "checkpoint": tmp_path / "fit", "progress": False}
    (first, second), turns = (tm.MONTE(steps=2, learnable=True) for _ in range(2)), []
    before = (second(x, 0.1) - clean).norm()

    def interrupt(iteration, _):
        if iteration == 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tm.fit(first, **images, **options, device=devices[0], callback=interrupt)
    tm.fit(second, **images, **options, device=devices[1], callback=lambda k, _: turns.append(k))
    assert 1 < turns[0] <= 21 and (second(x, 0.1) - clean).norm() < before
