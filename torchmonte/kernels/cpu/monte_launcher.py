"""MONTE's CPU kernels on tensors. The inputs are `(u, u0, gain, table)`, as `monte` describes."""

import torch
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Launch, Outcome
from . import monte, monte_gradient
from .arrays import active_channels, largest_by_image, target_for, to_arrays, to_tensors
from .rows import make_grid


def run(inputs: Tensors, launch: Launch) -> Outcome:
    u, u0, gain, table = to_arrays(*inputs)
    out, grid = target_for(u, launch), make_grid(u.shape, launch.spacing)
    change = monte.advance(monte.Sweep(out, u, u0, gain, table), active_channels(u, launch), grid)
    return Outcome(torch.from_numpy(out), largest_by_image(change, u))


def forward(inputs: Tensors, spacing: tuple[float, ...]) -> Tensors:
    """The result, each image's last change, and the iterates in between."""
    u, u0, gain, table = inputs
    iterates = []
    for numbers in table.split(1):
        u, change, _ = run((u, u0, gain, numbers), Launch(spacing))
        iterates.append(u)
    assert change is not None
    return iterates.pop(), change, *iterates


def backward(inputs: Tensors, kept: Tensors, grad: Tensor, spacing: tuple[float, ...]) -> Tensors:
    _change, *iterates = kept
    grid = make_grid(grad.shape, spacing)
    return to_tensors(
        *monte_gradient.backward(to_arrays(*inputs), to_arrays(*iterates), to_arrays(grad)[0], grid)
    )


KERNEL = Kernel(run, Rule(forward, backward))
