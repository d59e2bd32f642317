"""The gradient of all the learned steps of a 2D image, from the iterates that `learned_run` kept.

A thread takes one image back through every step, so that its features and their gradient stay in
the cache. The work of a step is that of `learned_step`, on padded copies with even sides.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..rules import Tensors
from ..schemes import Groups, heads_by_group
from . import pool
from .arrays import aligned_empty, to_arrays, to_tensors
from .jit import at, inline, kernel
from .learned_step import Gradients, Head, Inputs, add_row, head_gradients, head_of, pull_images
from .memory import copy


class _Group(NamedTuple):
    """Some channels that share their weights. The other fields start with an axis of steps."""

    first: int
    iterates: NDArray  #: (steps − 1, N, channels, H, W)
    dilations: NDArray
    transposed: NDArray
    bias: NDArray
    head: Head


@inline
def _padded(planes: NDArray, border: int) -> NDArray:
    """(1, C, 1, H, W) with even sides and a replicated border, from (C, H, W)."""
    channels, height, width = planes.shape
    rows, pitch = height + height % 2 + 2 * border, width + width % 2 + 2 * border
    out = np.empty((1, channels, 1, rows, pitch), planes.dtype)
    for c in range(channels):
        for y in range(rows):
            source = at(planes, (c * height + min(max(y - border, 0), height - 1)) * width)
            row = at(out, (c * rows + y) * pitch)
            copy(at(row, border), source, width)
            for x in range(border):
                row[x] = source[0]
            for x in range(border + width, pitch):
                row[x] = source[width - 1]
    return out


@inline
def _fold(planes: NDArray, padded: NDArray, border: int) -> None:
    """Add the transpose of `_padded` to `planes`."""
    (channels, height, width), (rows, pitch) = planes.shape, padded.shape[3:]
    for c in range(channels):
        for y in range(rows):
            target = at(planes, (c * height + min(max(y - border, 0), height - 1)) * width)
            row = at(padded, (c * rows + y) * pitch)
            add_row(target, at(row, border), width)
            for x in range(border):
                target[0] += row[x]
            for x in range(border + width, pitch):
                target[width - 1] += row[x]


@inline
def _upstream(planes: NDArray) -> NDArray:
    """A gradient with even sides. The pixels that are added have none."""
    out = _padded(planes, 0)
    out[:, :, :, planes.shape[1] :] = 0
    out[:, :, :, :, planes.shape[2] :] = 0
    return out


@kernel
def _pull_steps(start: int, stop: int, grads: tuple, images: tuple, group: _Group) -> None:
    """The result's gradient gives way to that of `u0`. The first group clears the features'."""
    (to_image, to_features), (u0, limits, features) = grads, images
    first, iterates, dilations, transposed, bias, (matrix, to_matrix, to_bias) = group
    last = first + iterates.shape[2]
    for n in range(start, stop):
        noisy, own = _padded(u0[n, first:last], 0), _padded(limits[n, first:last], 0)
        to_u, to_noisy = to_image[n, first:last], np.zeros_like(noisy)
        if first == 0:
            to_features[n].fill(0)
        for step in range(len(dilations) - 1, -1, -1):
            d = dilations[step]
            padded = _padded(iterates[step - 1, n] if step else u0[n, first:last], d)
            down, to_padded = d * padded.shape[4], np.zeros_like(padded)
            offsets = -down - d, -down, -down + d, -d, 0, d, down - d, down, down + d
            pull_images(
                (0, 1),
                Gradients(to_padded, to_noisy, to_features[n : n + 1]),
                Head(matrix[step], to_matrix[step, n:], to_bias[step, n:]),
                Inputs(padded, noisy, own, features[n:], transposed[step], bias[step], offsets),
                _upstream(to_u),
            )
            to_u.fill(0)
            _fold(to_u, to_padded, d)
        _fold(to_u, to_noisy, 0)


def backward(
    inputs: Tensors, kept: Tensors, grad: Tensor, groups: Groups
) -> tuple[Tensor | None, ...]:
    """The gradients of the inputs, given that of the result."""
    images = to_arrays(*inputs[:3])
    to_weights: list[Tensor] = []
    grads = grad.numpy(force=True).copy(), aligned_empty(images[2].shape, images[2])
    for (channels, dilations), heads, iterates in zip(
        groups, heads_by_group(inputs[3:], groups), to_arrays(*kept[1:]), strict=True
    ):
        matrices, bias = to_arrays(*map(torch.stack, zip(*heads, strict=True)))
        head, transposed = head_of(matrices, len(grad)), matrices.swapaxes(1, 2).copy()
        group = _Group(channels.start, iterates, np.array(dilations), transposed, bias, head)
        pool.run(_pull_steps, len(grad), images[2].size, grads, images, group)
        for pair in zip(*head_gradients(head, matrices.shape[2]), strict=True):
            to_weights += pair
    to_u0, to_features = to_tensors(*grads)
    return to_u0, None, to_features, *to_weights
