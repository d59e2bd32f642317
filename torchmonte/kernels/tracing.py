"""What Python and kernels may do with a tensor while torch traces or transforms a call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])


def is_eager(*tensors: Tensor) -> bool:
    """Whether these tensors hold real memory, and nothing traces or transforms the call.

    Compilers, `torch.func` and forward-mode AD must see every operation; a kernel would hide its
    work from them.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return False
    if torch._C._len_torch_dispatch_stack():
        return False
    for tensor in tensors:  # a generator would show in a short call, which asks a dozen times
        is_subclass = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
        if is_subclass or torch._C._functorch.is_legacy_batchedtensor(tensor):
            return False
    return True


def is_exporting() -> bool:
    """In torch 2.9, the public function also answers yes under `torch.compile`."""
    flag = getattr(torch.compiler, "_is_exporting_flag", None)
    return torch.compiler.is_exporting() if flag is None else flag


def is_compiling_for_speed() -> bool:
    """Whether `torch.compile` traces the call, with no export or transform that must see inside."""
    if not torch.compiler.is_compiling() or is_exporting():
        return False
    return not torch._C._are_functorch_transforms_active() and forward_ad._current_level < 0


def uncompiled(function: Function) -> Function:
    """For code that only decides things, and that `torch.compile` would trace in vain."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


@contextmanager
def recording() -> Iterator[None]:
    """Autograd, which is switched off inside an operator."""
    keys = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.AutogradFunctionality, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


def is_readable(*tensors: Tensor) -> bool:
    """Whether Python can look at the values without stalling a device or breaking a graph."""
    return is_eager(*tensors) and all([tensor.is_cpu for tensor in tensors])


def read_any(flags: Tensor) -> bool:
    """Whether any flag is set; under `vmap`, in any of the mapped calls."""
    traced = torch.compiler.is_compiling()
    while not traced and torch._C._functorch.is_functorch_wrapped_tensor(flags):
        flags = torch._C._functorch.get_unwrapped(flags)
    return bool(flags.any())
