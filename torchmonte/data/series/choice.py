"""Which other way of denoising a block is worth a mix with the joint one, by trials on crops."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...core.pieces import Window
from . import blend, planes

#: (members, their σ, where they are valid) → members
Way = Callable[[Tensor, Tensor, Tensor | None], Tensor]

# A crop has so many planes, and the one at the worst place so many bins of that side.
_PLANES, _BINS, _BIN, _MIDDLE_SIDE = 16, 6, 8, 96
# Another way has a chance unless its error at the worst place is greater by this much, in σ².
_MARGIN = 0.01
# The volume always has one if the components are this share of the members.
_OF_MEMBERS = 0.3


def better_way(
    joint: blend.Trial,
    ways: list[Way],
    x: Tensor,
    sigma: Tensor,
    valid: Tensor | None,
    probe: Tensor,
    rank: int,
) -> Way | None:
    """`ways` are one by one and, if there are two, the volume. None if neither has a chance.

    `rank` is the number of components in the joint result.
    """

    @torch.no_grad()
    def error(way: Way, window: Window) -> float:
        level, known = sigma[window], None if valid is None else valid[window]
        trial = blend.tried(lambda u: way(u, level, known), x[window], level, probe[window])
        return float(blend.errors(trial, x[window], level).mean())

    if len(ways) == 1 or rank < _OF_MEMBERS * len(x):
        errors = blend.errors(joint, x, sigma)
        worst = _worst_place(planes.binned(errors, _BIN).mean(1))
        # In grey, the volume is never far behind one by one.
        rivals = ways if x.shape[1] > 1 else ways[-1:]
        if min(error(way, worst) for way in rivals) > float(errors[worst].mean()) + _MARGIN:
            return None
    sides = _PLANES, x.shape[1], _MIDDLE_SIDE, _MIDDLE_SIDE
    middle = tuple(
        slice(max(0, n - k) // 2, (n + k) // 2) for n, k in zip(x.shape, sides, strict=False)
    )
    return ways[0] if len(ways) == 1 else min(ways, key=lambda way: error(way, middle))


def _worst_place(errors: Tensor) -> Window:
    """From binned errors without their channels, a window into the members."""
    lead = (_PLANES,) if errors.ndim == 3 else (2, _PLANES // 2)
    sides = list(map(min, errors.shape, (*lead, _BINS, _BINS)))
    for axis, side in enumerate(sides):
        errors = errors.unfold(axis, side, 1).sum(-1)
    corner = torch.unravel_index(errors.argmax().cpu(), errors.shape)
    units = *[1] * len(lead), _BIN, _BIN
    members, *space = (
        slice(int(k) * unit, (int(k) + side) * unit)
        for k, side, unit in zip(corner, sides, units, strict=True)
    )
    return members, slice(None), *space
