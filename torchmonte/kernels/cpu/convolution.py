"""The learned network's convolutions, each with what follows it, on (N, H, W, C) features.

This packs their weights and launches them. `winograd` and `mixing` have the arithmetic.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Convolution
from . import mixing, pool, winograd
from .arrays import aligned_empty, to_arrays
from .jit import at, kernel
from .matrix import ROWS
from .vector import LANES

_PACKED = WeakIdKeyDictionary()
# A weight's gradient is summed in parts of this size.
_PIXELS_A_PART, _MOST_PARTS = 2048, 32


@kernel
def _unshuffle(start: int, stop: int, out: NDArray, x: NDArray) -> None:
    """From (N, C, 2H, 2W) planes to (N, H, W, 4C) features."""
    _, height, width, features = out.shape
    for unit in range(start, stop):
        image, y = divmod(unit, height)
        for pair in range(features // 2):
            source = at(
                x, ((image * x.shape[1] + pair // 2) * 2 * height + 2 * y + pair % 2) * 2 * width
            )
            for k in range(width):
                target = at(out, (unit * width + k) * features + 2 * pair)
                target[0], target[1] = source[2 * k], source[2 * k + 1]


def _unshuffled(x: Tensor) -> Tensor:
    (planes,), (count, channels, height, width) = to_arrays(x), x.shape
    out = np.empty((count, height // 2, width // 2, 4 * channels), planes.dtype)
    pool.run(_unshuffle, count * height // 2, out.size, out, planes)
    return torch.from_numpy(out)


@cache
def _weight_transform(dtype: torch.dtype) -> Tensor:
    along = np.array([[1, 0, 0], [0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0, 0, 1]])
    return torch.from_numpy(np.kron(along, along)).to(dtype)


def _pack(kind: Convolution, weight: Tensor, bias: Tensor, like: Tensor) -> tuple[NDArray, ...]:
    """The weights as (terms, inputs, outputs), and the bias, with outputs in whole vectors."""
    spare = 0, -len(weight) % LANES
    matrices = F.pad(weight.detach().to(like).permute(2, 3, 1, 0), spare).flatten(0, 1)
    if kind in (Convolution.STEM, Convolution.RESIDUAL):
        terms = _weight_transform(like.dtype) @ matrices.flatten(1)
        matrices = terms.view(16, *matrices.shape[1:])
    else:
        matrices = matrices.flatten(0, 1)[None]
    return to_arrays(matrices, F.pad(bias.detach().to(like), spare))


def _packed(kind: Convolution, weight: Tensor, bias: Tensor, like: Tensor) -> tuple[NDArray, ...]:
    """`_pack`, remembered. Values are compared: a change through `.data` leaves no other trace."""
    key = kind, *((a.dtype, a.tobytes()) for a in to_arrays(weight.to(like), bias.to(like)))
    known = _PACKED.get(weight)
    if known is None or known[0] != key:
        known = _PACKED[weight] = key, _pack(kind, weight, bias, like)
    packed: tuple[NDArray, ...] = known[1]
    return packed


def _run_across(slices: Sequence[Tensor | None], weight: Tensor, bias: Tensor) -> Tensor:
    own = slices[1]
    assert own is not None
    rows = to_arrays(*((own[:0] if x is None else x).flatten(0, 2) for x in slices))
    out, layer = (
        aligned_empty(rows[1].shape, rows[1]),
        _packed(Convolution.ACROSS, weight, bias, own),
    )
    pool.run(mixing.across, -(-len(out) // ROWS), out.size, out, rows, layer)
    return torch.from_numpy(out).view(own.shape)


def _run_three_by_three(
    x: Tensor, layer: tuple[NDArray, ...], outputs: int, ending: int, onto: Tensor | None = None
) -> Tensor:
    """An ending that adds does so to `x`, unless `onto` is given."""
    (features,), (count, height, width, _) = to_arrays(x), x.shape
    out = aligned_empty((count, height, width, outputs), features)
    finished = *layer, ending, features if onto is None else to_arrays(onto)[0]
    pool.run(winograd.three_by_three, count * -(-height // 2), out.size, out, features, finished)
    return torch.from_numpy(out)


def _run_between_levels(
    x: Tensor, layer: tuple[NDArray, ...], outputs: int, onto: Tensor | None, in_place: bool
) -> Tensor:
    """Halve `x`, unless there is a finer level to add it `onto`."""
    (features,), (count, height, width, _), halves = to_arrays(x), x.shape, onto is None
    finer = features if onto is None else to_arrays(onto)[0]
    shape = (count, height // 2, width // 2, outputs) if halves else finer.shape
    out = finer if in_place and not halves else aligned_empty(shape, features)
    rows = count * (height >> halves)
    pool.run(mixing.between_levels, rows, out.size, out, features, (*layer, halves, finer))
    return torch.from_numpy(out)


def run(kind: Convolution, x: Any, weight: Tensor, bias: Tensor, onto: Tensor | None) -> Tensor:
    """`weight` is laid out as torch has it. `DOUBLE` adds to `onto`, in place.

    For `ACROSS`, `x` is three slices, of which the outer ones may be None.
    """
    if kind is Convolution.ACROSS:
        return _run_across(x, weight, bias)
    layer = _packed(kind, weight, bias, x)
    if kind is Convolution.STEM:
        return _run_three_by_three(_unshuffled(x), layer, len(weight), winograd.MAGNITUDE)
    if kind is Convolution.RESIDUAL:
        return _run_three_by_three(x, layer, len(weight), winograd.RECTIFIED)
    return _run_between_levels(x, layer, len(weight), onto, in_place=True)


def forward(inputs: Tensors, kind: Convolution) -> Tensors:
    """`run`, which changes no input, and what the gradient needs. The finer level comes last."""
    x, weight, bias, *finer = inputs
    if kind is Convolution.STEM:
        planes, layer = _unshuffled(x), _packed(kind, weight, bias, x)
        signed = _run_three_by_three(planes, layer, len(weight), winograd.AS_IT_IS)
        return signed.abs(), signed, planes
    if kind is Convolution.DOUBLE:
        layer = _packed(kind, weight, bias, x)
        out = _run_between_levels(x, layer, len(weight), finer[0], in_place=False)
    else:
        out = run(kind, x, weight, bias, None)
    return out, out.detach()


def _parts(pixels: int) -> int:
    """They depend on the shape alone, so that the threads do not change how the sums round."""
    return min(_MOST_PARTS, -(-pixels // _PIXELS_A_PART))


def _backward_between_levels(inputs: Tensors, grad: Tensor, halves: bool) -> Tensors:
    (x, upstream), (_, weight, _, *finer) = to_arrays(inputs[0], grad), inputs
    outputs, depth = len(weight), weight[0].numel()
    (turned,) = to_arrays(F.pad(weight.movedim(1, 3).flatten(1), (0, -depth % LANES)))
    parts = _parts(grad.shape[:3].numel() * (4 if halves else 1))
    sums = aligned_empty((parts, turned.shape[1] + 1, outputs + -outputs % LANES), x)
    to_x = aligned_empty(x.shape, x)
    pool.run(mixing.pull_between, parts, x.size, sums, (to_x, x, upstream), (turned, halves))
    total = torch.from_numpy(sums).sum(0)[:, :outputs]
    of_weight = total[:depth].unflatten(0, (*weight.shape[2:], -1)).permute(3, 2, 0, 1)
    return torch.from_numpy(to_x), of_weight.contiguous(), total[-1], *[grad] * len(finer)


def _backward_three_by_three(
    inputs: Tensors, kept: Tensors, grad: Tensor, is_residual: bool
) -> tuple[Tensor | None, ...]:
    x, weight, bias = inputs
    arrays = to_arrays(x if is_residual else kept[1], kept[0], grad)
    (count, height, width, channels), outputs = arrays[0].shape, len(weight)
    parts = _parts(count * height * width)
    pitch, padded = channels + -channels % LANES, outputs + -outputs % LANES
    gated, sums = (
        aligned_empty(shape, arrays[0])
        for shape in (tuple(grad.shape), (parts, 16 * pitch + 1, padded))
    )
    pool.run(winograd.pull_back, parts, gated.size, sums, gated, arrays, is_residual)
    total, of_x = torch.from_numpy(sums).sum(0)[:, :outputs], None
    terms = total[:-1].unflatten(0, (16, pitch))[:, :channels].flatten(1)
    of_weight = (_weight_transform(x.dtype).T @ terms).view(3, 3, channels, outputs)
    if x.requires_grad:
        turned = weight.transpose(0, 1).flip(2, 3)
        layer = _pack(Convolution.RESIDUAL, turned, bias.new_zeros(channels), x)
        ending = winograd.ADDED if is_residual else winograd.AS_IT_IS
        of_x = _run_three_by_three(torch.from_numpy(gated), layer, channels, ending, grad)
        of_x = of_x if is_residual else F.pixel_shuffle(of_x.movedim(3, 1), 2)
    return of_x, of_weight.permute(3, 2, 0, 1).contiguous(), total[-1]


def backward(
    inputs: Tensors, kept: Tensors, grad: Tensor, kind: Convolution
) -> tuple[Tensor | None, ...]:
    """The gradients of the inputs, given that of the result."""
    if kind in (Convolution.STEM, Convolution.RESIDUAL):
        return _backward_three_by_three(inputs, kept, grad, kind is Convolution.RESIDUAL)
    return _backward_between_levels(inputs, grad, kind is Convolution.HALVE)


def _as_for_run(inputs: Tensors, kind: Convolution) -> tuple:
    return (kind, *inputs, None)[:5]


KERNEL = Kernel(run, Rule(forward, backward), as_for_run=_as_for_run)
