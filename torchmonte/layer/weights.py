"""Running a module on weights other than those that it holds at the time."""

import copy
from collections.abc import Callable, Sequence
from types import MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..core.part import is_stock
from ..core.transfer import to_device

Result = TypeVar("Result")


def with_parameters(layer: nn.Module, values: Sequence[Tensor]) -> Any:
    """`layer`, or a twin that has these parameters. Another thread may be using the layer."""
    swaps = {id(old): new for old, new in zip(layer.parameters(), values, strict=True)}
    if all(key == id(new) for key, new in swaps.items()):
        return layer
    twins = {id(module): copy.copy(module) for module in layer.modules()}
    for twin in twins.values():
        fields = vars(twin)
        fields["_parameters"] = {k: swaps.get(id(p)) for k, p in twin._parameters.items()}
        fields["_modules"] = {k: twins.get(id(m)) for k, m in twin._modules.items()}
        for name, value in fields.items():  # a coefficient may be confined by its step's method
            if isinstance(value, MethodType) and id(value.__self__) in twins:
                fields[name] = MethodType(value.__func__, twins[id(value.__self__)])
    return twins[id(layer)]


def on_device(layer: nn.Module, device: torch.device) -> Any:
    """`layer`, or a twin whose weights are on `device`. A user's own module is left to its user."""
    first = next(layer.parameters(), None)
    if first is None or first.device == device or not is_stock(layer, own_hooks=True):
        return layer
    return with_parameters(layer, [to_device(weight, device) for weight in layer.parameters()])


def pinned(module: nn.Module, run: Callable[..., Result]) -> Callable[..., Result]:
    """`run`, which will find in `module` the parameters and buffers that it has now.

    A checkpoint runs again in the backward pass, when `functional_call` has taken its own back.
    """
    if torch.compiler.is_compiling():
        return run
    tables: list[Any] = [t for part in module.modules() for t in (part._parameters, part._buffers)]
    slots = [(table, name, value) for table in tables for name, value in table.items()]

    def run_as_then(*args: Any) -> Result:
        changed = [(t, name, then, t[name]) for t, name, then in slots if t[name] is not then]
        try:
            for table, name, then, _ in changed:
                table[name] = then
            return run(*args)
        finally:
            for table, name, _, now in changed:
                table[name] = now

    return run_as_then
