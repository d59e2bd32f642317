"""MONTE: `u += ω·(R·(u0 − u) − S u)/(s_C + R)`, `R = eta1·gain·|u0 − u|·|S u| + constant`.

The inputs are `(u, u0, gain, table)`. Each row of `table` holds one step's (q, ε, eta1, constant,
ω), and `gain` is `1/σ²`, times any map of η₁.
"""

from typing import NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Form, Launch, Outcome
from . import monte_gradient, sweep
from .arrays import active_channels, largest_by_image, target_for, to_arrays, to_tensors
from .jit import Pointer
from .operators import Ccad
from .rows import Grid, diffusion, launch_grid, make_grid, value_or_map


class _MonteScheme(NamedTuple):
    gain: NDArray

    def for_step(self, numbers: Pointer, channel: int) -> tuple:
        return Ccad(numbers[0], numbers[1]), numbers[2], numbers[3], numbers[4]

    def increment(self, numbers: tuple, row: tuple, x: int, pixels: tuple, grid: Grid) -> tuple:
        (operator, eta1, constant, omega), (u0, place) = numbers, pixels
        u, Su, _, _ = diffusion(row, x, operator, grid)
        centre, misfit = 2 * (grid.metric[0] + grid.metric[1] + grid.metric[2]), u0 - u
        R = value_or_map(self.gain, place) * eta1 * abs(misfit * Su) + constant
        return u, (R * misfit - Su) * omega / (R + centre)


def run(inputs: Tensors, launch: Launch) -> Outcome:
    u, u0, gain, table = to_arrays(*inputs)
    out = target_for(u, launch)
    job = sweep.Sweep(out, u, u0, _MonteScheme(gain), table)
    with launch_grid(u.shape, launch) as grid:
        change = sweep.advance(job, active_channels(u, launch), grid)
    return Outcome(torch.from_numpy(out), largest_by_image(change, u))


def forward(inputs: Tensors, spacing: tuple[float, ...]) -> Tensors:
    """The result, each image's last change, and the iterates in between."""
    u, u0, gain, table = inputs
    iterates = []
    for numbers in table.split(1):
        u, change, *_ = run((u, u0, gain, numbers), Launch(spacing))
        iterates.append(u)
    assert change is not None
    return iterates.pop(), change, *iterates


def backward(inputs: Tensors, kept: Tensors, grad: Tensor, spacing: tuple[float, ...]) -> Tensors:
    _change, *iterates = kept
    grid = make_grid(grad.shape, spacing)
    return to_tensors(
        *monte_gradient.backward(to_arrays(*inputs), to_arrays(*iterates), to_arrays(grad)[0], grid)
    )


KERNEL = Kernel(run, Rule(forward, backward), (Form.MASKED, Form.COUPLED))
