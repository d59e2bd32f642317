"""The gradient of one AOS or ADI step, given the solutions x and the transposed ones y.

For `M x = rhs`, the transposed solve `Mᵀ y = x̄` gives `y` to the right side, and `−y xᵀ` to M. The
kernel goes back from there through each pixel's F, R and Δt. Its first launch sums what a channel's
moments get. The second hands that out to the pixels again, and goes back through the operator.

A name `to_x` is the gradient of x. Sums are atomic, so their last digits differ from run to run.
"""

import triton
import triton.language as tl

from .assembly import (
    ADDITIVE,
    CHI,
    CONSTANT,
    DT,
    EDGES,
    EPS,
    ETA1,
    FLOOR,
    GAINS,
    GROWTH,
    LAM,
    METRIC,
    MOMENTS,
    PEAK,
    POWER,
    REMEMBERS,
    THETA,
    TIME_CHI,
    Q,
    adaptive_constraint,
    box_sum,
    edge_scales,
    flag,
    gain_at,
    mean_slowing,
    modulator,
    nonzero,
    operator,
    slowing,
    steady_constraint,
)
from .jit import kernel
from .pullback import add_sum, pull_operator, sign
from .stencil import along, locate

#: A channel's totals: the gradients of `rms(S u)`, `mean f`, `mean |S u|`, `rms(E)` and `max G`;
#: the slope of `Σ f` in `mean |S u|`; and how many pixels are at the peak.
TO_RMS, TO_SLOWING, TO_MEAN, TO_LEVEL, TO_PEAK, SLOPE, TIES, TOTALS = map(tl.constexpr, range(8))


@triton.jit
def _pull_matrix(x: tl.tensor, y: tl.tensor, axis: tl.tuple, s_west: tl.tensor) -> tl.tuple:
    """For `b + a·S` along an axis: the gradients of a and b, and that of `s_W` over a."""
    span = tl.load(x + axis[1]) - tl.load(x + axis[0])
    return -y * along(x, axis, s_west), -y * tl.load(x), -y * axis[2] * span


@kernel()
def splitting_gradient_kernel(
    to_u: tl.tensor,
    to_u0: tl.tensor,
    to_last_R: tl.tensor,
    to_gain: tl.tensor,
    to_numbers: tl.tensor,
    totals: tl.tensor,
    scratch: tl.tensor,
    grad: tl.tensor,
    xs: tl.tensor,
    ys: tl.tensor,
    total: tl.tensor,
    last_R: tl.tensor,
    gain: tl.tensor,
    moments: tl.tensor,
    u: tl.tensor,
    u0: tl.tensor,
    numbers: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    VOLUME: tl.constexpr,
    BLOCK: tl.constexpr,
    AGAIN: tl.constexpr,
) -> None:
    """`grad`, `xs`, `ys` and `scratch` are stacks of images, `total` entries apart."""
    channel, i, live, x, y, z = locate(depth, height, width, numbers + METRIC, BLOCK)
    axes, own, sums = (x, y, z), moments + MOMENTS * channel, totals + TOTALS * channel
    additive, adaptive = flag(numbers, ADDITIVE) != 0, flag(numbers, EDGES) != 0

    # The step's terms, once more.
    Su, s_west, factor, squares = operator(u + i, axes, numbers, VOLUME)
    now, start, zero = tl.load(u + i), tl.load(u0 + i), tl.zeros_like(Su)
    misfit, magnitude, noise = start - now, tl.abs(Su), gain_at(gain, channel, i, numbers)
    F, divisor, rms = modulator((now, start), Su, own, numbers)
    product, box, edges = tl.abs(misfit * Su), zero, zero
    level, per_peak = edge_scales(own, numbers, VOLUME)
    if adaptive:
        box = box_sum((u0 + i, u + i), axes, VOLUME)
        R, edges = adaptive_constraint(tl.load(last_R + i), box, (level, per_peak), numbers, VOLUME)
    else:
        R = steady_constraint(product, squares, noise, numbers)
    f, odds, mean = slowing(Su, own, numbers)
    mean_f, theta, chi = (
        mean_slowing(own, numbers),
        tl.load(numbers + THETA),
        tl.load(numbers + CHI),
    )
    dt = tl.load(numbers + DT) * f / mean_f
    a = dt * theta * F * factor

    # The matrices are `b + a·S`, with `b = 1 + θ·Δt·R/m`.
    to_a, to_b, to_rhs, place = zero, zero, zero, i
    to_weights: tl.tuple = ()
    for k in tl.static_range(2 + VOLUME):
        solved = tl.load(ys + place)
        solved = tl.where(additive, solved / (2 + VOLUME), solved)
        pulled = _pull_matrix(xs + place, solved, axes[k], s_west[k])
        to_a, to_b = to_a + pulled[0], to_b + pulled[1]
        to_weights = to_weights + (a * pulled[2],)  # noqa: RUF005, as Triton cannot unpack
        to_rhs += tl.where(additive | (k == 0), solved, 0)
        place += total
    target, to_rate = tl.where(additive, start, misfit), tl.where(additive, 0, to_rhs)
    to_tau = to_a * F * factor + to_b * R / (2 + VOLUME)
    to_dt = to_tau * theta + to_rhs * R * target - to_rate * F * Su
    to_R = (to_b * theta / (2 + VOLUME) + to_rhs * target) * dt
    to_R += tl.load(grad + i + total, mask=flag(numbers, REMEMBERS) != 0, other=0)
    to_R = tl.where(adaptive & (R == 0), 0, to_R)
    to_Su = -to_rate * dt * F
    to_log_F = to_a * a + to_Su * Su
    to_divisor, to_f = -to_log_F / divisor, to_dt * tl.load(numbers + DT) / mean_f

    if not AGAIN:
        slope = f * f * odds * magnitude / mean / mean
        add_sum(sums + TO_RMS, -to_divisor * chi * magnitude / rms / rms, live)
        add_sum(sums + TO_SLOWING, -to_dt * dt / mean_f, live)
        add_sum(sums + TO_MEAN, to_f * slope, live)
        add_sum(sums + SLOPE, slope, live)
        if adaptive:
            to_G = tl.where(edges > 0, to_R * tl.load(numbers + GROWTH) * per_peak, 0)
            at_peak = (box == tl.load(own + PEAK)).to(box.dtype)
            add_sum(sums + TO_LEVEL, to_G * (edges - 1), live)
            add_sum(sums + TO_PEAK, -to_G * edges, live)
            add_sum(sums + TIES, at_peak, live)
            tl.store(scratch + i, to_G, mask=live)
            tl.store(scratch + i + total, at_peak, mask=live)
        tl.store(to_u + i, zero, mask=live)
    else:
        pixels, eta1 = depth.to(tl.int64) * height * width, tl.load(numbers + ETA1)
        from_mean_f = tl.load(sums + TO_SLOWING) / pixels
        to_weighted = -(to_f + from_mean_f) * f * f / mean  # of odds·|S u|
        to_magnitude = (tl.load(sums + TO_MEAN) + from_mean_f * tl.load(sums + SLOPE)) / pixels
        to_magnitude += to_weighted * odds + to_divisor * chi / rms
        to_magnitude += to_R * eta1 * noise * tl.abs(misfit)
        to_Su += to_magnitude * sign(Su) + tl.load(sums + TO_RMS) * Su / rms / pixels
        to_misfit = to_rate * dt * R + to_R * eta1 * noise * magnitude * sign(misfit)
        if adaptive:
            # With no-flux borders the box mean is symmetric, and so its own transpose.
            share = tl.load(sums + TO_PEAK) / nonzero(tl.load(sums + TIES))
            to_E = box_sum((scratch + i,), axes, VOLUME)
            to_E += share * box_sum((scratch + i + total,), axes, VOLUME)
            to_misfit += to_E / (27 if VOLUME else 9) * sign(misfit)
            to_misfit += tl.load(sums + TO_LEVEL) * misfit / nonzero(level) / pixels
            tl.store(to_last_R + i, to_R, mask=live)
        to_now = tl.where(additive, to_rhs, tl.load(grad + i)) - to_misfit
        to_start = tl.where(additive, to_rhs * dt * R, 0) + to_misfit
        floor = tl.load(numbers + FLOOR)
        if floor != 0:
            held = tl.maximum(now, floor)
            to_sum = -to_log_F / (held + tl.maximum(start, floor))
            to_now += tl.where(now >= floor, 2 * to_log_F / held + to_sum, 0)
            to_start += tl.where(start >= floor, to_sum, 0)
        tl.store(to_u0 + i, to_start, mask=live)
        if flag(numbers, GAINS) == 2:
            tl.store(to_gain + i, to_R * eta1 * product, mask=live)
        elif flag(numbers, GAINS) == 1:
            add_sum(to_gain + channel, to_R * eta1 * product, live)

        q, eps, norm = tl.load(numbers + Q), tl.load(numbers + EPS), tl.sqrt(squares)
        base, to_log_factor = squares + eps * eps, to_a * a + to_Su * Su
        to_base = to_log_factor * tl.load(numbers + POWER) / base
        to_squares = to_base + to_R * tl.load(numbers + LAM) / 2 / nonzero(norm)
        pulls = (to_now, to_Su * factor, to_squares, to_weights)
        to_q, to_eps = pull_operator((u + i, to_u + i, live), axes, (q, eps), pulls, VOLUME)
        add_sum(to_numbers + Q, to_q, live)
        add_sum(to_numbers + EPS, to_eps + 2 * eps * to_base, live)
        add_sum(to_numbers + POWER, to_log_factor * tl.log(base), live)
        add_sum(to_numbers + DT, to_dt * f / mean_f, live)
        add_sum(to_numbers + THETA, to_tau * dt, live)
        add_sum(to_numbers + TIME_CHI, to_weighted * magnitude * (1 + odds) * (1 + odds), live)
        add_sum(to_numbers + CHI, to_divisor * (magnitude / rms - 1), live)
        add_sum(to_numbers + CONSTANT, to_R, live)
        add_sum(to_numbers + LAM, to_R * norm, live)
        add_sum(to_numbers + ETA1, to_R * noise * product, live)
        add_sum(to_numbers + GROWTH, to_R * edges, live)
