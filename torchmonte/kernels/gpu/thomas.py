"""Thomas's algorithm, one system to a lane. Arrays are (n, systems), so that loads coalesce."""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel

BLOCK = 32


@triton.jit
def solve_kernel(
    x: tl.tensor,
    factors: tl.tensor,
    lower: tl.tensor,
    diagonal: tl.tensor,
    upper: tl.tensor,
    rhs: tl.tensor,
    n: tl.tensor,
    systems: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    k = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = k < systems
    factor = tl.zeros((BLOCK,), x.dtype.element_ty)
    value = tl.zeros((BLOCK,), x.dtype.element_ty)
    i = 0
    while i < n:
        a = tl.load(lower + k, mask=live & (i > 0), other=0)
        pivot = tl.load(diagonal + k, mask=live, other=1) - a * factor
        factor = tl.load(upper + k, mask=live & (i < n - 1), other=0) / pivot
        value = (tl.load(rhs + k, mask=live, other=0) - a * value) / pivot
        tl.store(factors + k, factor, mask=live)
        tl.store(x + k, value, mask=live)
        k += systems
        i += 1
    tl.debug_barrier()  # what follows reads the stores above
    while i > 0:
        k -= systems
        i -= 1
        value = (
            tl.load(x + k, mask=live, other=0) - tl.load(factors + k, mask=live, other=0) * value
        )
        tl.store(x + k, value, mask=live)


def _solve_columns(columns: Sequence[Tensor]) -> Tensor:
    x, factors = torch.empty_like(columns[3]), torch.empty_like(columns[3])
    n, systems = len(x), x[0].numel()
    with torch.cuda.device_of(x):
        grid = (triton.cdiv(systems, BLOCK),)
        solve_kernel[grid](x, factors, *columns, n, systems, BLOCK, num_warps=1)
    return x


def solve_stacked(system: Tensor, dim: int) -> Tensor:
    """As `solve`, for the four along a first axis, which `dim` does not count. It gives a view."""
    return _solve_columns(system.movedim(dim + 1, 1).contiguous().unbind()).movedim(0, dim)


def solve(system: tuple[Tensor, ...], dim: int, watch: bool) -> tuple[Tensor, float]:
    """As the CPU's `solve`, but it cannot `watch` the multipliers without making the host wait."""
    x = _solve_columns([tensor.movedim(dim, 0).contiguous() for tensor in system])
    return x.movedim(0, dim).clone(memory_format=torch.contiguous_format), math.inf


KERNEL = Kernel(solve)
