"""The one rule for axes, and the one for units."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from torchmonte.data.layouts import read_axes
from torchmonte.data.units import in_units_of
from torchmonte.files import npy


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize(
    ("shape", "leading", "batch"),
    [
        ((8, 32, 40), "depth", (1, 1, 8, 32, 40)),
        ((8, 32, 40), "channels", (1, 8, 32, 40)),
        ((8, 32, 40), "pages", (8, 1, 32, 40)),
        ((2, 5, 8, 32, 40), "batch", (10, 8, 32, 40)),
        ((2, 8, 32, 40), "channels", (1, 2, 8, 32, 40)),
        ((2, 8, 32, 40, 2), "pages", (16, 2, 32, 40)),
        ((32, 40, 4), "channels", (1, 4, 32, 40)),
        *[((32, 40, 3), leading, (1, 3, 32, 40)) for leading in ("depth", "channels", "pages")],
        *[((32, 40), leading, (1, 1, 32, 40)) for leading in ("depth", "channels", "batch")],
    ],
)
def test_each_reading_is_a_named_case_of_one_rule(kind, shape, leading, batch):
    image = kind(np.random.default_rng(0).random(shape))
    axes = read_axes(image, leading)
    assert axes.to_batch(image).shape == batch
    assert_close(axes.from_batch(axes.to_batch(image)), image)


@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 4), (5, 6, 5), (2, 3, 5, 6, 1)])
def test_npy_files_are_read_as_pages_are(shape):
    array = np.random.default_rng(0).random(shape)
    assert_close(npy.picture_of(array).colour, read_axes(array, "pages").to_batch(array))


@pytest.mark.parametrize(
    ("white", "scale", "twin_white", "twin_scale"),
    [
        (1, 255, 255, 255),  # floats that hold 8-bit levels
        (1, 1, 255, 255),
        (255, 255, 1, 255),
        (65535, 65535, 255, 255),
        (1, 4095, 65535, 4095),
        (1, 1, 1, 255),
        (1, 3000, 1, 3000),
    ],
)
def test_a_twin_comes_in_the_images_units(white, scale, twin_white, twin_scale):
    clean = torch.rand(20, 20)
    image = scale * (clean + 0.3 * torch.randn_like(clean))
    assert_close(in_units_of(image, white, twin_scale * clean, twin_white), scale * clean)


def test_a_faint_twin_is_not_mistaken_for_other_units():
    clean = 0.001 * torch.rand(20, 20)
    assert_close(in_units_of(clean + 0.2 * torch.randn_like(clean), 1, clean, 1), clean)


def test_a_batch_of_spectra_is_no_volume():
    places = torch.linspace(0, 1, 512)
    clean = torch.exp(-(((places - torch.rand(8, 1, 1)) / 0.03) ** 2))
    x = clean + 0.1 * torch.randn_like(clean)
    result = tm.denoise(x)
    assert torch.allclose(result[2], tm.denoise(x[2]), atol=1e-4)
    assert (result - clean).std() < 0.07
