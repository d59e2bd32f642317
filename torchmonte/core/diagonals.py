"""How four tensors stand for a batch of tridiagonal systems, `(lower, diagonal, upper, rhs)`."""

from collections.abc import Sequence
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.rules import Tensors
from .checks import ResultWarning, warn


def made_alike(system: Tensors, dim: int, periodic: bool) -> tuple[Tensors, torch.dtype]:
    """The tensors in one shape and one working precision, and the dtype of their solution."""
    dtype = reduce(torch.promote_types, [tensor.dtype for tensor in system])
    dtype = dtype if dtype.is_floating_point or dtype.is_complex else torch.get_default_dtype()
    working = torch.promote_types(dtype, torch.float32)
    ndim = max([tensor.ndim for tensor in system])
    if not -ndim <= dim < ndim:
        raise ValueError(f"dim={dim} must name one of the {ndim} axes of {_shapes(system)}")
    system = _arranged(tuple(tensor.to(working) for tensor in system), dim % ndim - ndim, periodic)
    return torch.broadcast_tensors(*system), dtype


def _shapes(system: Tensors) -> list[tuple[int, ...]]:
    return [tuple(tensor.shape) for tensor in system]


def _common_shape(system: Tensors, dim: int) -> list[int] | None:
    """As `torch.broadcast_shapes`, whose error a compiler would not let us catch."""
    shape = [1] * max([tensor.ndim for tensor in system])
    for tensor in system:
        for axis, size in enumerate(tensor.shape, len(shape) - tensor.ndim):
            if shape[axis] == 1:
                shape[axis] = size
            elif size != 1 and size != shape[axis]:
                return None
    # Where n = 1, off-diagonals of length n − 1 would broadcast the whole system away.
    is_lost = shape[dim] == 0 or (shape[dim] == 1 and shape[-1] == 0)
    return None if is_lost and system[1].numel() > 0 and system[3].numel() > 0 else shape


def _arranged(system: Tensors, dim: int, periodic: bool) -> Tensors:
    """The first reading under which the tensors broadcast. `dim` counts from the end."""
    shape, ndim = _common_shape(system, dim), max([tensor.ndim for tensor in system])
    lack_columns = [dim < -1 and 0 < tensor.ndim <= ndim + dim + 1 for tensor in system]
    if shape is not None and (torch.compiler.is_compiling() or not any(lack_columns)):
        return system
    turned = tuple(
        tensor.reshape(*tensor.shape, *[1] * (-1 - dim)) if lacks else tensor
        for tensor, lacks in zip(system, lack_columns, strict=True)
    )
    if shape is None:
        for reading in (system, turned):
            reading = reading if periodic else _padded(reading, dim)
            if _common_shape(reading, dim) is not None:
                return reading
        lengths = "n, as a periodic system needs" if periodic else "n or n − 1"
        raise ValueError(
            f"shapes {_shapes(system)} do not fit: along dim, diagonal and rhs have the full "
            f"length n, and lower and upper have {lengths}; all other axes must broadcast"
        )
    other = _common_shape(turned if periodic else _padded(turned, dim), dim)
    varies = any(t.shape[-1] > 1 for t, lacks in zip(system, lack_columns, strict=True) if lacks)
    if varies and other is not None and torch.Size(other).numel() <= torch.Size(shape).numel():
        warn(
            f"shapes {_shapes(system)} broadcast from the last axis, so the tensors with fewer "
            f"axes do not run along dim={dim + ndim}. If they should, as for one matrix and "
            f"several right-hand sides, pass each as t[...{', None' * (-1 - dim)}]; if not, pass "
            "t[None]",
            ResultWarning,
        )
    return system


def _padded(system: Tensors, dim: int) -> Tensors:
    """Off-diagonals of length n − 1 get their unused slot."""
    lower, diagonal, upper, rhs = system
    lengths = [tensor.shape[dim] if tensor.ndim >= -dim else 1 for tensor in system]
    n = max(lengths[1], lengths[3])
    if lengths[0] != 1 and lengths[0] == n - 1:
        lower = F.pad(lower, (0, 0) * (-1 - dim) + (1, 0))
    if lengths[2] != 1 and lengths[2] == n - 1:
        upper = F.pad(upper, (0, 0) * (-1 - dim) + (0, 1))
    return lower, diagonal, upper, rhs


def shifted(x: Tensor, dim: int, by: int, periodic: bool) -> Tensor:
    """`x[i − by]` for `by` = ±1. Where there is none it wraps around, or is 0."""
    if periodic:
        return x.roll(by, dim)
    zero, kept = torch.zeros_like(x.narrow(dim, 0, 1)), x.shape[dim] - 1
    parts = [zero, x.narrow(dim, 0, kept)] if by == 1 else [x.narrow(dim, 1, kept), zero]
    return torch.cat(parts, dim)


def adjoint(matrix: Sequence[Tensor], dim: int, periodic: bool) -> Tensors:
    """The three diagonals of the conjugate transpose."""
    lower, diagonal, upper = (tensor.conj() for tensor in matrix)
    return shifted(upper, dim, 1, periodic), diagonal, shifted(lower, dim, -1, periodic)


def as_periodic(system: Tensors, dim: int, periodic: bool) -> Tensors:
    """The same system with its corners spelled out: 0 in the unused slots, whatever they held."""
    if periodic:
        return system
    lower, diagonal, upper, rhs = system
    n, others = rhs.shape[dim], (0, 0) * (rhs.ndim - 1 - dim % rhs.ndim)
    lower = F.pad(lower.narrow(dim, 1, n - 1), (*others, 1, 0))
    upper = F.pad(upper.narrow(dim, 0, n - 1), (*others, 0, 1))
    return lower, diagonal, upper, rhs


def row_sums(system: Tensors) -> Tensor:
    """The sum of the magnitudes in each row of a periodic matrix."""
    return system[0].abs() + system[1].abs() + system[2].abs()
