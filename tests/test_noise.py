import pytest
import torch
import torch.nn.functional as F
from common import kernels_run, noisy, picture

import torchmonte as tm


@pytest.mark.parametrize("sigma", [0.04, 0.1, 0.3])
@pytest.mark.parametrize(("channels", "size"), [(1, (200, 300)), (3, (96, 96)), (1, (20, 40, 40))])
def test_white_noise(sigma, channels, size):
    estimate = tm.estimate_sigma(noisy(2, channels, size, sigma=sigma))
    assert estimate.tolist() == pytest.approx([sigma] * 2, rel=0.05)


def test_correlated_noise_counts_in_full():
    clean = picture(1, 3, (256, 256))
    noise = torch.randn(1, 3, 260, 260)
    noise = F.avg_pool2d(F.avg_pool2d(noise, 3, 1), 3, 1)
    x = clean + 0.02 * noise / noise.std()
    assert tm.estimate_sigma(x).item() == pytest.approx(0.02, rel=0.25)


@pytest.mark.parametrize("flat", [0.0, 0.37, 1.0])
def test_flat_parts_do_not_pull_the_estimate_down(flat):
    x = noisy(size=(200, 200), sigma=0.05).clamp(0, 1)
    x[..., :131, :] = flat
    x[..., :35] = flat
    assert tm.estimate_sigma(x).item() == pytest.approx(0.05, rel=0.1)


def test_a_clipped_sky_does_not_either():
    clean = picture(size=(200, 200))
    clean[..., :130, :] = 1.05
    x = (clean + 0.05 * torch.randn_like(clean)).clamp(0, 1)
    assert tm.estimate_sigma(x).item() == pytest.approx(0.05, rel=0.1)


def test_noiseless_graphics_give_zero():
    x = torch.full((2, 3, 90, 90), 0.3)
    x[1, :, 20:61, 33:70] = 0.9
    assert tm.estimate_sigma(x).tolist() == [0, 0]


@pytest.mark.parametrize("size", [(1, 1), (1, 30), (5, 3), (40, 150), (300, 333), (20, 9, 10)])
def test_the_kernel_equals_torch(size):
    x = noisy(2, 3, size, dtype=torch.float64).clamp(0.1, 0.9)
    x[..., : size[-1] // 3] = 0.5
    with kernels_run("blocks"):
        fused = tm.estimate_sigma(x)
    torch.testing.assert_close(fused, tm.estimate_sigma(x, backend="torch"))


def test_the_estimate_follows_the_units_and_ignores_the_batch():
    x = noisy(3, 1, (64, 64))
    estimate = tm.estimate_sigma(x)
    torch.testing.assert_close(tm.estimate_sigma(4000 * x - 1000), 4000 * estimate)
    assert torch.equal(torch.cat([tm.estimate_sigma(one[None]) for one in x]), estimate)
