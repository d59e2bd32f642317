"""Test images, their noise, and the quality of a denoiser on them."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchmonte import files
from torchmonte.evaluation import psnr

Method = Callable[[Tensor, float], Tensor]

SIGMA = 25 / 255


def load(path: Path, channels: int) -> Tensor:
    """An 8-bit image as a (1, channels, H, W) tensor in [0, 1]."""
    with Image.open(path) as image:
        pixels = np.atleast_3d(np.array(image.convert("L" if channels == 1 else "RGB")))
    return torch.from_numpy(pixels).permute(2, 0, 1).contiguous()[None] / 255


def load_folder(folder: Path, channels: int) -> list[Tensor]:
    images = [load(path, channels) for path in files.find_images(folder)]
    if not images:
        raise SystemExit(f"no images in {folder}")
    return images


def add_noise(clean: Tensor, sigma: float, seed: int = 0) -> Tensor:
    """Gaussian noise, not clipped."""
    return clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))


@torch.no_grad()
def score(result: Tensor, clean: Tensor) -> float:
    """The PSNR of a result clipped to [0, 1]; for a batch, the mean."""
    return psnr(result.clamp(0, 1), clean).mean().item()


@torch.no_grad()
def mean_psnr(method: Method, images: Iterable[Tensor], sigma: float) -> float:
    scores = [score(method(add_noise(x, sigma, k), sigma), x) for k, x in enumerate(images)]
    return float(np.mean(scores))


def timing_image(size: int = 512) -> Tensor:
    """scikit-image's 512×512 cameraman, repeated to `size`, with noise of `SIGMA`."""
    from skimage.data import camera

    clean = torch.from_numpy(camera())[None, None] / 255
    return add_noise(clean.repeat(1, 1, size // 512, size // 512), SIGMA)


def yardstick(x: Tensor) -> np.ndarray:
    """scikit-image's total variation, at its best weight for `SIGMA`."""
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(x[0, 0].numpy(), weight=0.07)
