"""Which kernel does an operation on a device, and whether it may take a call."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import compiling, self_check, shapes
from .catalogue import MODULES
from .rules import Rule
from .schemes import Form, NoKernel
from .tracing import is_eager

BACKENDS = ("auto", "torch", "fused")

_watchers: list[dict[str, bool]] = []


class Kernel(NamedTuple):
    """One operation on one kind of device. It takes and returns tensors."""

    run: Callable[..., Any]  #: records no gradients
    rule: Rule | None = None
    forms: Collection[Form] = ()  #: those that `run` has; a rule has none
    #: Turns the arguments of the rule's `forward` into those of `run`, for the check of shapes.
    as_for_run: Callable[..., tuple] = lambda *args: args


#: Given a kernel and a tiny tensor of values in [0, 1], its result and that of plain torch.
Trial = Callable[[Kernel, Tensor], tuple[Tensor, Tensor]]


def check_backend(backend: str) -> str:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be 'auto', 'torch' or 'fused', not {backend!r}")
    return backend


def allows_kernels(backend: str, *tensors: Tensor) -> bool:
    """Whether any kernel could take these tensors, of which the first decides dtype and device."""
    if check_backend(backend) == "torch" or not is_eager(*tensors):
        return False
    return tensors[0].numel() > 0 and tensors[0].dtype in (torch.float32, torch.float64)


def find(
    operation: str,
    backend: str,
    *tensors: Tensor,
    differentiable: bool | None = None,
    trial: Trial | None = None,
    forms: Collection[Form] = (),
) -> Kernel | None:
    """The kernel for an operation on these tensors, or None if plain torch has to do it.

    It has to be `differentiable` if any of them wants a gradient, unless that is given.
    Off the CPU, a kernel is used only once it has passed its `trial` on that device.
    If it lacks one of the `forms`, this raises `NoKernel`.
    """
    if not allows_kernels(backend, *tensors):
        return None
    device = _device_kind(tensors[0])
    if backend == "auto" and compiling.prefers_torch(device):
        return None
    kernel = _load(operation, device)
    if differentiable is None:
        differentiable = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
    if kernel is not None and differentiable and not _can_differentiate(kernel.rule):
        return None
    for form in forms:
        if kernel is not None and (differentiable or form not in kernel.forms):
            raise NoKernel(form.value + " with gradients" * (form in kernel.forms))
    if kernel is not None and device != "cpu":
        assert trial is not None
        if not self_check.passes(operation, tensors[0], partial(trial, kernel)):
            kernel = None
    for seen in _watchers if (operation, device) in MODULES else ():
        seen[operation] = kernel is not None
    return kernel


@contextmanager
def watched() -> Iterator[dict[str, bool]]:
    """The kernels that are asked for within the block, and whether each could run."""
    _watchers.append({})
    try:
        yield _watchers[-1]
    finally:
        _watchers.pop()


def _can_differentiate(rule: Rule | None) -> bool:
    return rule is not None and (
        rule.deterministic or not torch.are_deterministic_algorithms_enabled()
    )


def _device_kind(tensor: Tensor) -> str:
    return tensor.device.type


@cache
def _load(operation: str, device: str) -> Kernel | None:
    if (operation, device) not in MODULES or not _has_compiler(device):
        return None
    kernel: Kernel = import_module(MODULES[operation, device], __package__).KERNEL
    check, rule = shapes.CHECKS[operation], kernel.rule

    def check_rule(*args: Any) -> None:
        check(*kernel.as_for_run(*args))

    rule = rule and rule._replace(forward=partial(_with_shapes_checked, check_rule, rule.forward))
    return kernel._replace(run=partial(_with_shapes_checked, check, kernel.run), rule=rule)


def _with_shapes_checked(check: Callable[..., None], run: Callable[..., Any], *args: Any) -> Any:
    check(*args)
    return run(*args)


@cache
def _has_compiler(device: str) -> bool:
    if device != "cuda":
        return not getattr(import_module("numba.core.config"), "DISABLE_JIT", False)
    try:
        import_module("triton")
    except ImportError as error:
        warnings.warn(
            f"Triton cannot be imported ({error}), so the GPU runs plain torch, which gives the "
            "same results with many more operations; install triton, or pass backend='torch'",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True
