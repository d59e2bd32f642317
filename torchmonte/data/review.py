"""Noise that the estimator missed, because it is coarse or in only a part of the picture.

Where the bounds on the noise lie above the estimate, the law is fitted to the bounds.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..noise import law
from ..noise.bounds import NoiseBounds
from ..noise.maps import NoiseLaw

# In log σ, noise was missed if in half of the windows the median exceeds the estimate by this much
# and the lower bound nearly reaches it, or if in a part of them that bound far exceeds it.
_OVERALL, _NEARLY, _IN_PART, _PART = 0.07, -0.08, math.log(3), 0.15
# Noise that exceeds σ by this much stays in the result.
_LEFT = math.log(2)
# σ is at most this many times the median step between neighbours.
_MOST_STEPS = 8
# In the fit, log σ lies at most this far below its loud end, and a shortfall costs that much more.
_QUIETEST, _SHORTFALL = 1.5, 4
# The new σ is the median, but at most this much above the lower bound.
_BEYOND_BOUND = 0.3
# Grain this wide or wider is denoised in every second, third and fourth pixel.
_STRIDE_GRAINS = 1.9, 2.8, 4.2
# Grain that the estimator missed would pass for texture in the denoiser too, from this width on.
_MISSED_GRAIN = 0.85
# Penalties on the curve's slope, and on each term of the field for the square of its order.
_SLOPE, _FIELD = 0.03, 0.01
#: A σ that is raised by more than this factor rests on the bounds alone.
FAR = 2.0
#: The modalities of DICOM that are known to have coarse noise.
COARSE_MODALITIES = {"CT", "US", "IVUS", "PT", "OPT", "OCT", "IVOCT"}


class Missed(NamedTuple):
    """What was made of one image's noise."""

    factor: float = 1.0  #: by how much σ was raised
    stride: int = 1  #: every so many pixels are denoised as a picture of their own
    left: float = 0.0  #: the level of noise that is still far above σ, if there is any


def _typical(values: Tensor, usable: Tensor, share: float = 0.5) -> Tensor:
    return values.where(usable, torch.nan).nanquantile(share, 1).nan_to_num()


def review(
    estimate: NoiseLaw, bounds: NoiseBounds, places: Tensor, may_raise: bool, modality: str
) -> tuple[NoiseLaw, list[Missed]]:
    """The law with σ raised where noise was missed. All of it is on the CPU."""
    usable, mean, field = bounds.usable, bounds.mean.double(), law.field_basis(places.double())
    _, low, median, high = bounds.quantiles.double().unbind(2)
    ceiling = (_MOST_STEPS * bounds.median_step.double()).log()
    doubt, low, median = high - low, low.minimum(ceiling), median.minimum(ceiling)
    images, rounding = estimate.level.shape[:2], bounds.step.log()[:, None]
    level = median if modality in COARSE_MODALITIES else median.minimum(low + _BEYOND_BOUND)

    def excess_over(sigma: Tensor) -> Tensor:
        """Noise below one step of the data is its own rounding."""
        return (low - sigma).clamp_max(20).where(low > rounding, 0)

    estimated = log_sigma(estimate, mean, field)
    excess = excess_over(estimated)
    overall = _typical((median - estimated).clamp(-1, 1).where(low > rounding, 0), usable)
    in_part = _typical(excess, usable, 1 - _PART)
    is_missed = (overall > _OVERALL) & (_typical(excess, usable) > _NEARLY) | (in_part > _IN_PART)
    is_missed &= may_raise
    if is_missed.any():
        rows, target = is_missed.nonzero()[:, 0], level.maximum(estimated)
        # Windows without noise would pull a smooth law down everywhere. Those without detail
        # have nothing to lose by too high a σ.
        loud = _typical(target, usable & target.isfinite(), 1 - _PART / 2)[:, None]
        weights = usable * (ceiling - loud).clamp(-6, 0).exp() / (doubt + 0.2).square()
        fitted = fit_law(target.maximum(loud - _QUIETEST)[rows], weights[rows], mean[rows], field)
        estimate = _with_rows(estimate, rows, *fitted)
        excess = excess_over(log_sigma(estimate, mean, field))

    is_left = usable & (excess > _LEFT)
    left = _typical(median.exp(), is_left) * (is_left.sum(1) > _PART * usable.sum(1))
    has_noise = usable.any(1) & (_typical((level - rounding).clamp_min(-1), usable) > 0) & may_raise
    grain = bounds.grain.where(has_noise, torch.nan).reshape(images).nanmedian(1).values
    strides = 1 + (grain[:, None] > torch.tensor(_STRIDE_GRAINS, device="cpu")).sum(1)
    factors = in_part.clamp_min(0).where(is_missed, 0).exp().reshape(images).amax(1)
    strides += (strides == 1) & (factors > FAR) & (grain > _MISSED_GRAIN)
    found = factors, strides, left.reshape(images).amax(1)
    return estimate, list(map(Missed, *(values.tolist() for values in found)))


def _with_rows(estimate: NoiseLaw, rows: Tensor, level: Tensor, parameters: Tensor) -> NoiseLaw:
    def merged(old: Tensor, new: Tensor) -> Tensor:
        new = new.to(old.dtype).reshape(-1, *old.shape[2:])
        return old.flatten(0, 1).index_copy(0, rows, new).reshape(old.shape)

    assert estimate.parameters is not None
    level, parameters = merged(estimate.level, level), merged(estimate.parameters, parameters)
    return NoiseLaw(level, estimate.profile, parameters)


def log_sigma(estimate: NoiseLaw, mean: Tensor, field: Tensor) -> Tensor:
    assert estimate.parameters is not None
    parameters = estimate.parameters.detach().flatten(0, 1).double()
    curve, terms, origin, unit = parameters.split([law.KNOTS, len(field), 1, 1], 1)
    along = law.curve_at(curve, law.Scale(origin, unit).to_knots(mean))
    across = (terms @ field).clamp(-law.LARGEST_FIELD, law.LARGEST_FIELD)
    return estimate.level.detach().reshape(-1, 1).double().log() + along + across


def fit_law(
    target: Tensor,
    weights: Tensor,
    mean: Tensor,
    field: Tensor,
    shortfall: float = _SHORTFALL,
    stiffness: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """A law's level and parameters, by least squares on log σ in the windows."""
    scale = law.find_scale(mean, target, (weights > 0).double())
    basis = torch.cat([law.curve_basis(scale.to_knots(mean)), field.expand(len(mean), -1, -1)], 1)
    orders = [_FIELD * order**2 for order in range(1, law.PLANE_ORDER + 1)]
    strengths = torch.tensor([_SLOPE, _SLOPE, *orders, 2 * _FIELD], device="cpu").double()
    penalty = torch.einsum("k,kij->ij", stiffness * strengths, law.penalty_forms(strengths))
    shares = weights
    for _ in range(1 if shortfall == 1 else 3):
        weighted = basis * (shares / shares.sum(1, keepdim=True))[:, None]
        solution = torch.linalg.solve(weighted @ basis.mT + penalty, weighted @ target[..., None])
        shares = weights.where((basis.mT @ solution)[..., 0] > target, shortfall * weights)
    curve, terms = solution[..., 0].split([law.KNOTS, len(field)], 1)
    return curve[:, 0].exp(), torch.cat([curve - curve[:, :1], terms, *scale], 1)
