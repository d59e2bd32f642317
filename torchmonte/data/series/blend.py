"""The mix of two results that has the least error, place by place.

Stein's unbiased estimate gives that error from how each result follows a small probe that is added
to the data, as in Ramani, Blu and Unser, "Monte-Carlo SURE".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.transfer import to_device
from . import planes

_PROBE = 0.1  # in σ
# The mix is chosen in bins of this side, averaged over so many bins and so many members.
_BIN, _BINS, _MEMBERS = 8, 1.0, 3.0
# The mix that suits the whole counts as much as a difference of this variance, in σ².
_PRIOR = 0.004
_SURE = 3.0  # standard errors


class Trial(NamedTuple):
    image: Tensor
    response: Tensor  #: to the probe, for each σ of it


def probe_like(x: Tensor, correlation: float) -> Tensor:
    """Always the same noise of σ = 1, with this correlation between neighbouring pixels."""
    generator = torch.Generator("cpu").manual_seed(0)
    signs = torch.randint(2, x.shape, generator=generator, dtype=torch.int8, device="cpu")
    probe = 2 * to_device(signs, x.device).to(x.dtype) - 1
    if correlation > 0.1:
        probe = planes.filtered(probe, planes.gaussian(0.5 / math.sqrt(-math.log(correlation))))
        probe = probe / probe.square().mean().sqrt()
    return probe


def tried(denoise: Callable[[Tensor], Tensor], x: Tensor, sigma: Tensor, probe: Tensor) -> Trial:
    image = denoise(x)
    with torch.no_grad():
        change = denoise(torch.addcmul(x, probe, sigma, value=_PROBE)) - image
        return Trial(image, planes.divided(change * probe, _PROBE * sigma))


def errors(trial: Trial, x: Tensor, sigma: Tensor) -> Tensor:
    """Values whose mean is the squared error in σ², but for a constant."""
    removed = planes.divided(x.detach() - trial.image.detach(), sigma.detach())
    return removed.square_().add_(trial.response, alpha=2)


def blended(one: Trial, other: Trial, x: Tensor, sigma: Tensor) -> Tensor:
    """For members along the first axis. Places where σ is 0 have no say."""
    with torch.no_grad():
        apart, removed = (planes.divided(t - one.image, sigma) for t in (other.image, x))
        sums = apart * removed - (other.response - one.response), apart.square()
        gain, cost = (planes.binned(t, _BIN) for t in sums)
        overall = planes.divided(gain.sum(), cost.sum()).clamp(0, 1)
        space = range(2, x.ndim)
        near = [
            planes.blurred(planes.blurred(t, _BINS, space), _MEMBERS, [0]) for t in (gain, cost)
        ]
        share = ((near[0] + _PRIOR * overall) / (near[1] + _PRIOR)).clamp(0, 1)
        # An odd member, such as a frame that jumped, goes its own way where that is beyond doubt.
        inner = tuple(range(1, x.ndim))
        slope, cost = (t.mean(inner, keepdim=True) for t in (gain - share * cost, cost))
        doubt = _SURE * (cost / x[0].numel()).sqrt()
        share = (share + planes.divided(slope - slope.clamp(-doubt, doubt), cost)).clamp(0, 1)
    return one.image.lerp(other.image, planes.enlarged(share, _BIN, x))
