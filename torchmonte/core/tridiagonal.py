"""The batched tridiagonal solver and its one derivative rule."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..kernels import registry
from ..kernels.tracing import is_eager
from . import cyclic_reduction

_WORKING = torch.float32, torch.float64


def solve_tridiagonal(
    lower: Tensor,
    diagonal: Tensor,
    upper: Tensor,
    rhs: Tensor,
    dim: int = -1,
    *,
    backend: str = "auto",
) -> Tensor:
    """Solve `lower[i]·x[i−1] + diagonal[i]·x[i] + upper[i]·x[i+1] = rhs[i]` along `dim`.

    The four tensors broadcast against each other, and `dim` is an axis of the broadcast shape.
    `lower[0]` and `upper[-1]` are never read. The result is differentiable in all four, to any
    order. Half precision is solved in float32.

    There is **no pivoting**: the solve is stable for diagonally dominant and for symmetric positive
    definite systems. A singular system, or any other that meets a zero pivot, raises nothing: its
    solution holds infinities or NaN, or huge values if rounding hides the zero. The other systems
    of the batch are unaffected.

    Args:
        lower: the entries below the diagonal.
        diagonal: the diagonal.
        upper: the entries above it.
        rhs: the right-hand side.
        dim: the axis along which each system lies.
        backend: "auto" uses kernels where there are any, and "torch" never does.

    >>> import torch
    >>> one = torch.ones(3)
    >>> solve_tridiagonal(-one, 2 * one, -one, torch.tensor([1.0, 0.0, 1.0])).round(decimals=5)
    tensor([1., 1., 1.])
    """
    registry.check_backend(backend)
    system: tuple[Tensor, ...] = (lower, diagonal, upper, rhs)
    if not all(isinstance(t, Tensor) and not t.is_complex() for t in system):
        raise TypeError("solve_tridiagonal takes four real tensors; convert with torch.as_tensor")
    dtype = rhs.dtype
    if dtype not in _WORKING or any(t.dtype != dtype or t.shape != rhs.shape for t in system):
        system, dtype = _made_alike(system)
    shape = system[0].shape
    if not -len(shape) <= dim < len(shape) or shape[dim] == 0:
        raise ValueError(f"dim={dim} must name an axis of length 1 or more in {tuple(shape)}")
    x = _solve(system, dim % len(shape), backend)
    return x if x.dtype == dtype else x.to(dtype)


def _made_alike(system: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], torch.dtype]:
    """The tensors in one shape and one working precision, and the dtype of their solution."""
    dtype = reduce(torch.promote_types, [tensor.dtype for tensor in system])
    dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
    working = torch.promote_types(dtype, torch.float32)
    try:
        return torch.broadcast_tensors(*(tensor.to(working) for tensor in system)), dtype
    except RuntimeError as error:
        raise ValueError(
            f"shapes {[tuple(tensor.shape) for tensor in system]} do not broadcast; all three "
            "diagonals have the full length n, with lower[0] and upper[-1] unused"
        ) from error


def _solve(system: tuple[Tensor, ...], dim: int, backend: str) -> Tensor:
    if not is_eager(*system):
        return cyclic_reduction.solve(system, dim)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in system):
        return _Solve.apply(dim, backend, *system)
    return _solution(system, dim, backend)


def _solution(system: tuple[Tensor, ...], dim: int, backend: str) -> Tensor:
    if kernel := registry.find("solve", backend, *system, differentiable=False, trial=_trial):
        return kernel.run(system, dim)
    # A view made inside an autograd function could not be modified in place later.
    return cyclic_reduction.solve(system, dim).clone(memory_format=torch.contiguous_format)


def _shifted(x: Tensor, dim: int, by: int) -> Tensor:
    """`x[i − by]` for `by` = ±1, and 0 where there is none."""
    zero, kept = torch.zeros_like(x.narrow(dim, 0, 1)), x.shape[dim] - 1
    parts = [zero, x.narrow(dim, 0, kept)] if by == 1 else [x.narrow(dim, 1, kept), zero]
    return torch.cat(parts, dim)


def _trial(kernel: registry.Kernel, x: Tensor) -> tuple[Tensor, Tensor]:
    system = -x, 2 + x.flip(0), x.flip(-1), x.flip(-2)
    return kernel.run(system, x.ndim - 1), cyclic_reduction.solve(system, -1)


class _Solve(torch.autograd.Function):
    """For `A x = b`: `b̄ = A⁻ᵀ x̄` and `Ā = −b̄ xᵀ`. The rule calls the solver, so it nests."""

    @staticmethod
    def forward(ctx: Any, dim: int, backend: str, *system: Tensor) -> Tensor:
        x = _solution(system, dim, backend)
        ctx.dim, ctx.backend = dim, backend
        ctx.save_for_backward(*system[:3], x)
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (lower, diagonal, upper, x), dim = ctx.saved_tensors, ctx.dim
        transposed = (_shifted(upper, dim, 1), diagonal, _shifted(lower, dim, -1), grad)
        b = _solve(transposed, dim, ctx.backend)
        return None, None, -b * _shifted(x, dim, 1), -b * x, -b * _shifted(x, dim, -1), b
