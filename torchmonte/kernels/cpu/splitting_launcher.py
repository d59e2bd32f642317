"""The splitting kernel on tensors: from the parts' descriptions to one flat set of numbers."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Additive, EdgeSpec, Form, GradientSpec, Launch, NoKernel, Outcome, Splitting
from . import splitting, splitting_gradient
from .arrays import active_channels, largest_by_image, target_for, to_arrays, to_tensors
from .rows import launch_grid, make_grid


def _flatten(description: Splitting, first: bool) -> splitting.Scheme:
    (operator, _, constraint, time), numbers = description, description.numbers(first)
    if description.maps().time_chi is not None:
        numbers["time_chi"] = 0.5  # whose odds are 1, as `_job` puts them into the map
    return splitting.Scheme(
        additive=isinstance(time, Additive),
        adaptive=isinstance(constraint, EdgeSpec) and not first,
        with_gradient=operator.power is not None or isinstance(constraint, GradientSpec),
        **{name: float(value) for name, value in numbers.items()},
    )


def _job(
    work: NDArray, u: NDArray, u0: NDArray, description: Splitting, launch: Launch
) -> splitting.Arrays:
    unused = np.empty((0, 1), u.dtype)
    gain, chi, time_chi = (
        unused if rows is None else to_arrays(rows)[0] for rows in description.maps()
    )
    maps = gain, chi, time_chi / (1 - time_chi) if len(time_chi) else unused
    return splitting.Arrays(work, u.reshape(-1), u0.reshape(-1), maps, active_channels(u, launch))


def run(
    images: tuple[Tensor, Tensor], description: Splitting, launch: Launch, work: NDArray | None
) -> Outcome:
    """One step from `images = (u, u0)`. `work` is the last step's workspace, if there was one."""
    if launch.coupled and description.operator.power is not None:
        raise NoKernel("coupled=True on ABO")  # whose factor would need the members' mean |∇u|²
    u, u0 = to_arrays(*images)
    scheme, out = _flatten(description, first=work is None), target_for(u, launch)
    with launch_grid(u.shape, launch) as grid:
        if work is None:
            work = splitting.make_workspace(u, grid, spare=1)  # for R
            if isinstance(description.constraint, EdgeSpec):
                work[-1] = scheme.constant
        job = _job(work, u, u0, description, launch)
        change = splitting.advance(out, (work[-1], work[-1]), job, scheme, grid)
    return Outcome(torch.from_numpy(out), largest_by_image(change, u), work)


def _last_R(inputs: Tensors, scheme: splitting.Scheme) -> NDArray:
    u, R = to_arrays(inputs[0], inputs[2])
    return R.reshape(u.size if scheme.adaptive else R.size)


def forward(
    inputs: Tensors, description: Splitting, first: bool, spacing: tuple[float, ...]
) -> Tensors:
    """The new `u`, stacked on R if the constraint remembers it; and each image's change.

    The inputs are `u`, `u0`, the last R and the three `description.maps`, which are empty where
    there is none, and `description.numbers`. Any further ones get no gradient.
    """
    (u, u0), grid = to_arrays(*inputs[:2]), make_grid(inputs[0].shape, spacing)
    work, scheme = splitting.make_workspace(u, grid), _flatten(description, first)
    out = np.empty((1 + isinstance(description.constraint, EdgeSpec), *u.shape), u.dtype)
    job = _job(work, u, u0, description, Launch(spacing))
    if first:
        out[1:] = scheme.constant
    change = splitting.advance(
        out[0], (_last_R(inputs, scheme), out[-1].ravel()), job, scheme, grid
    )
    return torch.from_numpy(out), largest_by_image(change, u)


def _summed(grad: Tensor, rows: Tensor) -> Tensor | None:
    """A map's gradient, from that at each pixel. A view would keep the whole buffer alive."""
    return grad.view(len(rows), -1).sum_to_size(rows.shape).clone() if rows.numel() else None


def backward(
    inputs: Tensors,
    _: Tensors,
    grad: Tensor,
    description: Splitting,
    first: bool,
    spacing: tuple[float, ...],
) -> Sequence[Tensor | None]:
    (u, u0, upstream), grid = to_arrays(*inputs[:2], grad), make_grid(inputs[0].shape, spacing)
    work = splitting_gradient.make_workspace(u, grid)
    job, scheme = _job(work, u, u0, description, Launch(spacing)), _flatten(description, first)
    *images, by_name = splitting_gradient.backward(
        upstream.reshape(len(grad), -1), _last_R(inputs, scheme), job, scheme, grid
    )
    to_u, to_u0, to_R, *by_pixel = to_tensors(*(image.reshape(u.shape) for image in images))
    R, gain, chi, time_chi, numbers, *others = inputs[2:]
    to_gain, to_chi, to_odds = (
        _summed(own, rows) for own, rows in zip(by_pixel, (gain, chi, time_chi), strict=True)
    )
    return (
        to_u,
        to_u0.clone(),  # autograd holds it until the first step, but R's only for a moment
        to_R if R.numel() else None,
        to_gain,
        to_chi,
        None if to_odds is None else to_odds / (1 - time_chi).square(),
        numbers.new_tensor([by_name.get(name, 0.0) for name in description.numbers(first)]),
        *[None] * len(others),
    )


KERNEL = Kernel(run, Rule(forward, backward), (Form.MASKED, Form.COUPLED))
