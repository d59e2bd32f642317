"""What the driver expects of a step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.checks import require_kind
from ..core.part import Part, no_kernel
from ..core.state import State
from ..equation import Equation
from ..kernels.schemes import Launch
from ..kernels.tracing import is_readable

# A value may be above its stability limit by this factor, for rounding.
_SLACK = 1 + 1e-6


def worst_excess(value: Tensor | float, limit: Tensor, mask: Tensor | None) -> list[float] | None:
    """The value farthest above its limit, and that limit; None if none is, or can be seen to be."""
    if not is_readable(limit):
        return None
    above = limit * _SLACK < value
    if not (above := above if mask is None else above & mask).any():
        return None
    values, limits = (torch.as_tensor(x).detach().expand_as(above)[above] for x in (value, limit))
    worst = (values / limits).argmax()
    return [float(values[worst]), float(limits[worst])]


class Request(NamedTuple):
    """What the driver allows a kernel to do, and what it needs to know."""

    steps: int  #: the most steps to take at once
    active: Tensor | None  #: (B,), the images still to be advanced; None for all
    differentiable: bool
    measure: bool  #: whether `Progress.change` will be read

    def undo_stopped(self, new: State, old: State) -> State:
        """`new`, with the images that are not active as they were in `old`."""
        if self.active is None:
            return new
        active = self.active.reshape(-1, *(1,) * (old.u.ndim - 1))
        return new.replaced(u=torch.where(active, new.u, old.u))


class Progress(NamedTuple):
    state: State
    change: Tensor | None = None  #: (B,), `max |u_new − u|` in the last step, if it is known


class Step(Part):
    """Maps a `State` to the next. `forward` is the definition; `fused` is an optional shortcut."""

    def forward(self, state: State) -> State:
        raise NotImplementedError

    def fused(self, state: State, request: Request) -> Progress | None:
        """Take one or more steps in a kernel, leaving the images that are not active alone.

        It raises `NoKernel` if the scheme has none, and returns None to leave this call to
        `forward`. After the first step `state.u` belongs to the run, and may be overwritten.
        """
        no_kernel(self)

    def _launch(self, state: State, request: Request) -> Launch:
        return Launch(state.spacing, state.n > 0, request.active, request.measure, state.mask)


class EquationStep(Step):
    """A step for `∂u/∂t + F·S u = R·(u0 − u)`."""

    def __init__(self, equation: Equation) -> None:
        super().__init__()
        require_kind("equation", equation, Equation)
        self.equation = equation

    def _launch(self, state: State, request: Request) -> Launch:
        coupled = self.equation.diffusion.coupled and state.u.shape[1] > 1
        return super()._launch(state, request)._replace(coupled=coupled)

    def configuration(self) -> dict[str, Any]:
        return {"equation": self.equation}
