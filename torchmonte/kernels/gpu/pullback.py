"""The gradient of the CCAD operator, for `monte` and `splitting_gradient`.

A name `to_x` is the gradient of x. Each pixel hands its share to its neighbours atomically, so the
last digits differ from run to run.
"""

import triton
import triton.language as tl

from .stencil import block_sum, face, tangent, west_weight


@triton.jit
def _add(target: tl.tensor, value: tl.tensor, live: tl.tensor) -> None:
    tl.atomic_add(target, value, mask=live, sem="relaxed")


@triton.jit
def _pull_tangent(at: tl.tuple, step: tl.tensor, axis: tl.tuple, to_face: tl.tensor) -> None:
    p, grad, live = at
    back, ahead, metric = axis
    share = to_face * tangent(p, step, axis) * metric / 2
    _add(grad + ahead, share, live)
    _add(grad + step + ahead, share, live)
    _add(grad + back, -share, live)
    _add(grad + step + back, -share, live)


@triton.jit
def _pull_direction(
    at: tl.tuple, axes: tl.tuple, numbers: tl.tuple, pulls: tl.tuple, VOLUME: tl.constexpr
) -> tl.tuple:
    """Hand one term's gradient to the neighbours; return those of the pixel, q and ε."""
    p, grad, live = at
    q, eps = numbers
    to_Su, to_squares, to_weight = pulls
    back, ahead, metric = axes[0]
    rise, west = face(p, back, axes, eps, VOLUME)
    fall, east = face(p, ahead, axes, eps, VOLUME)
    s_west = west_weight(west, east, q)
    to_exponent = (to_Su * metric * (rise - fall) + to_weight) * s_west * (2 - s_west) / 4
    to_west, to_east = -to_exponent * q / west, to_exponent * q / east
    to_span = to_squares * (rise - fall) / 2
    to_rise = metric * (to_Su * s_west + 2 * to_west * rise + to_span)
    to_fall = metric * (to_Su * (2 - s_west) + 2 * to_east * fall - to_span)
    _add(grad + back, -to_rise, live)
    _add(grad + ahead, -to_fall, live)
    _pull_tangent(at, back, axes[1], to_west)
    _pull_tangent(at, ahead, axes[1], to_east)
    if VOLUME:
        _pull_tangent(at, back, axes[2], to_west)
        _pull_tangent(at, ahead, axes[2], to_east)
    return to_rise + to_fall, to_exponent * tl.log(east / west), 2 * eps * (to_west + to_east)


@triton.jit
def sign(x: tl.tensor) -> tl.tensor:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


@triton.jit
def pull_operator(
    at: tl.tuple, axes: tl.tuple, numbers: tl.tuple, pulls: tl.tuple, VOLUME: tl.constexpr
) -> tl.tuple:
    """Add to the gradient of `u`, and return each pixel's share of those of q and ε.

    `at` is the pixel in `u`, the same in its gradient, and whether it counts. `pulls` are the
    gradients of the pixel itself, of `S u`, of `|∇u|²`, and of `s_W` along each axis.
    """
    x, y, z = axes
    own, to_Su, to_squares, to_weights = pulls
    sums = _pull_direction(at, (x, y, z), numbers, (to_Su, to_squares, to_weights[0]), VOLUME)
    more = _pull_direction(at, (y, x, z), numbers, (to_Su, to_squares, to_weights[1]), VOLUME)
    own, to_q, to_eps = own + sums[0] + more[0], sums[1] + more[1], sums[2] + more[2]
    if VOLUME:
        more = _pull_direction(at, (z, x, y), numbers, (to_Su, to_squares, to_weights[2]), VOLUME)
        own, to_q, to_eps = own + more[0], to_q + more[1], to_eps + more[2]
    _add(at[1], own, at[2])
    return to_q, to_eps


@triton.jit
def add_sum(target: tl.tensor, values: tl.tensor, live: tl.tensor) -> None:
    tl.atomic_add(target, block_sum(values, live), sem="relaxed")
