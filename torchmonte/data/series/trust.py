"""Whether what the other members cannot predict is noise, or motion and detail of one's own."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core import stencil
from ...core.local import locally
from ...core.pieces import Piece
from ...core.state import State
from ...noise.estimator import fit_noise
from ...noise.maps import NoiseLaw
from .. import residual, units
from ..plan import Plan
from . import planes
from .members import every, law_of, means, sampled, spread
from .noise import SeriesNoise

# It is noise if it is within this multiple of what each member shows by itself. Up to that multiple
# it has to be very even; beyond it, fairly even and within this multiple of the upper bound.
_OF_OWN, _NEAR_OWN, _VERY_EVEN, _EVEN, _OF_BOUND = 1.01, 1.25, 1.12, 1.6, 1.15
# Where it is nearly their own on the whole, and not quite even, it must be so in all places.
_BELOW_OWN, _PURE, _IN_PLACES = 0.95, 1.06, 1.12
# Nothing moves between bands, and so many of them predict each other well.
_MANY_BANDS = 24
# A channel with this many times its neighbours' noise may hold something of its own.
_ODD, _MOST_ODD = 1.3, 24
# Each frame is looked at in a band of so many rows or pixels, with detail capped at that many σ.
_ROWS, _PIXELS, _EDGE, _BY_CHANCE = 16, 8192, 3.0, 4.0
_VALUES_AT_ONCE = 2**22


def _in_windows(sigma: Tensor, sample: Plan) -> Tensor:
    assert sample.grid is not None
    return residual.sample(sigma, sample.grid).mean((2, 3)).cpu()


def _divided(_: object, sigma: Tensor, own: Tensor) -> Tensor:
    return planes.divided(sigma, own)


def is_noise(
    found: SeriesNoise, sigma: Tensor, own: Tensor, sample: Plan, along_time: bool
) -> bool:
    """For the sampled members: `sigma` by the law that was found, and `own` by the estimator."""
    measured, estimated = torch.stack([sigma.mean(), own.mean()]).tolist()
    over_own, bounds = measured / estimated if estimated else math.inf, sample.bounds
    if along_time and _BELOW_OWN < over_own < _NEAR_OWN and found.unevenness > _PURE:
        # Things that move are often the bright ones, and then raise the law only there.
        ratios = units.sample_of(locally(_divided, sigma, [own]).unsqueeze(0))
        if ratios.float().quantile(0.98) > _IN_PLACES:
            return False
    if over_own < _OF_OWN:
        return True
    if bounds is not None and bounds.usable.any():
        excess = _in_windows(sigma, sample) / bounds.quantiles[..., -1].exp()
        if excess[bounds.usable].median() > _OF_BOUND:
            return False
    is_even = found.unevenness < (_VERY_EVEN if over_own < _NEAR_OWN else _EVEN)
    has_many_bands = not along_time and len(found.unshared) >= _MANY_BANDS
    return not (found.is_mostly_unshared or found.moves) and (is_even or has_many_bands)


def without_odd_channels(found: SeriesNoise, series: State) -> NoiseLaw:
    """What only one channel shows would pass for its noise, so such a channel is asked itself."""
    levels = found.law.level.flatten()
    around = F.pad(levels[None], (3, 3), "replicate")[0].unfold(0, 7, 1).median(1).values
    usual = around.minimum(levels.median())
    oddness = stencil.ratio(levels, usual) + _ODD * found.unshared
    odd = oddness.topk(min(_MOST_ODD, int((oddness > _ODD).sum()))).indices
    if not len(odd):
        return found.law
    index = spread(len(series.u), len(odd))[:, None], odd[:, None]
    some = series.mapped(lambda x: sampled(x, index, series.u.shape).detach())
    laws = fit_noise(some.u, some.mask, some.backend).law(), law_of(found.law, index)
    own, measured = (means(law.sigma(some.u, some.mask, some.backend)) for law in laws)
    share = stencil.ratio(own, measured).cpu()
    capped = levels[odd].minimum((levels[odd] * share).maximum(usual[odd]))
    return found.law._replace(level=levels.index_copy(0, odd, capped).reshape_as(found.law.level))


def with_quiet_frames(law: NoiseLaw, series: State) -> NoiseLaw:
    """The law, lowered for each frame whose finest detail is weaker than it says.

    A law is fitted to some frames, and may not hold for one that is far brighter, as at dusk.
    """
    x, law = series.u.detach(), law_of(law, every(series.u.shape))
    rows = min(x.shape[-2], max(_ROWS, _PIXELS // x.shape[-1]))
    top = (x.shape[-2] - rows) // 2
    through = (slice(n // 2, n // 2 + 1) for n in x.shape[2:-2])
    read = *through, slice(top, top + rows), slice(0, x.shape[-1])
    count, each = max(1, _VALUES_AT_ONCE // (x.shape[1] * rows * x.shape[-1])), []
    for start in range(0, len(x), count):
        piece = Piece(x.shape, range(start, min(start + count, len(x))), read, read)
        index = slice(start, start + count), slice(None), *read
        band, valid = x[index], None if series.mask is None else series.mask.expand_as(x)[index]
        sigma = law.sigma(band, valid, series.backend, piece).expand_as(band)
        detail = band if valid is None else band.where(valid, torch.nan)
        for axis in (axis for axis in (-2, -1) if band.shape[axis] > 1):
            detail = detail.diff(dim=axis) / math.sqrt(2)
            sigma = sigma.narrow(axis, 1, sigma.shape[axis] - 1)
        each.append((detail / sigma).abs().clamp_max(_EDGE).flatten(2).nanmean(2))
    shares = (torch.cat(each) if each[1:] else each[0]).cpu()
    slack = 1 + _BY_CHANCE / math.sqrt(detail[0, 0].numel())
    gains = (slack * shares / shares.nanmedian(0).values).nan_to_num(1).clamp_max(1)
    return law._replace(level=law.level * gains.reshape(*gains.shape, *(1,) * (x.ndim - 2)))


def told(sample: Plan, sigma: Tensor) -> Plan:
    """The sample's plan, with bounds that know of the noise which the members have shown."""
    bounds = sample.bounds
    if bounds is not None:
        least = _in_windows(sigma, sample).log()[..., None]
        bounds = bounds._replace(quantiles=bounds.quantiles.maximum(least))
    images = (im._replace(missed=im.missed._replace(factor=1.0, left=0.0)) for im in sample.images)
    return sample._replace(bounds=bounds, images=tuple(images))
