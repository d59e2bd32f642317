"""Estimating the noise level from the flattest blocks of an image.

Blocks are taken to the cosine domain. There, the coefficients of stationary noise are nearly
independent, so blocks can be *chosen* as flat by some coefficients and *measured* by others without
bias. Everything is plain torch with fixed shapes: it compiles, and never stalls a GPU.
"""

import math

import numpy as np
import torch
from torch import Tensor

from . import stencil
from .state import check_images, full_precision

BLOCK = 8
#: More blocks than this, to an image, add time but little accuracy.
MOST_BLOCKS = 2500
#: The shares of the blocks that are measured for white noise, and for noise of any spectrum.
WHITE_SHARE, BROAD_SHARE = 0.2, 0.1
FEWEST_BLOCKS = 12
#: Noise is white while its variance over all scales is below this multiple of that at the finest,
#: and the estimate moves over to all scales as the multiple grows by `BLEND`.
WHITE_BELOW, BLEND = 2.0, 3.0


def _blocks(x: Tensor) -> Tensor:
    """(B, C, blocks, height, width), evenly spread. In a small image they overlap."""
    x = x if x.ndim == 5 else x[:, :, None]
    depth, height, width = x.shape[2:]
    slices = max(16, MOST_BLOCKS * BLOCK**2 // (height * width))
    x = x[:, :, :: math.ceil(depth / slices)]
    stride = max(BLOCK // 2, math.ceil(math.sqrt(x.shape[2] * height * width / MOST_BLOCKS)))
    stride += stride % BLOCK == 0  # blocks on JPEG's own grid would see none of its seams
    for axis, size in ((3, height), (4, width)):
        x = x.unfold(axis, min(BLOCK, size), stride)
    return x.flatten(2, 4)


def _cosines(n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The unit basis, a function to a row, and their frequencies from 0 to below `BLOCK`."""
    k = torch.arange(n, dtype=like.dtype, device=like.device)
    basis = torch.cos(math.pi / n * k[:, None] * (k + 0.5))
    # A ramp of shading would leak into every odd cosine; this keeps it to the first.
    ramp = k - k.mean()
    basis = basis - (k > 1)[:, None] * stencil.ratio(basis @ ramp, ramp @ ramp)[:, None] * ramp
    return basis / basis.square().sum(1, keepdim=True).sqrt(), k * (BLOCK / n)


def _usable(blocks: Tensor) -> Tensor:
    """Which of the (B, C, blocks, pixels) blocks show the noise."""
    lowest, highest = blocks.amin(3, keepdim=True), blocks.amax(3, keepdim=True)
    between = torch.minimum(blocks - lowest, highest - blocks).sign().mean(3)
    noisy = between > 0.25  # the others are constant, or plateaus that meet at an edge
    clipped = (lowest == lowest.amin(2, keepdim=True)) | (highest == highest.amax(2, keepdim=True))
    whole = noisy & ~clipped[..., 0]
    # Clipped noise reads low, but is better than nothing; a few stray blocks are worse.
    usable = torch.where(whole.sum(2, keepdim=True) >= 2 * FEWEST_BLOCKS, whole, noisy)
    return usable & (noisy.sum(2, keepdim=True) > 0.02 * blocks.shape[2])


def _in_flattest(energy: Tensor, score: Tensor, usable: Tensor, share: Tensor) -> Tensor:
    """The mean of `energy` over the usable blocks, along the last axis, of lowest `score`."""
    score = torch.where(usable, score.detach(), math.inf)
    count = (
        (share * usable.sum(-1, keepdim=True))
        .long()
        .clamp(FEWEST_BLOCKS)
        .clamp_max(score.shape[-1])
    )
    limit = score.sort(-1).values.gather(-1, count.expand(*score.shape[:-1], 1) - 1)
    chosen = (usable & (score <= limit)).to(energy.dtype)
    return (energy * chosen).sum(-1) / chosen.sum(-1).clamp_min(1)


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


def _variances(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each image's noise variance if the noise is white, and whatever its spectrum."""
    blocks = _blocks(x)
    (down, rows), (across, columns) = (_cosines(size, x) for size in blocks.shape[3:])
    blocks = blocks.flatten(3)
    usable = _usable(blocks.detach())
    basis = (down[:, None, :, None] * across[None, :, None, :]).flatten(0, 1).flatten(1)
    power = ((blocks - blocks[..., :1]) @ basis.T).square()
    energy, score = (power @ _bands(rows, columns).T).transpose(2, 3).chunk(2, 2)
    share = torch.cat([x.new_full((1, 1), WHITE_SHARE), x.new_full((2, 1), BROAD_SHARE)])
    by_channel = _in_flattest(energy, score, usable[:, :, None], share)
    mean = by_channel.sum(1) / usable.any(2).sum(1, keepdim=True).clamp_min(1)
    return mean[:, 0], mean[:, 1:].mean(1)


def estimate_sigma(x: Tensor) -> Tensor:
    """The standard deviation of each image's noise, in its own units: (B, C, ...) to (B,).

    White noise is read from the finest details, where the picture interferes least. Where coarser
    scales of the flattest parts hold several times as much, the noise is correlated, as a camera's
    is, and all scales are summed. Constant and clipped parts are left out; an image of nothing
    else gives 0. The result is the root mean square over the channels.

    >>> round(estimate_sigma(0.1 * torch.randn(1, 1, 256, 256)).item(), 2)
    0.1
    """
    x = x if isinstance(x, Tensor) else torch.from_numpy(np.array(x, np.float64))
    x = x if x.is_floating_point() else x.float()
    check_images(x)
    with full_precision(x) as precise:
        white, broad = _variances(precise)
        correlated = (stencil.ratio(broad, white + 1e-4 * broad) - WHITE_BELOW) / BLEND
        return stencil.root(torch.lerp(white, broad, correlated.clamp(0, 1)))
