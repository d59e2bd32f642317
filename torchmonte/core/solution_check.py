"""Warning of tridiagonal systems whose solution cannot be trusted.

Each row is divided by the sum of its magnitudes, so the scale of an equation does not matter.
A solution is *doubtful* if its residual, with what rounding could hide of it, exceeds √ε of the
right side. Only then is the condition number estimated, by one solve with the adjoint.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels import registry
from ..kernels.rules import Tensors
from ..kernels.tracing import read_any
from .checks import ResultWarning, warn
from .diagonals import adjoint, as_periodic, row_sums, shifted

# The largest bound on the relative error that passes. Rounding leaves a singular matrix near 1.
_ERROR_BOUND = 0.1


def can_check(x: Tensor) -> bool:
    """Whether `x` has values to read. Under `torch.func` it has, and in a graph it has not."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if torch._C._len_torch_dispatch_stack() or torch._C._functorch.is_legacy_batchedtensor(x):
        return False
    if x.is_meta or type(x).__torch_dispatch__ is not Tensor.__torch_dispatch__:
        return False
    return x.numel() > 0 and not (x.is_cuda and torch.cuda.is_current_stream_capturing())


def is_safe(multiplier: float, dtype: torch.dtype) -> bool:
    """With no multiplier above m < 1, the condition number is at most 4 / (1 − m)²."""
    return multiplier < 1 and 4 * torch.finfo(dtype).eps <= _ERROR_BOUND * (1 - multiplier) ** 2


def magnitudes(system: Tensors, x: Tensor, dim: int, periodic: bool, backend: str) -> Tensor:
    """The largest residual, right side and unknown of each system, along a new first axis."""
    if kernel := registry.find("residual", backend, x, *system, differentiable=False):
        return kernel.run(system, x, dim, periodic)
    lower, diagonal, upper, rhs = system = as_periodic(system, dim, periodic)
    before, after = (shifted(x, dim, by, periodic) for by in (1, -1))
    residual, sums = rhs - lower * before - diagonal * x - upper * after, row_sums(system)
    return torch.stack([t.amax(dim) for t in (residual.abs() / sums, rhs.abs() / sums, x.abs())])


def warn_if_wrong(
    system: Tensors,
    x: Tensor,
    solve: Callable[[Tensors], Tensor],
    dim: int,
    periodic: bool,
    pivot: bool,
    backend: str,
) -> None:
    """Warn if `x`, which `solve` gave, does not solve a system or is not determined by it."""
    residual, side, size = magnitudes(system, x, dim, periodic, backend).unbind()
    limits = torch.finfo(size.dtype)
    # The comparisons are such that NaN fails them.
    doubtful = ~(residual + limits.eps * size - limits.eps**0.5 * side <= limits.tiny)
    if not read_any(doubtful):
        return
    system = as_periodic(tuple(tensor.detach() for tensor in system), dim, periodic)
    sums, probe = row_sums(system), x.detach() / size.unsqueeze(dim)
    response = solve((*adjoint(system[:3], dim, periodic), probe))
    condition = (sums * response.abs()).sum(dim) / probe.abs().sum(dim)
    backward_error = (residual / size).clamp(min=limits.eps)
    is_stable = backward_error <= limits.eps**0.5
    passes = is_stable & (condition.maximum(size / side) * backward_error <= _ERROR_BOUND)
    if not read_any(doubtful & ~passes):
        return
    # NaN that was passed in comes out again, which is no fault of the matrix.
    failed = doubtful & ~passes & (sums + system[3].abs()).isfinite().all(dim)
    if read_any(failed):
        warn(_message(failed, pivot, limits.bits), ResultWarning)


def _message(failed: Tensor, pivot: bool, bits: int) -> str:
    which = "the solution"
    if failed.numel() > 1 and not torch._C._are_functorch_transforms_active():
        first = tuple(failed.nonzero()[0].tolist())
        which = f"{int(failed.sum())} of {failed.numel()} solutions, the first at {first},"
    advice = (
        "" if pivot else ", or it has a zero or tiny pivot, which pivot=True avoids",
        "; if it is only nearly singular, use double precision" if bits < 64 else "",
    )
    return (
        f"solve_tridiagonal: {which} may be wrong. The matrix is singular to working precision"
        + "".join(advice)
    )
