"""The splitting kernels on tensors. The arguments are those of the CPU's `splitting_launcher`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..registry import Kernel
from ..rules import Rule, Tensors
from ..schemes import Additive, EdgeSpec, Form, Launch, Outcome, Splitting
from . import assembly, stencil
from .assembly import MOMENTS, NAMES, StepArrays, is_adaptive
from .splitting_gradient import TOTALS, splitting_gradient_kernel


def _arrays(
    images: Tensors, scheme: Splitting, first: bool, launch: Launch, kept: Tensors = ()
) -> StepArrays:
    """From `u`, `u0` and the last R. The moments and the table are worked out, or were `kept`."""
    u, u0, gain = images[0].contiguous(), images[1].contiguous(), scheme.maps().gain
    R = images[2].expand_as(u).contiguous() if is_adaptive(scheme, first) else u
    moments, table = kept or (
        u.new_zeros(u.shape[:2].numel(), MOMENTS.value),
        assembly.table_for(u, scheme, first, launch.spacing),
    )
    gain = u if gain is None else gain.contiguous()
    arrays = StepArrays(R, gain, stencil.mask_of(u, launch), moments, u, u0, table)
    if not kept:
        assembly.survey(arrays, scheme, first)
    return arrays


def _combine(out: Tensor, u: Tensor, solutions: Tensor, scheme: Splitting) -> None:
    if isinstance(scheme.time, Additive):
        torch.mean(solutions, 0, out=out)
    else:
        torch.add(u, solutions[-1], out=out)


def run(images: Tensors, scheme: Splitting, launch: Launch, R: Tensor | None) -> Outcome:
    """One step from `images = (u, u0)`. The workspace is the last step's R, which it overwrites."""
    u, first = images[0], R is None
    if R is None:
        R = u.new_empty(u.shape if isinstance(scheme.constraint, EdgeSpec) else 1)
    solutions = assembly.solve_all(_arrays((*images, R), scheme, first, launch), scheme, R)
    _combine(new := u.new_empty(u.shape), u, solutions, scheme)
    change = stencil.largest_change(new, u) if launch.measure else None
    return Outcome(launch.undo_stopped(new, u), change, R)


def forward(inputs: Tensors, scheme: Splitting, first: bool, spacing: tuple[float, ...]) -> Tensors:
    """The new `u`, stacked on R if it is remembered; each image's change; and what is kept."""
    arrays = _arrays(inputs, scheme, first, Launch(spacing))
    out = arrays.u.new_empty(1 + isinstance(scheme.constraint, EdgeSpec), *arrays.u.shape)
    solutions = assembly.solve_all(arrays, scheme, out[-1])
    _combine(out[0], arrays.u, solutions, scheme)
    return out, stencil.largest_change(out[0], arrays.u), solutions, arrays.moments, arrays.table


def backward(
    inputs: Tensors,
    kept: Tensors,
    grad: Tensor,
    scheme: Splitting,
    first: bool,
    spacing: tuple[float, ...],
) -> Sequence[Tensor | None]:
    arrays, grad = _arrays(inputs, scheme, first, Launch(spacing), kept[2:]), grad.contiguous()
    u, adaptive, has_gain = arrays.u, is_adaptive(scheme, first), inputs[3].numel() > 0
    to_u, to_u0 = u.new_empty(u.shape), u.new_empty(u.shape)
    transposed = assembly.solve_all(arrays, scheme, to_u, grad[0])  # R is of no use here
    to_R, scratch = (torch.empty_like(to_u), u.new_empty(2, *u.shape)) if adaptive else (u, u)
    to_gain = torch.zeros_like(arrays.gain) if has_gain else u
    sums = u.new_zeros(len(NAMES) + TOTALS.value * len(arrays.moments))
    targets = to_u, to_u0, to_R, to_gain, sums, sums[len(NAMES) :], scratch
    sources = grad, kept[1], transposed, u.numel(), *arrays[:2], *arrays[3:]
    for again in (False, True):
        arrays.launch(splitting_gradient_kernel, *targets, *sources, AGAIN=again)
    to_numbers = torch.stack([sums[NAMES.index(name)] for name in scheme.numbers(first)])
    to_maps = to_R if adaptive else None, to_gain if has_gain else None, None, None
    return to_u, to_u0, *to_maps, to_numbers, *[None] * len(inputs[7:])


KERNEL = Kernel(run, Rule(forward, backward, deterministic=False), (Form.MASKED,))
