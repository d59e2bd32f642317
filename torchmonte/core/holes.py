"""Pixels that hold no data. A mask is True where the image is valid, and None if all of it is."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.tracing import is_eager, is_readable
from . import memory, stencil
from .ranges import as_signed, as_unsigned
from .stored import Stored
from .transfer import to_device, to_host

# Software marks missing values with numbers near the largest float, as `nan_to_num` does for Inf.
FILL_SHARE = 0.01
_PIXELS_AT_ONCE = 2**19
_INTEGERS = {torch.float32: torch.int32, torch.float64: torch.int64}


def is_full(mask: Tensor) -> Tensor:
    """`mask.all()`. On the CPU, torch finds the least of bytes some twenty times sooner."""
    return mask.view(torch.uint8).amin() > 0 if is_readable(mask) and mask.numel() else mask.all()


def any_by_image(mask: Tensor) -> Tensor:
    """(B,), whether each image has a valid pixel; by bytes too."""
    rows = mask.flatten(1)
    return rows.view(torch.uint8).amax(1) > 0 if is_readable(mask) else rows.any(1)


def select(mask: Tensor, x: Tensor, other: Tensor | None = None, overwrite: bool = False) -> Tensor:
    """`torch.where(mask, x, other)`, or with 0. With `overwrite`, it may use the memory of `x`.

    On the CPU, `where` goes pixel by pixel. A product of the bits is as exact, and takes vectors.
    """
    given = (x,) if other is None else (x, other)
    is_plain = is_readable(mask, *given) and not any(own.requires_grad for own in given)
    if not (is_plain and given[-1].dtype == x.dtype):
        return torch.where(mask, x, 0 if other is None else other)
    if x.dtype not in _INTEGERS or x.numel() > 2 * _PIXELS_AT_ONCE:  # the factor takes memory
        other = x.new_zeros(()) if other is None else other
        return torch.where(mask, x, other, out=x if overwrite and x.is_contiguous() else None)
    bits = _INTEGERS[x.dtype]
    if other is None:
        return mask.expand_as(x).to(bits).mul_(x.view(bits)).view(x.dtype)
    is_apart = x.untyped_storage().data_ptr() != other.untyped_storage().data_ptr()
    room = x.view(bits) if overwrite and x.is_contiguous() and is_apart else None
    changed = torch.bitwise_xor(x.view(bits), other.view(bits), out=room)
    # torch would copy the mask as integers, and fresh pages cost more than the arithmetic.
    np.multiply(changed.numpy(), mask.numpy(), out=changed.numpy())
    return changed.bitwise_xor_(other.view(bits)).view(x.dtype)


def check_mask(mask: Any, x: Tensor) -> Tensor | None:
    """`mask` as booleans with the axes of `x`, and its full size along the spatial ones."""
    if mask is None:
        return None
    given = mask if isinstance(mask, Tensor) else torch.from_numpy(np.array(mask, order="C"))
    given = given.nan_to_num(0) if given.is_floating_point() else given  # NaN is a hole
    shape = tuple(given.shape)
    given = given[None, None] if shape == x.shape[2:] else given
    if not stencil.broadcasts(given, x):
        raise ValueError(
            f"mask of shape {shape} does not fit images of shape {tuple(x.shape)}; give one of "
            "their spatial shape, or one that broadcasts against them, True where they are valid"
        )
    given = to_device(given, x.device) if is_eager(given, x) else given.to(x.device)
    valid = given.bool().expand(*given.shape[:2], *x.shape[2:])
    return None if is_readable(valid) and is_full(valid) else valid


def with_unusable(mask: Tensor | None, x: Tensor, wait: bool = False) -> Tensor | None:
    """`mask`, with the NaN, infinite and fill values of `x` as further holes.

    Off the CPU it cannot tell that there are none, and give None, unless it may `wait` once.
    """
    largest = FILL_SHARE * torch.finfo(x.dtype).max
    if x.numel() == 0:
        return mask
    if wait or is_readable(x):
        full = mask is None or is_full(mask)
        values = x.detach()  # of which `aminmax` would copy any that are strided
        at_once = x.is_cpu and x.is_contiguous()
        ends = tuple(values.aminmax()) if at_once else (values.amin(), values.amax())
        low, high, full = to_host((*ends, full), x.device)
        if -largest < float(low) and float(high) < largest:
            return None if full else mask
    # On the CPU, a comparison takes vectors only if it gives floats.
    usable = x.detach().abs().lt_(largest).bool() if is_readable(x) else x.abs() < largest
    return usable if mask is None else usable & mask


def zeroed(x: Tensor, mask: Tensor | None) -> Tensor:
    """`x` with 0 in its holes. A large one that has that already is not copied."""
    if mask is None:
        return x
    is_large = is_readable(x) and x.numel() > _PIXELS_AT_ONCE and not x.requires_grad
    return x if is_large and is_full(x.eq(0).logical_or_(mask)) else select(mask, x)


def put_back(result: Any, images: Any, valid: Tensor | None) -> Any:
    """`result`, an array or a tensor, with the holes exactly as they are in `images`."""
    if valid is None:
        return result
    if isinstance(result, Tensor):
        original, valid = images.as_subclass(Tensor), to_device(valid, result.device)
        is_lost = not result.is_floating_point() and result.dtype != original.dtype
        kept = torch.where(valid, as_signed(result), as_signed(original.to(result.dtype)))
        kept = as_unsigned(kept, result.dtype)
        is_lost = is_lost and not (valid | ((kept.float() - original.float()).abs() < 1)).all()
    else:
        kept, holes = result, ~valid.cpu().numpy()
        with np.errstate(invalid="ignore", over="ignore"):
            np.copyto(kept, images, "unsafe", where=holes)
            is_lost = kept.dtype.kind != "f" and kept.dtype != images.dtype
            is_lost = is_lost and (holes & ~(np.abs(kept.astype(float) - images) < 1)).any()
    if is_lost:
        raise ValueError(
            f"{result.dtype} cannot hold the values of this image's holes; choose a float dtype"
        )
    return kept


def extremes(x: Tensor, mask: Tensor | None, axes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The least and the greatest valid value along these axes; 0 where there is none."""
    if isinstance(x, Stored):
        return x.survey(mask)[:2]
    if mask is None:
        return x.amin(axes, keepdim=True), x.amax(axes, keepdim=True)
    low = torch.where(mask, x, torch.inf).amin(axes, keepdim=True)
    high = torch.where(mask, x, -torch.inf).amax(axes, keepdim=True)
    return torch.where(low <= high, low, 0), torch.where(low <= high, high, 0)


def fill(x: Tensor, mask: Tensor | None) -> Tensor:
    """`x`, with each hole replaced by a mean of the nearest valid pixels of its slice."""
    if mask is None:
        return x
    if is_readable(x) and x.numel() > _PIXELS_AT_ONCE and not x.requires_grad:
        return _filled_in_bands(x, mask.expand_as(x))
    return torch.where(mask, x, _spread(*_weighted(x, mask)).reshape(x.shape))


def _weighted(x: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    weight = mask.expand_as(x).reshape(-1, 1, *x.shape[-2:]).to(x.dtype)
    return torch.where(mask, x, 0).reshape(weight.shape), weight


def _blurred(u: Tensor) -> Tensor:
    u = F.pad(u, (1, 1, 1, 1))
    u = (u[..., :-2] + u[..., 2:]) / 8 + u[..., 1:-1] * 0.75
    return (u[..., :-2, :] + u[..., 2:, :]) / 8 + u[..., 1:-1, :] * 0.75


def _halved(u: Tensor) -> Tensor:
    return F.avg_pool2d(F.pad(u, (0, u.shape[3] % 2, 0, u.shape[2] % 2)), 2)


def _spread(total: Tensor, weight: Tensor, coarser: Callable[[], Tensor] | None = None) -> Tensor:
    """The local mean `total/weight`, taken from ever coarser grids where the weight is 0."""
    height, width = total.shape[2:]
    near = _blurred(weight)
    mean = stencil.ratio(_blurred(total), near)
    if (max(height, width) <= 2 and not coarser) or (is_readable(near) and near.all()):
        return mean
    coarse = coarser() if coarser else _spread(_halved(total), _halved(weight))
    return torch.where(near > 0, mean, F.interpolate(coarse, scale_factor=2)[..., :height, :width])


def _filled_in_bands(x: Tensor, mask: Tensor) -> Tensor:
    """The same, a few planes or rows at a time, as its temporaries are many times their size."""
    filled = memory.empty(x.shape, x)
    if math.prod(x.shape[:-2]) > 1:
        axis = next(k for k, size in enumerate(x.shape) if size > 1)
        count = max(1, _PIXELS_AT_ONCE * x.shape[axis] // x.numel())
        for part, *given in zip(*(t.split(count, axis) for t in (filled, x, mask)), strict=True):
            part.copy_(fill(*given))
        return filled
    height, rows = x.shape[-2], 2 * max(1, _PIXELS_AT_ONCE // x.shape[-1] // 2)

    def band(start: int, stop: int) -> tuple[Tensor, Tensor]:
        return _weighted(x[..., start:stop, :], mask[..., start:stop, :])

    @cache
    def coarse() -> Tensor:
        halves = (map(_halved, band(k, k + rows)) for k in range(0, height, rows))
        total, weight = (torch.cat(parts, 2) for parts in zip(*halves, strict=True))
        return _spread(total, weight)

    def coarse_from(row: int) -> Tensor:
        return coarse()[:, :, row // 2 : (row + rows) // 2 + 2]

    for start in range(0, height, rows):
        first, own = max(0, start - 2), (..., slice(start, start + rows), slice(None))
        means = _spread(*band(first, start + rows + 2), partial(coarse_from, first))
        filled[own] = x[own].where(mask[own], means[0, 0, start - first :][:rows])
    return filled
