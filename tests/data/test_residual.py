"""Stars that pass for noise are kept, and skewed or correlated noise still goes."""

import warnings

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmonte as tm


def crowded_field(count=10_000, width=0.5, sky=500, size=128):
    rng = np.random.default_rng(0)
    stars = np.zeros((size, size))
    light = np.minimum(20 * (1 + rng.pareto(1.2, count)), 6000)
    np.add.at(stars, tuple(rng.integers(0, size, (2, count))), light)
    clean = sky + ndimage.gaussian_filter(stars, width)
    return (clean + rng.normal(0, 4, clean.shape)).astype(np.float32)


def hill():
    return 1 + 3 * np.outer(np.hanning(128), np.hanning(128))


def quietly(x, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", tm.ResultWarning)
        return tm.denoise(x, *arguments, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
@pytest.mark.parametrize(
    ("count", "width", "sky"), [(10_000, 0.5, 500), (10_000, 0.8, 500), (2500, 0.5, -20)]
)
def test_a_crowded_field_is_kept_with_a_warning(count, width, sky, dtype):
    x = crowded_field(count, width, sky).astype(dtype)
    given = x.copy()
    with pytest.warns(tm.ResultWarning, match="stars.*give sigma"):
        result = tm.denoise(x)
    assert np.array_equal(result, given) and np.array_equal(x, given)


def test_the_advice_works_and_a_layer_is_not_judged():
    x = crowded_field(300)
    result = quietly(x, 4)
    assert 2 < (x - result).std() < 5
    field = torch.from_numpy(crowded_field())[None, None]
    assert (tm.LearnedMONTE.pretrained("fast")(field) - field).std() > 20


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: 100 + rng.poisson(0.05 * hill()),
        lambda rng: 100 + rng.gamma(rng.poisson(0.2 * hill()), 30),
        lambda rng: 100 + ndimage.uniform_filter1d(1.0 * rng.poisson(0.05 * hill()), 2),
        lambda rng: hill() * rng.gamma(1, 1, (128, 128)),
        lambda rng: hill() * ndimage.gaussian_filter(rng.gamma(1, 1, (128, 128)), 0.6),
        lambda rng: hill() + ndimage.gaussian_filter(rng.normal(size=(128, 128)), 0.8),
    ],
    ids=["photons", "multiplied photons", "scanned photons", "speckle", "resampled", "grain"],
)
def test_noise_that_is_skewed_or_correlated_is_removed(make):
    x = make(np.random.default_rng(0)).astype(np.float32)
    assert np.diff(quietly(x)).std() < 0.3 * np.diff(x).std()


def test_only_the_crowded_image_or_channel_is_kept_and_gradients_pass():
    plain = torch.from_numpy(100 * hill()).float() + 10 * torch.randn(128, 128)
    pair = torch.stack([torch.from_numpy(crowded_field()), plain]).requires_grad_()
    for batch in pair[:, None], pair[None]:
        with pytest.warns(tm.ResultWarning):
            result = tm.denoise(batch).reshape(pair.shape)
        assert torch.equal(result[0], pair[0]) and (result[1] - plain).std() > 8
        assert torch.equal(torch.autograd.grad(result[0].sum(), pair)[0][0], torch.ones(128, 128))


def test_holes_and_depth_do_not_hide_the_stars():
    x = crowded_field()
    x[:40] = np.nan
    for data in x, np.stack([np.roll(crowded_field(), 9 * k, 1) for k in range(6)]):
        with pytest.warns(tm.ResultWarning):
            assert np.array_equal(tm.denoise(data), data, equal_nan=True)


def test_a_file_gets_the_warning_as_a_note(tmp_path):
    np.save(tmp_path / "a.npy", crowded_field())
    (result,) = tm.denoise_all(tmp_path / "a.npy", tmp_path / "b.npy")
    assert "stars" in result.notes[0]
    assert np.array_equal(np.load(tmp_path / "b.npy"), crowded_field())
