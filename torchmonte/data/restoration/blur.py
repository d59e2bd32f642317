"""Deconvolution with a known kernel."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core import stencil
from .evidence import BlurEvidence, dips_shown
from .loop import Prior, alternate, conjugate_gradients, falling

# Set on photographs of BSDS500's training split, and on simulated stars and cells.
_ROUNDS, _ITERATIONS, _MEMORY, _STIFFNESS = 12, 6, 0.7, 1.3
# The first noise level is this share of the picture's range, but at most this many σ. It is at
# least that multiple of the noise that the kernel would reduce to σ, which counts for a wide one.
_OF_RANGE, _MOST_SIGMAS, _OF_UNBLURRED = 0.28, 128.0, 1.6
# Light comes in from beyond the border. It is followed for a quarter of the side, or this far.
_LEAST_MARGIN = 16
# σ is at least this share of the range, and at least that share of its own root mean square.
_LEAST_NOISE, _QUIETEST = 5e-4, 0.1
# The weights of the Wiener filters that put the kernel to the test.
_WIENER, _LEAST_POWER = 20.0, 1e-4
#: With `despike`, a pixel that is this many σ from its denoised value is left out.
SPIKE = 5.0


class PaddedGrid(NamedTuple):
    """The picture and a margin that was not seen. A convolution wraps around only in that."""

    margins: list[int]  #: as `pad` takes them
    transfer: Tensor
    sizes: list[int]

    @classmethod
    def of(cls, shape: torch.Size, kernel: Tensor) -> "PaddedGrid":
        sizes: list[int] = []
        margins, padding, axes = [], [], stencil.axes(kernel)
        for axis in axes:
            side, width = shape[axis], kernel.shape[axis]
            size = side + min(width - 1, max(2 * _LEAST_MARGIN, side // 2))
            size = side if width == 1 else _quick_size(size)
            sizes.insert(0, size)
            margins += [(size - side) // 2, (size - side + 1) // 2]
            padding += [0, size - width]
        centred = F.pad(kernel, padding).roll([-(kernel.shape[a] // 2) for a in axes], axes)
        return cls(margins, torch.fft.rfftn(centred, sizes), sizes)

    def filtered(self, x: Tensor, transfer: Tensor) -> Tensor:
        result: Tensor = torch.fft.irfftn(torch.fft.rfftn(x, self.sizes) * transfer, self.sizes)
        return result

    def extended(self, x: Tensor) -> Tensor:
        return F.pad(x, self.margins, "replicate")

    def cropped(self, x: Tensor) -> Tensor:
        return F.pad(x, [-margin for margin in self.margins])


def _quick_size(size: int) -> int:
    """The next with no prime factor above 5."""
    while math.gcd(size, 30 ** size.bit_length()) != size:
        size += 1
    return size


class Blurred(NamedTuple):
    """Data of a range of about 1. Each tensor has its shape, or one value for each channel."""

    data: Tensor
    valid: Tensor
    sigma: Tensor
    start: Tensor  #: denoised, and without holes
    span: Tensor
    floor: Tensor  #: no true value is lower


def deblur(seen: Blurred, kernel: Tensor, prior: Prior) -> tuple[Tensor, BlurEvidence]:
    """The sharp picture, for a kernel that sums to 1.

    The data step minimises `|(kernel * x − data)/σ|² + stiffness·|(x − near)/level|²`. The levels
    are multiples of σ, pixel by pixel, so that dark and quiet parts keep their faint detail.
    """
    grid = PaddedGrid.of(seen.data.shape, kernel)
    forth, back = grid.transfer, grid.transfer.conj_physical()
    power = (forth * back).real
    noise = seen.sigma.maximum(_LEAST_NOISE * seen.span)
    typical = stencil.rms(noise)
    noise = noise.maximum(_QUIETEST * typical).expand_as(seen.data)
    data, sigma = grid.extended(seen.data), grid.extended(noise)
    relative = sigma / typical
    weight = F.pad(seen.valid.to(data.dtype), grid.margins) / relative.square()

    def data_step(x: Tensor, near: Tensor, level: Tensor) -> Tensor:
        stiffness = _STIFFNESS * (typical / level).square()
        inverse = 1 / (power + stencil.mean(_STIFFNESS * (sigma / level).square()))

        def matrix(v: Tensor) -> Tensor:
            return grid.filtered(weight * grid.filtered(v, forth), back) + stiffness * v

        def preconditioner(v: Tensor) -> Tensor:
            return relative * grid.filtered(relative * v, inverse)

        misfit = weight * (data - grid.filtered(x, forth))
        slope = grid.filtered(misfit, back) + stiffness * (near - x)
        return x + conjugate_gradients(matrix, slope, _ITERATIONS, preconditioner)

    def bounded(x: Tensor, level: Tensor) -> Tensor:
        return prior(x, level).maximum(seen.floor)

    least = _OF_UNBLURRED * kernel.square().sum(stencil.axes(kernel), keepdim=True).rsqrt()
    first = (_OF_RANGE * seen.span / typical).maximum(least).clamp(2, _MOST_SIGMAS)
    levels = (factor * sigma for factor in falling(first, 1, _ROUNDS))
    sharp = alternate(grid.extended(seen.start), data_step, bounded, levels, _MEMORY)
    again = grid.filtered(sharp, forth)
    with torch.no_grad():
        inverse = 1 / (power + _WIENER * (typical / seen.span).square() + _LEAST_POWER)
        whole = data.where(weight > 0, again)
        phases = back, forth, stencil.root(power)
        rivals = [grid.cropped(grid.filtered(whole, phase * inverse)) for phase in phases]
        dips = dips_shown(grid.cropped(whole), typical, power, grid.sizes)
    sharp, again = grid.cropped(sharp), grid.cropped(again)
    evidence = BlurEvidence.of(seen.data, seen.valid, noise, sharp, again, rivals, dips)
    return _with_all_light(sharp, again, seen), evidence


def _with_all_light(sharp: Tensor, again: Tensor, seen: Blurred) -> Tensor:
    """Weights that follow the noisy data lose some light, and the floor adds some."""
    darkest = sharp.amin(stencil.axes(sharp), keepdim=True)
    has, wants = (stencil.mean(t - darkest, seen.valid) for t in (again, seen.data))
    return darkest + (sharp - darkest) * (wants / has.where(has > 0, 1)).clamp(0.5, 2)
