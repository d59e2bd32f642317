"""Which channels are denoised together."""

import numpy as np
import pytest
import tifffile
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy, picture
from torchmonte.cli.scene import landscape
from torchmonte.data.colour import are_colour, sample_colour


@pytest.mark.parametrize("count", [2, 3, 5])
def test_each_channel_is_as_if_alone(count):
    sigmas = torch.tensor([200.0, 8, 30, 4, 50][:count])
    x = 500 + sigmas * (20 * picture(size=(96, 96))[0, 0, ..., None] + torch.randn(96, 96, count))
    alone = tm.denoise(x[..., 1])
    assert_close(tm.denoise(x, channel_axis=-1)[..., 1], alone, atol=0.01, rtol=0)
    given = tm.denoise(x[..., 1], 8)
    for sigma in (sigmas.tolist(), sigmas.reshape(1, 1, -1), sigmas.reshape(1, -1, 1, 1)):
        assert_close(tm.denoise(x, sigma, channel_axis=-1)[..., 1], given, atol=0.01, rtol=0)


def test_the_layer_obeys_a_sigma_for_each_of_three_channels():
    layer, x = tm.LearnedMONTE.pretrained("fast"), noisy(2, 3)
    sigma = torch.tensor([[0.2, 0.01, 0.1], [0.1, 0.1, 0.1]])[..., None, None]
    result = layer(x, sigma)
    assert_close(result[:1, 1:2], layer(x[:1, 1:2], 0.01))
    assert_close(result[1:], layer(x[1:], 0.1))
    # Under a transform, as on a GPU, the sigmas cannot be looked at.
    assert_close(torch.vmap(layer)(x[:, None], sigma[:, None])[:, 0], result)


def stains():
    clean = picture(1, 3, (96, 96))
    return (255 * (clean + 0.05 * torch.randn_like(clean))).clamp(0, 255).byte()[0]


def one_by_one(x, sigma=None):
    return torch.stack([tm.denoise(channel, sigma) for channel in x])


def test_three_channels_are_colour_only_when_they_are():
    x, layer = stains(), tm.LearnedMONTE.pretrained("fast", learnable=False)
    photo = (255 * (landscape(96) + 0.05 * torch.randn(3, 96, 96))).clamp(0, 255).byte()[0]

    def as_colour(image):
        return (255 * layer(image[None] / 255, 13 / 255)[0]).round().byte()

    assert torch.equal(tm.denoise(x, 13), one_by_one(x, 13))
    assert torch.equal(tm.denoise(x, 13, rgb=True), as_colour(x))
    assert torch.equal(tm.denoise(photo, 13), as_colour(photo))
    assert torch.equal(tm.denoise(photo, 13, rgb=False), one_by_one(photo, 13))
    both = tm.denoise(torch.stack([x, photo]), 13)
    assert torch.equal(both, torch.stack([one_by_one(x, 13), as_colour(photo)]))
    assert torch.equal(tm.transforms.Denoise(sigma=13, rgb=False)(photo), one_by_one(photo, 13))


def test_patches_of_strong_colour_with_common_shading_are_colour():
    def blocks(channels, side):
        cells = torch.randn(1, channels, 384 // side, 384 // side)
        return cells.repeat_interleave(side, 2).repeat_interleave(side, 3)

    patches, levels = 0.15 * blocks(3, 12), torch.full((1, 1), 0.01)
    assert are_colour(sample_colour(patches + 0.1 * blocks(1, 6), None), levels, None) == [True]
    assert are_colour(sample_colour(patches + 0.1 * blocks(3, 6), None), levels, None) == [False]


@pytest.mark.parametrize("photometric", ["minisblack", "rgb"])
def test_a_file_says_whether_it_is_colour(photometric, tmp_path):
    x, path = stains(), tmp_path / "stains.tif"
    tifffile.imwrite(path, x.numpy(), photometric=photometric, planarconfig="separate")
    for rgb in (None, True, False):
        (result,) = tm.denoise_all(path, rgb=rgb, device="cpu")
        expected = tm.denoise(x, rgb=photometric == "rgb" if rgb is None else rgb)
        assert np.array_equal(result.image, expected.movedim(0, -1))


@pytest.mark.parametrize("rgb", [None, True])
def test_grey_stored_as_rgb_is_denoised_as_grey(rgb):
    grey = stains()[0]
    assert torch.equal(tm.denoise(grey.repeat(3, 1, 1), rgb=rgb)[1], tm.denoise(grey))


@pytest.mark.parametrize("compiled", [False, True])
def test_a_layer_can_be_told_whether_three_channels_are_colour(compiled):
    torch.compiler.reset()
    learned, coupled = tm.LearnedMONTE.pretrained("instant"), tm.MONTE(steps=2, coupled=True)
    x, uneven = noisy(1, 3), torch.tensor([0.02, 0.1, 0.14]).reshape(1, 3, 1, 1)

    def told(layer, sigma, rgb):
        call = torch.compile(layer, fullgraph=True, backend="eager") if compiled else layer
        return call(x, sigma, rgb=rgb)

    assert_close(told(learned, uneven, True), learned(x, uneven.square().mean().sqrt()))
    for layer in learned, coupled:
        assert_close(told(layer, 0.1, False), layer(x.transpose(0, 1), 0.1).transpose(0, 1))
