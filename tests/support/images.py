"""Images and noise that many tests share."""

import torch
import torch.nn.functional as F
from scipy import ndimage

from torchmonte.cli.scene import landscape


def picture(batch=1, channels=1, size=(32, 32), dtype=torch.float32):
    """Smooth shading and sharp edges, within [0.15, 0.85]."""
    mode = "bilinear" if len(size) == 2 else "trilinear"
    coarse = torch.rand(2, batch, channels, *[4] * len(size), dtype=dtype)
    shading, shapes = (F.interpolate(field, size, mode=mode) for field in coarse)
    return 0.15 + 0.3 * shading + 0.4 * (shapes > 0.5)


def noisy(*args, sigma=0.1, **kwargs):
    clean = picture(*args, **kwargs)
    return clean + sigma * torch.randn_like(clean)


def mse(a, b):
    return (a - b).square().mean().item()


def error(estimate, truth, where=...):
    """The median relative error."""
    return (estimate / truth).log().abs()[where].median().item()


def blurred_noise(shape, width):
    noise = ndimage.gaussian_filter(torch.randn(shape).numpy(), (0, 0, width, width))
    return torch.from_numpy(noise / noise.std())


def head():
    """Tissue in air, and where the tissue is."""
    y, x = torch.meshgrid(*[torch.linspace(-1.3, 1.3, 192)] * 2, indexing="ij")
    inside = (x**2 + y**2 < 1)[None, None]
    return inside * (200 + 800 * picture(size=(192, 192))), inside


def scene():
    return 100 + 500 * landscape(192).mean(1, keepdim=True) ** 2


def scattered(x, share):
    return torch.rand(x.shape, generator=torch.Generator().manual_seed(1)) > share
