"""Image quality."""

import torch
from torch import Tensor
from torch.nn.functional import conv2d

_WINDOW_RADIUS, _WINDOW_SIGMA = 5, 1.5


def psnr(a: Tensor, b: Tensor, peak: float = 1.0) -> Tensor:
    """The peak signal-to-noise ratio of each image of a batch, in dB."""
    error = (a.double() - b.double()).square().flatten(1).mean(1)
    return 10 * torch.log10(peak**2 / error)


def ssim(a: Tensor, b: Tensor) -> Tensor:
    """Structural similarity (Wang et al., 2004) of (B, C, H, W) images in [0, 1], as (B,).

    The window is the paper's 11×11 Gaussian, cut down for images smaller than that.
    """
    kernels = []
    for size in a.shape[2:]:
        radius = min(_WINDOW_RADIUS, (size - 1) // 2)
        offsets = torch.arange(-radius, radius + 1, dtype=a.dtype, device=a.device)
        kernels.append((-0.5 * (offsets / _WINDOW_SIGMA) ** 2).softmax(0))

    def local_mean(images: Tensor) -> Tensor:
        planes = conv2d(images.flatten(0, 1)[:, None], kernels[0].view(1, 1, -1, 1))
        return conv2d(planes, kernels[1].view(1, 1, 1, -1)).view(len(images), -1)

    mean_a, mean_b = local_mean(a), local_mean(b)
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    luminance = (2 * product + 0.01**2) / (squares + 0.01**2)
    covariance, variances = local_mean(a * b) - product, local_mean(a * a + b * b) - squares
    return (luminance * (2 * covariance + 0.03**2) / (variances + 0.03**2)).mean(1)
