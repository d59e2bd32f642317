"""Picking members out of a (T, C, ...) series, and out of what belongs to it."""

import torch
from torch import Tensor

from ...core.stored import Stored
from ...core.transfer import to_device
from ...noise.maps import NoiseLaw

_SAMPLED = 5

#: Frames and channels on the CPU, which broadcast to (n, c).
Index = tuple[Tensor, Tensor]


def spread(length: int, count: int) -> Tensor:
    return (2 * torch.arange(count, device="cpu") + 1) * length // (2 * count)


def every(shape: torch.Size) -> Index:
    return torch.arange(shape[0], device="cpu")[:, None], torch.arange(shape[1], device="cpu")


def some_of(shape: torch.Size, group: int) -> Index:
    """A few evenly spread members, each with `group` channels in a row."""
    frames, groups = shape[0], shape[1] // group
    count, within = min(_SAMPLED, max(frames, groups)), torch.arange(group, device="cpu")
    return spread(frames, count)[:, None], group * spread(groups, count)[:, None] + within


def sampled(x: Tensor, index: Index, shape: torch.Size) -> Tensor:
    """Those members of anything that broadcasts against a series of this shape."""
    if isinstance(x, Stored):
        return x.members(*index)
    return x.expand(*shape[:2], *x.shape[2:])[tuple(to_device(k, x.device) for k in index)]


def means(x: Tensor, like: Tensor | None = None) -> Tensor:
    """One for each member, of anything that broadcasts against `like`."""
    if isinstance(x, Stored):
        return x.survey().mean.flatten(1).mean(1)
    return (x if like is None else x.expand(*like.shape[:2], *x.shape[2:])).flatten(1).mean(1)


def law_of(law: NoiseLaw, index: Index) -> NoiseLaw:
    def rows(x: Tensor) -> Tensor:
        return x[tuple(k % size for k, size in zip(index, x.shape[:2], strict=True))]

    parameters = None if law.parameters is None else rows(law.parameters)
    return NoiseLaw(rows(law.level), law.profile, parameters)
