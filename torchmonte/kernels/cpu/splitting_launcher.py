"""The splitting kernel on tensors: from the parts' descriptions to one flat set of numbers."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..registry import Kernel
from ..schemes import (
    Additive,
    ConstantPull,
    EdgePull,
    GradientPull,
    Launch,
    Number,
    Outcome,
    ResidualPull,
    Splitting,
)
from . import splitting
from .arrays import active_channels, largest_by_image, target_for, to_arrays
from .rows import make_grid


def _flatten(description: Splitting, first: bool) -> splitting.Scheme:
    operator, modulation, pull, time = description
    numbers: dict[str, Number] = {"q": operator.q, "eps": operator.eps, "dt": time.dt}
    if operator.power is not None:
        numbers["power"] = operator.power
    if not isinstance(time, Additive):
        numbers |= {"theta": time.theta, "time_chi": time.chi}
    if modulation is not None:
        numbers |= {"chi": modulation.chi, "speckle_floor": modulation.speckle_floor or 0.0}
    match pull:
        case ConstantPull(lam):
            numbers["constant"] = lam.factor
        case GradientPull(lam):
            numbers["lam"] = lam
        case ResidualPull(eta1, constant, _):
            numbers |= {"eta1": eta1, "constant": constant}
        case EdgePull(R0, growth, rounding):
            numbers |= {"constant": R0} if first else {"growth": growth, "rounding": rounding}
    return splitting.Scheme(
        additive=isinstance(time, Additive),
        adaptive=isinstance(pull, EdgePull) and not first,
        **{name: float(value) for name, value in numbers.items()},
    )


def run(
    images: tuple[Tensor, Tensor], description: Splitting, launch: Launch, work: NDArray | None
) -> Outcome:
    """One step from `images = (u, u0)`. `work` is the last step's workspace, if there was one."""
    u, u0 = to_arrays(*images)
    pull, grid = description.pull, make_grid(u.shape, launch.spacing)
    scheme = _flatten(description, first=work is None)
    if work is None:
        R0 = scheme.constant if isinstance(pull, EdgePull) else None
        work = splitting.make_workspace(u, grid, R0)
    gain = to_arrays(pull.gain)[0] if isinstance(pull, ResidualPull) else np.empty((0, 1), u.dtype)
    out = target_for(u, launch)
    arrays = splitting.Arrays(work, u.reshape(-1), u0.reshape(-1), gain, active_channels(u, launch))
    change = splitting.advance(out, arrays, scheme, grid)
    return Outcome(torch.from_numpy(out), largest_by_image(change, u), work)


KERNEL = Kernel(run)
