"""Whether the whole scene drifts, pans or shakes, which leaves frames as unlike as noise does."""

from typing import Any

import torch
from torch import Tensor

from ...core import holes
from ...core.state import State
from ...core.transfer import to_device, to_host
from .members import spread

_PAIRS, _SIDE, _REACH = 5, 96, 12
# Noise alone gives a correlation of this many times its standard error at some shift.
_CHANCE, _PLAIN = 4.0, 0.02


def moves(series: State) -> bool:
    """Where only the noise changes, the difference of two frames has nothing of their sum in it.

    Motion makes it a copy of the sum, shifted both ways with opposite signs.
    """
    x = series.u.detach()
    starts = spread(len(x) - 1, _PAIRS)
    frames = to_device(torch.cat([starts, starts + 1]), x.device)
    middle = (slice(max(0, n - _SIDE) // 2, (n + _SIDE) // 2) for n in x.shape[-2:])
    window: Any = frames, x.shape[1] // 2, *(n // 2 for n in x.shape[2:-2]), *middle
    valid = None if series.mask is None else series.mask.expand_as(x)[window]
    planes, valid = to_host((x[window], valid), x.device)
    planes = holes.fill(planes.double(), valid)
    for axis in (axis for axis in (1, 2) if planes.shape[axis] > 2):
        planes = planes.diff(dim=axis)
    one, other = planes.chunk(2)
    return _most_correlated(one - other, one + other) > _PLAIN + _CHANCE / one[0].numel() ** 0.5


def _most_correlated(change: Tensor, scene: Tensor) -> float:
    """Of the signs, so that neither a bright spot nor an event decides."""
    one, other = (torch.fft.rfft2(t.sign()) for t in (change, scene))
    odd = torch.fft.irfft2(1j * (one * other.conj()).imag, change.shape[1:]) / change[0].numel()
    near = odd.roll((_REACH, _REACH), (1, 2))[:, : 2 * _REACH + 1, : 2 * _REACH + 1]
    return float(near.flatten(1).amax(1).median())
