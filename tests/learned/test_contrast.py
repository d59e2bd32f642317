"""Stars, steps and saturated colours: no good pixel is harmed."""

import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import mse, picture, scattered
from tests.support.kernels import kernels_run
from torchmonte.cli.scene import landscape
from torchmonte.learned import walls


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 5, 16), (2, 1, 19, 17), (1, 3, 2, 49)])
@pytest.mark.parametrize("mapped", [False, True])
def test_the_kernel_of_the_walls_equals_torch(shape, mapped):
    x = torch.randn(shape) * 20
    sigma = 0.5 + torch.rand(shape[0], 1, *(shape[2:] if mapped else (1, 1)))
    with kernels_run("walls"):
        fused = walls.slopes_and_limits(x, sigma, "auto")
    assert_close(fused, walls.slopes_and_limits(x, sigma, "torch"), rtol=0, atol=0)


@pytest.mark.parametrize("method", ["instant", "fast", "best", "monte"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("contrast", [1e2, 1e4, 1e9])
def test_a_bright_point_stays_and_its_neighbours_are_as_without_it(method, channels, contrast):
    clean = landscape(96)[:, :channels]
    x, near = clean + 0.05 * torch.randn_like(clean), torch.zeros(96, 96, dtype=torch.bool)
    near[30:60, 30:60], near[45, 45], bright = True, False, x.clone()
    bright[..., 45, 45] = 0.05 * contrast
    result, without = tm.denoise(bright, method=method), tm.denoise(x, method=method)
    if method != "monte":  # whose one unconstrained step spreads the point
        assert mse(result[..., near], clean[..., near]) < 1.05 * mse(
            without[..., near], clean[..., near]
        )
        assert_close(result[..., 45, 45], bright[..., 45, 45], rtol=0.01, atol=0)
    assert mse(result[..., 80:, :], clean[..., 80:, :]) < 1.3 * mse(
        without[..., 80:, :], clean[..., 80:, :]
    )


@pytest.mark.parametrize("method", ["instant", "fast", "best"])
def test_walls_cost_nothing_in_a_picture_with_faint_noise(method, monkeypatch):
    clean = landscape(128)[:, :1]
    x = clean + 1 / 255 * torch.randn_like(clean)
    with_walls = mse(tm.denoise(x, 1 / 255, method), clean)
    monkeypatch.setattr(walls, "WALL", 1e9)
    monkeypatch.setattr(walls, "STEEP", 1e9)
    assert with_walls < mse(tm.denoise(x, 1 / 255, method), clean)


@pytest.mark.parametrize("height", [1e2, 1e5, 1e9])
def test_both_sides_of_a_huge_step_are_denoised(height):
    clean = height * (torch.arange(64) > 30).expand(1, 1, 64, 64).to(torch.float64)
    assert mse(tm.denoise(clean + torch.randn_like(clean), 1), clean) < 0.03


@pytest.mark.parametrize("slope", [10, 20, 40, 80, 1e4])
def test_steep_slopes_are_not_made_worse(slope):
    y, x = torch.meshgrid(*[torch.arange(96.0)] * 2, indexing="ij")
    clean = 12 * slope * torch.sin(x / 12) * torch.cos(y / 17 + x / 40)
    assert mse(tm.denoise(clean + torch.randn_like(clean), 1), clean) < 1.1


def test_many_hot_pixels_leave_the_others_clean():
    clean = 500 + 200 * picture(size=(128, 128))
    x, cold = clean + 10 * torch.randn_like(clean), scattered(clean, 0.02)
    hot = x + ~cold * (500 + 20000 * torch.rand_like(x))
    assert mse(tm.denoise(hot)[cold], clean[cold]) < 1.3 * mse(tm.denoise(x)[cold], clean[cold])


@pytest.mark.parametrize("method", ["instant", "fast", "best"])
def test_each_colour_channel_stays_in_its_range(method):
    board = ((torch.arange(64)[:, None] // 12 + torch.arange(64) // 12) % 2).float()
    clean = torch.stack([board, board.roll(5, 0), 0.5 * board.roll(7, 1)])
    x = (
        (clean + 0.1 * torch.randn_like(clean))
        .clamp_min(0)
        .minimum(torch.tensor([1, 1, 0.5])[:, None, None])
    )
    result = tm.denoise(x, 0.1, method, rgb=True)
    assert result.min() == 0 and result[:2].max() <= 1 and result[2].max() <= 0.5


def test_a_saturated_ramp_stays_a_ramp():
    ramp = torch.linspace(0, 255, 40).expand(40, 40)
    x = torch.stack([255 - ramp, ramp, 0 * ramp]).round().byte()
    steps = tm.denoise(x, 30, rgb=True)[1, 20, 6:-6].float().diff()
    assert steps.min() >= 3 and steps.max() <= 10
