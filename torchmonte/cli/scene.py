"""A generated test picture, so that the demo needs neither a file nor a network."""

import torch
import torch.nn.functional as F
from torch import Tensor


def _colour(*rgb: float) -> Tensor:
    return torch.tensor(rgb)[:, None, None]


def _waves(generator: torch.Generator, size: int, cells: int) -> Tensor:
    """A smooth random field with about `cells` bumps a side."""
    coarse = torch.randn(1, 1, cells, cells, generator=generator)
    return F.interpolate(coarse, size, mode="bicubic")[0, 0]


def landscape(size: int = 384) -> Tensor:
    """A lighthouse before hills, as (1, 3, size, size): ramps, edges, lines and texture."""
    generator, fine = torch.Generator().manual_seed(4), 2 * size
    y, x = torch.meshgrid(torch.linspace(0, 1, fine), torch.linspace(0, 1, fine), indexing="ij")
    image = torch.lerp(_colour(0.2, 0.4, 0.75), _colour(0.97, 0.78, 0.55), (y / 0.6).clamp(max=1))
    image = torch.where((x - 0.24) ** 2 + (y - 0.3) ** 2 < 0.005, _colour(0.98, 0.93, 0.7), image)
    clouds = _waves(generator, fine, 5) + 0.3 * _waves(generator, fine, 20)
    image = torch.lerp(image, _colour(0.95, 0.93, 0.92), (0.4 * clouds).clamp(0, 0.7))
    for base, tint in ((0.5, (0.42, 0.45, 0.6)), (0.6, (0.22, 0.36, 0.38))):
        ridge = sum(0.25 / cells * _waves(generator, fine, cells)[0] for cells in (6, 24, 96))
        shade = 1 + 0.06 * _waves(generator, fine, 40)
        image = torch.where(y > base + ridge, _colour(*tint) * shade, image)
    ripples = torch.sin(38 / (y - 0.45).clamp_min(0.1) + 1.5 * _waves(generator, fine, 12))
    image = torch.where(y > 0.72, _colour(0.16, 0.38, 0.55) + 0.07 * ripples, image)
    rock = _colour(0.36, 0.28, 0.22) * (1 + 0.16 * _waves(generator, fine, 56))
    image = torch.where(y > 0.8 + 1.6 * (x - 0.72) ** 2, rock, image)
    across = (x - 0.7) / (0.03 + 0.06 * y)
    bands = torch.where(torch.sin(38 * y) > 0, _colour(0.8, 0.15, 0.12), _colour(0.95, 0.93, 0.9))
    tower = (across.abs() < 1) & (y > 0.28) & (y < 0.83)
    image = torch.where(tower, bands * (0.85 - 0.15 * across), image)
    lamp = (across.abs() < 0.8) & (y > 0.2) & (y <= 0.28)
    image = torch.where(lamp, _colour(0.98, 0.85, 0.35), image)
    roof = (y < 0.205) & (y > 0.15 + (x - 0.7).abs())
    railing = (
        (across.abs() < 1.5) & (y > 0.25) & (y < 0.29) & ((torch.sin(520 * x) > 0.5) | (y > 0.28))
    )
    image = torch.where(roof | railing, _colour(0.12, 0.12, 0.15), image)
    return F.avg_pool2d(image[None], 2).clamp(0, 1)
