"""Estimating the noise level from the flattest blocks of an image.

Blocks are taken to the cosine domain. There, the coefficients of stationary noise are nearly
independent, so blocks can be *chosen* as flat by some coefficients and *measured* by others without
bias. Shapes never depend on the data, so the estimate compiles and never stalls a GPU.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..core import stencil
from ..core.checks import check_images, full_precision, warn_if_channels_last
from ..kernels import registry

Block = tuple[int, int, int]  # rows, columns, stride

BLOCK = 8
#: More blocks than this, to an image, add time but little accuracy.
MOST_BLOCKS = 2500
#: The shares of the blocks that are measured: for noise of any spectrum, for white noise, and to
#: tell the first from texture.
SHARES = 0.1, 0.2, 0.35
TEXTURE_PENALTY = 2.5
FEWEST_BLOCKS = 12
#: Noise is white while its variance over all scales is below this multiple of that at the finest,
#: and the estimate moves over to all scales as the multiple grows by `BLEND`.
WHITE_BELOW, BLEND = 2.0, 3.0
#: Cameras smooth the flat parts themselves, and leave about this much more noise in the rest. That
#: guess stops at a share of the image's range, so it cannot do a clean picture much harm.
CAMERA_GAIN, CAMERA_LIMIT = 3.0, 0.02


def _sample(x: Tensor) -> tuple[Tensor, Block]:
    """Some slices of `x`, as (B, C, D, H, W), and evenly spread blocks, which may overlap."""
    x = x if x.ndim == 5 else x[:, :, None]
    channels, depth, height, width = x.shape[1:]
    wanted = max(MOST_BLOCKS // channels, MOST_BLOCKS // 4)
    x = x[:, :, :: math.ceil(depth / max(16, wanted * BLOCK**2 // (height * width)))]
    stride = max(BLOCK // 2, math.ceil(math.sqrt(x.shape[2] * height * width / wanted)))
    stride += stride % BLOCK == 0  # blocks on JPEG's own grid would see none of its seams
    return x, (min(BLOCK, height), min(BLOCK, width), stride)


def _cosines(n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The unit basis, a function to a row, and their frequencies from 0 to below `BLOCK`."""
    k = torch.arange(n, dtype=like.dtype, device=like.device)
    basis = torch.cos(math.pi / n * k[:, None] * (k + 0.5))
    # A ramp of shading would leak into every odd cosine; this keeps it to the first.
    ramp = k - k.mean()
    basis = basis - (k > 1)[:, None] * stencil.ratio(basis @ ramp, ramp @ ramp)[:, None] * ramp
    return basis / basis.square().sum(1, keepdim=True).sqrt(), k * (BLOCK / n)


def _usable(lowest: Tensor, highest: Tensor, between: Tensor) -> Tensor:
    """Which of the (B, C, blocks) blocks show the noise."""
    noisy = between > 0.25  # the others are constant, or plateaus that meet at an edge
    clipped = (lowest == lowest.amin(2, keepdim=True)) | (highest == highest.amax(2, keepdim=True))
    whole = noisy & ~clipped
    # Clipped noise reads low, but is better than nothing; a few stray blocks are worse.
    usable = torch.where(whole.sum(2, keepdim=True) >= 2 * FEWEST_BLOCKS, whole, noisy)
    return usable & (noisy.sum(2, keepdim=True) > 0.02 * noisy.shape[2])


def _in_flattest(energy: Tensor, score: Tensor, usable: Tensor) -> Tensor:
    """Mean energies over the usable blocks of lowest score: from (..., blocks) to (..., shares)."""
    score = torch.where(usable, score.detach(), math.inf)
    counts = torch.cat([share * usable.sum(-1, keepdim=True) for share in SHARES], -1)
    counts = counts.long().clamp_min(FEWEST_BLOCKS).clamp_max(score.shape[-1])
    limits = score.sort(-1).values.gather(-1, counts.expand(*score.shape[:-1], -1) - 1)
    chosen = (usable[..., None, :] & (score[..., None, :] <= limits[..., None])).to(energy.dtype)
    return (energy[..., None, :] * chosen).sum(-1) / chosen.sum(-1).clamp_min(1)


def _bands(rows: Tensor, columns: Tensor) -> Tensor:
    """Weights on the coefficients: three sets to measure by, then three that choose for them."""
    order = (rows[:, None] + columns).flatten()
    high = order >= (order.amax() / 2).floor() + 1
    # The three lowest coefficients hold the picture's shading; the next seven stand in for them.
    broad = (order >= 2) * (1 + 3 / 7 * (order < 4))
    odd = order.round() % 2 == 1
    bands = torch.stack([high, broad * odd, broad * ~odd, ~high & (order > 0)]).to(order.dtype)
    bands = bands / bands.sum(1, keepdim=True).clamp_min(1)
    return torch.cat([bands, bands[1:3].flip(0)])


def _matrices(rows: int, columns: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """From a block's pixels to its coefficients, and from their squares to the bands."""
    (down, vertical), (across, horizontal) = _cosines(rows, like), _cosines(columns, like)
    basis = (down[:, None, :, None] * across[None, :, None, :]).flatten(0, 1).flatten(1)
    return basis, _bands(vertical, horizontal)


@cache
def _cpu_matrices(rows: int, columns: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    return _matrices(rows, columns, torch.empty(0, dtype=dtype, device="cpu"))


def _describe(x: Tensor, backend: str) -> Tensor:
    """(B, C, blocks, 9): a block's extremes, the share of pixels between them, and its bands."""
    x, (rows, columns, stride) = _sample(x)
    differentiable = x.requires_grad and torch.is_grad_enabled()
    if kernel := registry.find("blocks", backend, x, differentiable=differentiable):
        return kernel.run(x, (rows, columns, stride), *_cpu_matrices(rows, columns, x.dtype))
    blocks = x.unfold(3, rows, stride).unfold(4, columns, stride).flatten(2, 4).flatten(3)
    lowest, highest = blocks.amin(3, keepdim=True), blocks.amax(3, keepdim=True)
    between = torch.minimum(blocks - lowest, highest - blocks).sign().mean(3, keepdim=True)
    transform, weights = _matrices(rows, columns, x)
    power = ((blocks - blocks[..., :1]) @ transform.T).square()
    return torch.cat([lowest, highest, between, power @ weights.T], 3)


def _variance(x: Tensor, backend: str) -> Tensor:
    outline, energy, score = _describe(x, backend).transpose(2, 3).contiguous().chunk(3, 2)
    lowest, highest, between = outline.unbind(2)
    usable = _usable(lowest, highest, between)
    by_channel = _in_flattest(energy, score, usable[:, :, None])
    mean = by_channel.sum(1) / usable.any(2).sum(1).clamp_min(1)[:, None, None]
    white, (flattest, _, wider) = mean[:, 0, 1], mean[:, 1:].mean(1).unbind(1)
    # Noise is a floor, alike in the flattest blocks and the next; texture keeps on rising.
    certain = flattest * stencil.ratio(flattest, wider).clamp_max(1) ** TEXTURE_PENALTY
    span = highest.amax((1, 2)) - lowest.amin((1, 2))
    likely = torch.minimum(CAMERA_GAIN**2 * flattest, (CAMERA_LIMIT * span).square())
    correlated = (stencil.ratio(flattest, white + 1e-4 * flattest) - WHITE_BELOW) / BLEND
    camera = torch.stack([white, certain, likely]).amax(0)
    return torch.lerp(white, camera, correlated.clamp(0, 1))


def estimate_sigma(x: Tensor, *, backend: str = "auto") -> Tensor:
    """The standard deviation of each image's noise, in its own units: (B, C, ...) to (B,).

    White noise is read from the finest details, where the picture interferes least. Where coarser
    scales of the flattest parts hold several times as much, the noise is correlated, as a camera's
    is: all scales are summed, and a faint result is raised, up to 2% of the image's range, for
    what the camera's own filter hid. Constant and clipped parts are left out; an image of nothing
    else gives 0. The result is the root mean square over the channels.

    >>> round(estimate_sigma(0.1 * torch.randn(1, 1, 256, 256)).item(), 2)
    0.1
    """
    x = x if isinstance(x, Tensor) else torch.from_numpy(np.array(x, np.float64))
    x = x if x.is_floating_point() else x.float()
    check_images(x)
    warn_if_channels_last(x.shape)
    with full_precision(x) as precise:
        return stencil.root(_variance(precise, backend))
