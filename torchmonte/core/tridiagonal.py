"""The batched tridiagonal solver: the choice of an algorithm, and the one derivative rule."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels import registry
from ..kernels.rules import Tensors
from ..kernels.tracing import is_eager
from . import cyclic_reduction, pivoted_reduction
from .diagonals import adjoint, made_alike, shifted
from .solution_check import can_check, is_safe, warn_if_wrong

_WORKING = torch.float32, torch.float64, torch.complex64, torch.complex128
_FEW = 8  # systems: one vector of AVX2 or NEON


class _SolverOptions(NamedTuple):
    dim: int  #: not negative
    periodic: bool
    pivot: bool
    backend: str


def solve_tridiagonal(
    lower: Tensor,
    diagonal: Tensor,
    upper: Tensor,
    rhs: Tensor,
    dim: int = -1,
    *,
    periodic: bool = False,
    pivot: bool = False,
    check: bool = True,
    backend: str = "auto",
) -> Tensor:
    """Solve `lower[i]·x[i−1] + diagonal[i]·x[i] + upper[i]·x[i+1] = rhs[i]` along `dim`.

    The four tensors, real or complex, broadcast against each other, and `dim` is an axis of the
    broadcast shape. If they do not broadcast, those with fewer axes are laid along `dim`: diagonals
    of shape `(n,)` and `rhs` of shape `(n, k)`, with `dim=0`, are one matrix and k right-hand
    sides. Shapes that fit both ways, as when k = n, broadcast and raise a `ResultWarning`;
    `diagonal[:, None]` is never in doubt.

    The result is differentiable in all four, to any order. Half precision is solved in float32.

    Args:
        lower: the entries below the diagonal: n − 1 of them, or n with `lower[0]` unused.
        diagonal: the diagonal, of length n.
        upper: the entries above it: n − 1 of them, or n with `upper[-1]` unused.
        rhs: the right-hand side.
        dim: the axis along which each system lies.
        periodic: whether the indices wrap around, so that `lower[0]` multiplies `x[-1]` and
            `upper[-1]` multiplies `x[0]`. Both then have length n.
        pivot: whether to exchange rows, which solves any system that is not singular. Without, the
            solve is stable for diagonally dominant and for Hermitian positive definite systems.
        check: whether to raise a `ResultWarning` if a singular matrix or a bad pivot has spoiled a
            solution or its gradient. That solution holds NaN, infinities or wrong numbers, and the
            others of the batch are unaffected. The check waits for a GPU, and is left out of
            compiled and exported graphs.
        backend: "auto" uses kernels where there are any, and "torch" never does.

    >>> import torch
    >>> one = torch.ones(3)
    >>> solve_tridiagonal(-one, 2 * one, -one, torch.tensor([1.0, 0.0, 1.0])).round(decimals=5)
    tensor([1., 1., 1.])
    >>> solve_tridiagonal(one, 0 * one, one, 2 * one, periodic=True, pivot=True).round(decimals=5)
    tensor([1., 1., 1.])
    """
    registry.check_backend(backend)
    system: Tensors = (lower, diagonal, upper, rhs)
    if not all(isinstance(t, Tensor) for t in system):
        raise TypeError("solve_tridiagonal takes four tensors; convert with torch.as_tensor")
    dtype = rhs.dtype
    if dtype not in _WORKING or any(t.dtype != dtype or t.shape != rhs.shape for t in system):
        system, dtype = made_alike(system, dim, periodic)
    shape = system[0].shape
    if not -len(shape) <= dim < len(shape) or shape[dim] == 0:
        raise ValueError(f"dim={dim} must name an axis of length 1 or more in {tuple(shape)}")
    options = _SolverOptions(dim % len(shape), bool(periodic), bool(pivot), backend)
    x = _solve(system, options, check)
    return x if x.dtype == dtype else x.to(dtype)


def _solve(system: Tensors, options: _SolverOptions, check: bool) -> Tensor:
    if torch.is_grad_enabled() and any(t.requires_grad for t in system) and is_eager(*system):
        return _Solve.apply(options, check, *system)
    # A tracer or a transform differentiates the plain torch that it sees.
    return _checked_solution(system, options, check)


def _checked_solution(system: Tensors, options: _SolverOptions, check: bool) -> Tensor:
    x, multiplier = _solution(system, options, watch=check)
    if check and can_check(x) and not is_safe(multiplier, x.dtype):
        with torch.no_grad():
            warn_if_wrong(system, x, lambda other: _solution(other, options)[0], *options)
    return x


def _solution(
    system: Tensors, options: _SolverOptions, watch: bool = False
) -> tuple[Tensor, float]:
    """The solution, and the largest multiplier if a kernel can `watch` them, or else infinity."""
    (dim, periodic, pivot, backend), rhs = options, system[3]
    # Thomas's kernels take only real numbers, and pay only if there are systems for their lanes.
    is_few = periodic and is_eager(*system) and rhs.numel() < _FEW * rhs.shape[dim]
    if (pivot or rhs.is_complex() or is_few) and is_eager(*system):
        parts = [tensor.real for tensor in system]
        if kernel := registry.find("pivoted solve", backend, *parts, differentiable=False):
            return kernel.run(system, dim, periodic), math.inf
    if pivot:
        x = pivoted_reduction.solve(system, dim, periodic)
    elif periodic:
        x = _bordered(system, options)
    elif kernel := registry.find("solve", backend, *system, differentiable=False, trial=_trial):
        return kernel.run(system, dim, watch)
    else:
        x = cyclic_reduction.solve(system, dim)
    # A view made inside an autograd function could not be modified in place later.
    return x.clone(memory_format=torch.contiguous_format), math.inf


def _bordered(system: Tensors, options: _SolverOptions) -> Tensor:
    """A periodic system, by eliminating all unknowns but the last: they are `y − z·x[-1]`.

    Unlike Sherman and Morrison's split, this keeps a matrix dominant or positive definite.
    """
    dim, n = options.dim, system[0].shape[options.dim]
    a, b, c, d = (tensor.narrow(dim, n - 1, 1) for tensor in system)
    if n == 1:
        return d / (a + b + c)
    lower, diagonal, upper, rhs = (tensor.narrow(dim, 0, n - 1).contiguous() for tensor in system)
    first, last = (dim, 0, 1), (dim, n - 2, 1)
    # From zeros, z would decay into subnormal numbers, which are slow. This is far below rounding.
    column = diagonal * torch.finfo(diagonal.dtype).eps ** 3
    ends = torch.arange(2, device=rhs.device) * (n - 2)
    column = column.index_add(
        dim, ends, torch.cat([lower.narrow(*first), upper.narrow(*last)], dim)
    )
    plain = _SolverOptions(dim, False, False, options.backend)
    y, z = (_solution((lower, diagonal, upper, side), plain)[0] for side in (rhs, column))
    pivot = b - a * z.narrow(*last) - c * z.narrow(*first)
    end = (d - a * y.narrow(*last) - c * y.narrow(*first)) / pivot
    return torch.cat([y - z * end, end], dim)


def _trial(kernel: registry.Kernel, x: Tensor) -> tuple[Tensor, Tensor]:
    system = -x, 2 + x.flip(0), x.flip(-1), x.flip(-2)
    return kernel.run(system, x.ndim - 1, False)[0], cyclic_reduction.solve(system, -1)


class _Solve(torch.autograd.Function):
    """For `A x = b`: `b̄ = A⁻ᴴ x̄` and `Ā = −b̄ xᴴ`. The rule calls the solver, so it nests."""

    @staticmethod
    def forward(ctx: Any, options: _SolverOptions, check: bool, *system: Tensor) -> Tensor:
        x = _checked_solution(system, options, check)
        ctx.options, ctx.check = options, check
        ctx.save_for_backward(*system[:3], x)
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (*matrix, x), (dim, periodic, _, _) = ctx.saved_tensors, ctx.options
        b = _solve((*adjoint(matrix, dim, periodic), grad), ctx.options, ctx.check)
        before, after = (shifted(x, dim, by, periodic) for by in (1, -1))
        return None, None, -b * before.conj(), -b * x.conj(), -b * after.conj(), b
