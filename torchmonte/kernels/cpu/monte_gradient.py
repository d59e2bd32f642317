"""The gradient of MONTE's steps, from the iterates alone: everything else is recomputed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import at
from .memory import first_lanes, store_some
from .operators import Ccad
from .pullback import block_row, operator_at, pull_operator, through_operator
from .rows import Grid, value_or_map
from .vector import lane_sum, sign
from .wide import LANES, load_some, splat


class _MontePullback(NamedTuple):
    """One step's arrays, each with a row for every channel, and its eta1, constant and ω."""

    grad: NDArray
    u0: NDArray
    gain: NDArray
    grad_u0: NDArray
    grad_gain: NDArray
    numbers: tuple

    def pull_pixels(self, block: tuple, where: tuple, sums: NDArray, grid: Grid) -> None:
        channel, top, count = where
        grad, u0, gain, grad_u0, grad_gain, (eta1, constant, omega) = self
        centre = 2 * (grid.metric[0] + grid.metric[1] + grid.metric[2])
        zero = splat(grad, 0)
        to_q, to_eta1, to_constant, to_omega, to_gain = zero, zero, zero, zero, zero
        for line in range(count * grid.rows):
            row, offset = block_row(block, line, grid), (top * grid.rows + line) * grid.width
            k = channel * grid.slabs * grid.rows * grid.width + offset
            for x in range(0, grid.width, LANES):
                p, m = at(row, x), grid.width - x
                u, Su = operator_at(p, block, grid)
                g, misfit = load_some(at(grad, k), x, m), load_some(at(u0, k), x, m) - u
                Su, misfit = first_lanes(Su, m), first_lanes(misfit, m)
                noise, product = value_or_map(gain, (channel, offset + x, m)), abs(misfit * Su)
                R = noise * eta1 * product + constant
                scale = 1 / (R + centre)
                direction, to_rate = (R * misfit - Su) * scale, g * omega * scale
                to_R = to_rate * (misfit - direction)
                to_product = to_R * noise * eta1
                to_misfit = to_rate * R + to_product * sign(misfit) * abs(Su)
                to_Su = to_product * sign(Su) * abs(misfit) - to_rate
                store_some(at(grad_u0, k), x, load_some(at(grad_u0, k), x, m) + to_misfit, m)
                to_omega += g * direction
                to_constant += to_R
                to_eta1 += to_R * noise * product
                if gain.shape[1] == 1:
                    to_gain += to_R * eta1 * product
                else:
                    so_far = load_some(at(grad_gain, k), x, m)
                    store_some(at(grad_gain, k), x, so_far + to_R * eta1 * product, m)
                grads = g - to_misfit, to_Su, zero, (zero, zero, zero)
                to_q += pull_operator(p, block, grads, grid)
        sums[0], sums[2], sums[3] = lane_sum(to_q), lane_sum(to_eta1), lane_sum(to_constant)
        sums[4], sums[5] = lane_sum(to_omega), lane_sum(to_gain)


def backward(
    inputs: tuple[NDArray, ...], iterates: tuple[NDArray, ...], grad: NDArray, grid: Grid
) -> tuple[NDArray, ...]:
    """The gradients of `(u, u0, gain, table)`, given the iterates between `u` and the result."""
    u, u0, gain, table = inputs
    grad_u0, grad_gain, grad_table = np.zeros_like(u0), np.zeros_like(gain), np.empty_like(table)
    for step, iterate in reversed(list(enumerate((u, *iterates)))):
        q, eps, *numbers = table[step]
        arrays = (array.reshape(len(gain), -1) for array in (grad, u0, gain, grad_u0, grad_gain))
        scheme = _MontePullback._make([*arrays, tuple(numbers)])
        grad, sums = through_operator(iterate, len(gain), Ccad(q, eps), scheme, 6, grid)
        grad_table[step] = sums[:, :5].sum(0)
        if gain.shape[1] == 1:
            grad_gain[:, 0] += sums[:, 5]
    return grad, grad_u0, grad_gain, grad_table
