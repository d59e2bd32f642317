"""The one place that decides between kernels and plain torch."""

from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import openmp  # noqa: F401  (its fork handler must be in place before any layer runs)

BACKENDS = ("auto", "torch", "fused")


def check(backend: str) -> str:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be 'auto', 'torch' or 'fused', not {backend!r}")
    return backend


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
    return all(
        type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__
        and not torch._C._functorch.is_legacy_batchedtensor(tensor)
        for tensor in tensors
    )


def is_readable(*tensors: Tensor) -> bool:
    """Whether Python can look at the values without stalling a device or breaking a graph."""
    return is_eager(*tensors) and all(tensor.device.type == "cpu" for tensor in tensors)


def read_any(flags: Tensor) -> bool:
    """Whether any flag is set; under `vmap`, in any of the mapped calls."""
    traced = torch.compiler.is_compiling()
    while not traced and torch._C._functorch.is_functorch_wrapped_tensor(flags):
        flags = torch._C._functorch.get_unwrapped(flags)
    return bool(flags.any())


def pick(backend: str, *tensors: Tensor) -> str | None:
    """The kernels that can run on these tensors: "cpu", "triton", or None for plain torch."""
    if check(backend) == "torch" or not is_eager(*tensors) or tensors[0].numel() == 0:
        return None
    if tensors[0].dtype not in (torch.float32, torch.float64):
        return None
    if tensors[0].device.type == "cpu":
        return "cpu"
    return "triton" if tensors[0].device.type == "cuda" and _has_triton() else None


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None
