"""Recognising the combinations of parts that have a kernel, and handing them over as numbers."""

import copy
import inspect
import math
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..coefficient import Coefficient
from ..equation import (
    ABO,
    CCAD,
    Constant,
    EdgeAdaptive,
    Equalizer,
    Equation,
    GradientNorm,
    Heat,
    Residual,
)
from ..equation.constraints import ROUNDING
from ..equation.modulators import SPECKLE_FLOOR
from ..kernels.bridge import Rule, to_arrays
from ..kernels.gpu import self_check
from ..state import State
from ..stencil import Spacing
from .base import Progress, Request


def is_stock(part: object, kind: type) -> bool:
    """Whether `part` computes what `kind` does: a subclass may change only its construction."""
    return isinstance(part, kind) and _overrides_nothing(type(part), kind)  # type: ignore[arg-type]


@cache
def _overrides_nothing(subclass: type, kind: type) -> bool:
    names = [name for name in dir(kind) if not name.startswith("__") and name != "extra_repr"]
    return all(
        inspect.getattr_static(subclass, name) is inspect.getattr_static(kind, name)
        for name in names
    )


def _gain(state: State) -> Tensor:
    """`1/σ²` with a row for each of the B·C channels: one value, or one for each pixel."""
    shape = state.u.shape
    pixels = shape[2:] if math.prod(state.sigma.shape[2:]) > 1 else state.sigma.shape[2:]
    return state.sigma.pow(-2).expand(*shape[:2], *pixels).reshape(shape[0] * shape[1], -1)


def _channels(state: State, request: Request) -> NDArray:
    """Which of the B·C channels are still to be advanced."""
    batch, channels = state.u.shape[:2]
    if request.active is None:
        return np.arange(batch * channels)
    return np.flatnonzero(request.active.numpy().repeat(channels))


def _progress(state: State, out: Tensor, change: NDArray, count: int, **changes: Any) -> Progress:
    by_image = change.reshape(len(out), -1).max(1)
    return Progress(state.advanced(out, count, **changes), torch.from_numpy(by_image), True)


def _target(state: State, u: NDArray) -> NDArray:
    # NumPy asks for huge pages where torch does not, which halves the cost of a fresh image.
    return np.empty_like(u) if state.n == 0 else u


class _Listed(nn.Module):
    """Stands in for a coefficient, with one given value for each step."""

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.listed = values

    def forward(self, state: State) -> Tensor:
        return self.listed[state.n]


def _monte_slots(step: Any) -> list[tuple[nn.Module, str]]:
    """Where the columns of the kernel's table come from."""
    diffusion, constraint = step.equation.diffusion, step.equation.constraint
    owners = diffusion, diffusion, constraint, constraint, step
    return list(zip(owners, ("q", "eps", "eta1", "constant", "omega"), strict=True))


def _monte_reference(step: Any, spacing: Spacing, *inputs: Tensor) -> Tensor:
    """The step's own `forward`, as a function of the kernel's inputs."""
    u, u0, gain, table = inputs
    twin = copy.deepcopy(step)
    for (owner, name), column in zip(_monte_slots(twin), table.unbind(1), strict=True):
        setattr(owner, name, _Listed(column))
    pixels = u.shape[2:] if gain.shape[1] > 1 else (1,) * len(spacing)
    state = State(u, u0, gain.rsqrt().reshape(*u.shape[:2], *pixels), spacing)
    for _ in table:
        state = twin(state)
    return state.u


def _triton_monte(inputs: tuple[Tensor, ...], spacing: Spacing) -> Tensor:
    from ..kernels.gpu import monte

    return monte.advance(inputs, spacing)


def _trial(step: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    table = x.new_tensor([[1.0, 0.01, 0.4, 0.0, 1.0], [1.8, 0.05, 0.3, 0.1, 0.9]])
    inputs, spacing = (x, x, x.new_tensor([[100.0], [25.0]]), table), (2.0, 1.0, 0.5)[5 - x.ndim :]
    return _triton_monte(inputs, spacing), _monte_reference(step, spacing, *inputs)


def monte(step: Any, state: State, request: Request) -> Progress | None:
    """Steps of a `NonflatExplicit` on the CCAD operator and the pixelwise residual constraint."""
    equation = step.equation
    diffusion, constraint = equation.diffusion, equation.constraint
    if not (is_stock(equation, Equation) and equation.modulator is None):
        return None
    if not (is_stock(diffusion, CCAD) and is_stock(constraint, Residual)):
        return None
    if constraint.windowed or (diffusion.coupled and state.u.shape[1] > 1):
        return None
    numbers = [getattr(owner, name) for owner, name in _monte_slots(step)]
    if request.kernels == "cpu" and all(number.raw is None for number in numbers):
        table = state.u.new_tensor([[number.fixed for number in numbers]] * request.steps)
    else:
        table = torch.stack([number.over(state, request.steps) for number in numbers], 1)
    inputs = state.u, state.u0, _gain(state), table
    if request.kernels == "triton":
        if request.differentiable or not self_check.passes("MONTE", state.u, partial(_trial, step)):
            return None
        return Progress(state.advanced(_triton_monte(inputs, state.spacing), request.steps))

    from ..kernels.cpu import monte as kernel
    from ..kernels.cpu.rows import make_grid

    grid = make_grid(state.u.shape, state.spacing)
    if request.differentiable:
        from ..kernels.cpu.monte_gradient import backward

        reference = partial(_monte_reference, step, state.spacing)
        rule = Rule(partial(kernel.forward, grid=grid), partial(backward, grid=grid), reference)
        result, moved, *_ = rule(*inputs)
        return _progress(state, result, moved.numpy(), request.steps)._replace(masked=False)
    arrays = to_arrays(*inputs)
    out = _target(state, arrays[0])
    change = kernel.advance(out, arrays, _channels(state, request), grid)
    return _progress(state, torch.from_numpy(out), change, request.steps)


def _operator_numbers(diffusion: Any, state: State) -> dict[str, Any] | None:
    if is_stock(diffusion, Heat):
        return {"q": 0.0, "eps": 1.0}
    if not (is_stock(diffusion, CCAD) or is_stock(diffusion, ABO)):
        return None
    if diffusion.coupled and state.u.shape[1] > 1:
        return None
    q = diffusion.exponent(state)
    power = (diffusion.alpha(state) - q) / 2 if isinstance(diffusion, ABO) else 0.0
    return {"q": q, "eps": diffusion.eps(state), "power": power}


def _modulator_numbers(modulator: Any, state: State) -> dict[str, Any] | None:
    if modulator is None:
        return {}
    if not is_stock(modulator, Equalizer):
        return None
    return {"chi": modulator.chi(state), "speckle_floor": SPECKLE_FLOOR * modulator.speckle}


def _constraint_numbers(constraint: Any, state: State) -> dict[str, Any] | None:
    if constraint is None:
        return {}
    if is_stock(constraint, Constant) and not constraint.lam.follows_sigma:
        return {"constant": constraint.lam(state)}
    if is_stock(constraint, GradientNorm):
        return {"lam": constraint.lam(state)}
    if is_stock(constraint, Residual) and not constraint.windowed:
        return {"eta1": constraint.eta1(state), "constant": constraint.constant(state)}
    if is_stock(constraint, EdgeAdaptive):
        if state.n == 0:
            return {"constant": constraint.R0(state)}
        return {"adaptive": ROUNDING, "growth": constraint.growth(state)}
    return None


def splitting(
    equation: Equation, time: dict[str, Coefficient], state: State, request: Request
) -> Progress | None:
    """One AOS or ADI step, without gradients. `time` holds the step's own coefficients."""
    if request.kernels != "cpu" or request.differentiable or not is_stock(equation, Equation):
        return None
    numbers = {name: coefficient(state) for name, coefficient in time.items()}
    for part in (
        _operator_numbers(equation.diffusion, state),
        _modulator_numbers(equation.modulator, state),
        _constraint_numbers(equation.constraint, state),
    ):
        if part is None:
            return None
        numbers |= part

    from ..kernels.cpu import splitting as kernel
    from ..kernels.cpu.rows import make_grid

    scheme = kernel.Scheme(**{name: float(value) for name, value in numbers.items()})
    grid = make_grid(state.u.shape, state.spacing)
    u, u0, gain = to_arrays(state.u, state.u0, _gain(state))
    workspace = state.carry
    if state.n == 0:
        adaptive = isinstance(equation.constraint, EdgeAdaptive)
        workspace = kernel.make_workspace(u, grid, scheme.constant if adaptive else None)
    out = _target(state, u)
    change = kernel.advance(out, (workspace, u, u0, gain), _channels(state, request), scheme, grid)
    return _progress(state, torch.from_numpy(out), change, 1, carry=workspace)
