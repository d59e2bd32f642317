"""A noise law gives σ for any window."""

import pickle
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy, picture
from torchmonte.core import memory
from torchmonte.core.pieces import Piece
from torchmonte.noise import blocks, maps
from torchmonte.noise.estimator import fit_noise


def test_a_large_map_is_drawn_in_pieces(monkeypatch):
    x = tm.noise.PoissonGaussian(0.02)(picture(2, 1, (5, 40, 40)))
    whole = tm.estimate_noise(x, backend="torch")
    for slices in (2, 7):
        monkeypatch.setattr(memory, "MOST_PIXELS", slices * 40 * 40)
        assert_close(tm.estimate_noise(x, backend="torch"), whole)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("size", [(90, 120), (9, 60, 70)])
@pytest.mark.parametrize("model", [None, "PoissonGaussian", "Speckle", "Gaussian"])
def test_a_pickled_law_gives_any_window_of_the_map(model, size, backend):
    x = tm.noise.PoissonGaussian(0.02)(picture(3, 2, size))
    for axis in range(2, x.ndim):  # the noise also varies along every axis
        ramp = torch.linspace(0, 0.15, x.shape[axis]).reshape(-1, *[1] * (x.ndim - 1 - axis))
        x += ramp * torch.randn_like(x)
    if model is None:
        law, whole = fit_noise(x, None, backend).law(), tm.estimate_noise(x, backend=backend)
    else:
        model = getattr(tm.noise, model)()
        law, whole = model._law_for(x, None, backend), model.sigma_for(x, None, backend)
    stored = pickle.dumps(law)
    assert len(stored) < 5000
    read = (slice(2, 5), slice(17, 50), slice(31, size[-1]))[-len(size) :]
    piece = Piece(tuple(x.shape), [0, 2], read, read)
    window = pickle.loads(stored).sigma(piece.crop(x), None, backend, piece)
    inner = ..., slice(maps.REACH, -maps.REACH), slice(maps.REACH, None)
    assert_close(window.expand_as(piece.crop(x))[inner], piece.crop(whole.expand_as(x))[inner])


@pytest.mark.parametrize("holes", [False, True])
def test_a_large_image_gives_the_same_blocks_without_the_pixels_between_them(holes):
    x = noisy(size=(1001, 1203))
    valid, seen = torch.rand_like(x) > 0.05 if holes else None, []

    def spy(planes, *arguments):
        seen.append(planes.numel())
        return describe(planes, *arguments)

    describe = blocks.describe
    with mock.patch.object(blocks, "describe", spy):
        sampled = blocks.measure(x, valid, "torch")
    with mock.patch.object(blocks, "_without_gaps", lambda planes, stride: (planes, stride)):
        assert_close(sampled, blocks.measure(x, valid, "torch"))
    assert max(seen) < 1.2 * blocks.MOST_BLOCKS * 16**2
