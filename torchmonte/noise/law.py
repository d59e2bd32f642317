"""A noise law: `log σ = curve(brightness) + field(position)`.

The curve is piecewise linear in `asinh((value − origin)/unit)`. Where noise is a power of the
signal, as for photons and speckle, that is a straight line, so it extends to the brightest points.
The field is a polynomial.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import stencil

KNOTS, KNOT_SPACING = 16, 0.6
PLANE_ORDER, DEPTH_ORDER = 6, 3
#: A law has coefficients for the curve, for the field within a slice, and for that across them.
#: Those within a slice go by their total order from 1 up, and then by their order down the slice.
SECTIONS = [KNOTS, (PLANE_ORDER + 1) * (PLANE_ORDER + 2) // 2 - 1, DEPTH_ORDER]
#: The field changes log σ by no more than this, also where no block holds it in check.
LARGEST_FIELD = 3.0
#: The shares of the blocks that lie beyond the outer and the inner ends of their brightness.
ENDS = 0.02, 0.1
#: The brightness that decides a pixel's noise is a Gaussian mean (σ = 1.5) with these weights.
BLUR = (0.0366, 0.1113, 0.2167, 0.2708, 0.2167, 0.1113, 0.0366)


class Scale(NamedTuple):
    """The brightness axis of each of N images, as (N, 1). A negative unit reverses it."""

    origin: Tensor
    unit: Tensor

    def to_knots(self, values: Tensor) -> Tensor:
        """Where (N, n) values lie among the knots, counted from 0."""
        return (((values - self.origin) / self.unit).asinh() / KNOT_SPACING + 1).clamp_min(0)


def find_scale(mean: Tensor, level: Tensor, usable: Tensor) -> Scale:
    """An axis that starts at the quieter end of the blocks' brightness, in units of its noise.

    It rests on quantiles, so that a few blocks cannot move it, however bright they are.
    """
    count = usable.sum(1, keepdim=True)
    ordered = torch.where(usable > 0, mean, torch.inf).sort(1).values
    inward = torch.cat([share * (count - 1) for share in ENDS], 1).long()
    ranks = torch.cat([inward, count.long() - 1 - inward], 1).clamp_min(0)
    lowest, low, highest, high = torch.where(count > 0, ordered.gather(1, ranks), 0).split(1, 1)

    def average(values: Tensor, weights: Tensor) -> Tensor:
        return stencil.ratio((values * weights).sum(1, keepdim=True), weights.sum(1, keepdim=True))

    brightness = stencil.ratio(mean - low, high - low).clamp(0, 1)
    rising = average((level - average(level, usable)) * brightness, usable) >= 0
    from_end = torch.where(rising, mean - lowest, highest - mean)
    width = torch.where(rising, low - lowest, highest - high)
    nearness = torch.where(from_end <= 0, 1, stencil.ratio(width - from_end, width).clamp(0, 1))
    unit = average(level, usable * nearness).exp()
    return Scale(torch.where(rising, lowest, highest), torch.where(rising, unit, -unit))


def legendre(place: Tensor, order: int) -> Tensor:
    """The polynomials of orders 0 to `order` along a new first axis, each of mean square 1."""
    terms = [torch.ones_like(place), place]
    for n in range(1, order):
        terms.append(torch.addcmul(terms[n - 1] * -n, place, terms[n], value=2 * n + 1) / (n + 1))
    return torch.stack([term * (2 * n + 1) ** 0.5 for n, term in enumerate(terms)])


def depth_basis(depths: Tensor) -> Tensor:
    """The polynomials across slices, along a new first axis. They are 0 for a single slice."""
    return torch.stack(
        [3**0.5 * depths, 1.5 * 5**0.5 * depths**2, 7**0.5 * (2.5 * depths**2 - 1.5) * depths]
    )


def field_basis(places: Tensor) -> Tensor:
    """The field's polynomials at (..., 3, n) places, as (..., terms, n)."""
    down, across = legendre(places[..., 1:, :], PLANE_ORDER).unbind(-2)
    by_order = [down[: total + 1] * across[: total + 1].flip(0) for total in range(1, len(down))]
    return torch.cat([*by_order, depth_basis(places[..., 0, :])]).movedim(0, -2)


def as_matrix(plane: Tensor) -> Tensor:
    """The (N, terms) coefficients within a slice, by their order down it and then across it."""
    order = torch.arange(PLANE_ORDER + 1, device=plane.device)
    total = order[:, None] + order
    place = (total * (total + 1) // 2 + order[:, None]) * (total <= PLANE_ORDER)
    by_place = F.pad(plane, (1, 0)).index_select(1, place.flatten())  # place 0 holds a 0
    return by_place.unflatten(1, place.shape)


def curve_basis(knots: Tensor) -> Tensor:
    """The weight of each knot at (N, n) positions among them, as (N, KNOTS, n)."""
    index = torch.arange(KNOTS, dtype=knots.dtype, device=knots.device)
    return (1 - (knots.clamp_max(KNOTS - 1)[:, None] - index[:, None]).abs()).clamp_min(0)


def curve_at(curve: Tensor, knots: Tensor) -> Tensor:
    """(N, KNOTS) curves at (N, n) positions. Beyond its end, σ grows at most as the signal does."""
    left = knots.detach().nan_to_num().clamp_max(KNOTS - 2).long()
    slopes = curve.diff(dim=1)
    inside = curve.gather(1, left) + slopes.gather(1, left) * (knots - left).clamp_max(1)
    return inside + slopes[:, -1:].clamp(0.0, KNOT_SPACING) * (knots - (KNOTS - 1)).clamp_min(0)


def penalty_forms(like: Tensor) -> Tensor:
    """Quadratic forms of the curve's slope and bend, each order of the field, and its depth."""
    unit = torch.eye(sum(SECTIONS), dtype=like.dtype, device=like.device)
    curve, plane, depth = unit.split(SECTIONS)
    by_order = plane.split([order + 1 for order in range(1, PLANE_ORDER + 1)])
    rows = curve.diff(dim=0), curve.diff(n=2, dim=0), *by_order, depth
    return torch.stack([row.T @ row for row in rows])
