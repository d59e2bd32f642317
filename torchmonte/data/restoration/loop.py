"""The loop that `fill` and `psf` share, and the solver of their data steps."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ...core import stencil

Linear = Callable[[Tensor], Tensor]
#: (an image, a noise level) → the image denoised
Prior = Callable[[Tensor, Tensor], Tensor]
#: (its own last result, the image to stay near, a noise level) → an image that suits the data
DataStep = Callable[[Tensor, Tensor, Tensor], Tensor]

_MIRRORS = (), (-3, -2, -1), (-2,), (-3, -1)


def alternate(
    start: Tensor, data_step: DataStep, prior: Prior, levels: Iterable[Tensor], memory: float
) -> Tensor:
    """Agree with the data, then denoise, at ever lower noise levels.

    A share `memory` of what a round removes is offered to the next one again. With 0 that is
    half-quadratic splitting, as in Zhang et al., "Plug-and-Play Image Restoration with Deep
    Denoiser Prior", and with 1 it is ADMM. Rounds see mirror images by turns, so that a learned
    model's own errors do not add up.
    """
    fitted, denoised, removed = start, start, torch.zeros_like(start)
    for count, level in enumerate(levels):
        fitted = data_step(fitted, denoised - removed, level)
        mirror = [axis for axis in _MIRRORS[count % len(_MIRRORS)] if axis in stencil.axes(start)]
        noisy = fitted + removed
        denoised = prior(noisy.flip(mirror), level.flip(mirror)).flip(mirror)
        removed = memory * (noisy - denoised)
    return denoised


def falling(first: Tensor, last: Tensor | float, count: int) -> Iterable[Tensor]:
    return (first * (last / first) ** (k / (count - 1)) for k in range(count))


def conjugate_gradients(
    matrix: Linear, rhs: Tensor, count: int, preconditioner: Linear = lambda r: r
) -> Tensor:
    """`count` iterations from 0 for each channel, with no test that would wait for a GPU."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(stencil.axes(a), keepdim=True)

    def ratio(a: Tensor, b: Tensor) -> Tensor:
        return (a / b.where(is_open, 1)).where(is_open, 0)

    x, residual = torch.zeros_like(rhs), rhs
    direction = preconditioner(residual)
    size = dot(residual, direction)
    solved = (size * torch.finfo(rhs.dtype).eps ** 2).clamp_min(1e-24)
    for _ in range(count):
        is_open, image = size > solved, matrix(direction)
        length = ratio(size, dot(direction, image))
        x, residual = x.addcmul(length, direction), residual.addcmul(-length, image)
        better = preconditioner(residual)
        before, size = size, dot(residual, better)
        direction = better.addcmul(ratio(size, before), direction)
    return x
