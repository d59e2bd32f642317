"""A call's guide and coefficients, on their way into `State.args`."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..core import checks
from ..core.coefficient import Coefficient
from ..core.state import GUIDE, State
from ..kernels.tracing import is_compiling_for_speed, is_readable

# A tensor may overstep a bound by this much, as a sigmoid or a softplus does when it saturates.
_SLACK = 1e-3
_REMEDY = "; keep it in range, as with a sigmoid or a softplus"


def named(name: str, layer: nn.Module, error: type[Exception] = TypeError) -> Coefficient:
    """The layer's one coefficient of this name."""
    known = [module for module in layer.modules() if isinstance(module, Coefficient)]
    found = [coefficient for coefficient in known if coefficient.name == name]
    if not found:
        names = ", ".join([coefficient.name for coefficient in known])
        raise error(
            f"this {type(layer).__name__} has no coefficient {name!r}; "
            + (f"it has {names}" if known else "it has none, unlike the papers' schemes")
        )
    if len(found) > 1:
        raise error(
            f"several parts have a {name}; give one of them another name, as in "
            f"part.{name}.name = 'other_{name}'"
        )
    return found[0]


def gather(
    layer: nn.Module, x: Tensor, guide: Tensor | None, coefficients: Mapping[str, Any]
) -> dict[str, Tensor]:
    """What was given, in the precision of the run. Each has the axes of `x`, or none."""
    if guide is None and not coefficients:
        return {}
    checks.check_images(x)
    like, args = x.to(torch.promote_types(x.dtype, torch.float32)), {}
    for name, value in coefficients.items():
        coefficient = named(name, layer)
        if value is not None:
            args[name] = _as_tensor(coefficient, value, like)
    if guide is not None:
        args[GUIDE] = _as_guide(guide, layer, like)
    return args


def _as_tensor(coefficient: Coefficient, value: Any, x: Tensor) -> Tensor:
    if isinstance(value, (Real, torch.SymFloat)):  # torch 2.9 cannot trace a union
        if not is_compiling_for_speed():
            coefficient.check(float(value))
        return x.new_ones(()) * cast(float, value)  # a factor is not built into a compiled graph
    if not isinstance(value, (Tensor, np.ndarray, list, tuple)):
        raise TypeError(
            f"{coefficient.name} must be a number or a tensor, not {type(value).__name__}"
        )
    if isinstance(value, Tensor) and value.ndim == 0:
        return value.to(x.device, x.dtype)
    return checks.broadcast_values(coefficient.name, cast(checks.Sigma, value), x)


def _as_guide(guide: Tensor, layer: nn.Module, x: Tensor) -> Tensor:
    if not any(getattr(module, "reads_guide", False) for module in layer.modules()):
        raise ValueError(
            f"this {type(layer).__name__} cannot use a guide; choose a scheme that finds edges, "
            "such as PeronaMalik, TV or MONTE, or set reads_guide = True on a part of your own "
            "that reads state.edges()"
        )
    if not isinstance(guide, Tensor) or not guide.is_floating_point():
        got = guide.dtype if isinstance(guide, Tensor) else type(guide).__name__
        raise TypeError(f"guide must be a floating-point tensor, nominally in [0, 1], not {got}")
    shape = tuple(guide.shape)
    guide = guide[None, None] if shape == x.shape[2:] else guide
    fits = guide.shape[2:] == x.shape[2:] and guide.shape[1] > 0
    if not (fits and (guide.shape[0] == 1 or guide.shape[0] == x.shape[0])):
        raise ValueError(
            f"guide of shape {shape} does not fit images of shape {tuple(x.shape)}; give one of "
            "their shape, with any number of channels, for each image or for all"
        )
    return guide.to(x.device, x.dtype)


def in_range(layer: nn.Module, state: State) -> State:
    """The state with `args` that are safe to use. What they hold in the holes has no effect."""
    if state.args is None:
        return state
    args = {
        name: _usable_guide(state) if name == GUIDE else _bounded(named(name, layer), own, state)
        for name, own in state.args.items()
    }
    return state.replaced(args=args)


def _bounded(coefficient: Coefficient, values: Tensor, state: State) -> Tensor:
    if state.mask is not None and values.ndim:
        values = torch.where(state.mask, values, coefficient.fixed)
    low, high = coefficient.valid[:2]
    if is_readable(values) and values.numel():
        least, most = map(float, values.detach().aminmax())
        for extreme in (least, most):
            coefficient.check(extreme, _SLACK, _REMEDY)
        if low <= least and most <= high:
            return values  # a clamp would keep one more map for the backward pass
    return values.clamp(low, high)


def _usable_guide(state: State) -> Tensor:
    guide, mask = state.edges()
    guide = guide if mask is None else torch.where(mask, guide, 0)
    if is_readable(guide) and not guide.isfinite().all():
        raise ValueError("guide holds NaN or infinity at valid pixels; mask them, or mend it")
    return guide
