"""The partition method: Thomas's algorithm on each part of a system, one part to a lane.

1. A sweep down a part leaves `x[i] = value − factor·x[i+1] − spike·x[−1]` in each row, where
   `x[−1]` is the last unknown of the part before.
2. The last unknowns of the parts then form a tridiagonal system of their own, which the program
   solves by parallel cyclic reduction.
3. A sweep up each part gives the other unknowns.

A system is cut only as far as it takes to fill the GPU. In one part, this is Thomas's algorithm.
Arrays are (outer, n, inner), and neighbouring lanes take neighbouring systems, so loads coalesce.
"""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..registry import Kernel
from .jit import kernel

BLOCK = 256
_ENOUGH = 1 << 16  # lanes, for a large GPU
_SECTOR = 8  # the float32 values that a GPU reads together


@triton.jit
def _from_lane(values: tl.tensor, gap: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """The value of the lane `gap` on, or 0 if there is none."""
    lane = tl.arange(0, BLOCK) + gap
    return tl.where((lane >= 0) & (lane < BLOCK), tl.gather(values, lane & (BLOCK - 1), 0), 0)


@triton.jit
def _reduced(
    a: tl.tensor, c: tl.tensor, d: tl.tensor, gap: tl.tensor, BLOCK: tl.constexpr
) -> tl.tensor:
    """Solve `a·x[−gap] + x + c·x[gap] = d` across the lanes."""
    while gap < BLOCK:
        pivot = 1 - a * _from_lane(c, -gap, BLOCK) - c * _from_lane(a, gap, BLOCK)
        d = (d - a * _from_lane(d, -gap, BLOCK) - c * _from_lane(d, gap, BLOCK)) / pivot
        a = -a * _from_lane(a, -gap, BLOCK) / pivot
        c = -c * _from_lane(c, gap, BLOCK) / pivot
        gap *= 2
    return d


@kernel()
def solve_kernel(
    x: tl.tensor,
    factors: tl.tensor,
    spikes: tl.tensor,
    lower: tl.tensor,
    diagonal: tl.tensor,
    upper: tl.tensor,
    rhs: tl.tensor,
    n: tl.tensor,
    inner: tl.tensor,
    systems: tl.tensor,
    abreast: tl.tensor,
    length: tl.tensor,
    shift: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """A program takes `abreast` systems, in parts of `length` rows. Rows past the end are `x = 0`.

    `lower` is read `shift` entries back and `upper` as far ahead, which serves to transpose.
    """
    lane = tl.arange(0, BLOCK)
    system = tl.program_id(0).to(tl.int64) * abreast + lane % abreast
    row = (lane // abreast).to(tl.int64) * length
    k = (system // inner * n + row) * inner + system % inner
    exists, has_spike = system < systems, lane >= abreast
    zero = tl.zeros((BLOCK,), x.dtype.element_ty)
    value, factor, spike = zero, zero, zero - 1
    # The part's first unknown, in the same form, by the unknown of the current row.
    first_value, first_factor, first_spike = zero, zero - 1, zero
    i = length
    while i > 0:
        live = exists & (row < n)
        a = tl.load(lower + k - shift, mask=live & (row > 0), other=0)
        pivot = tl.load(diagonal + k, mask=live, other=1) - a * factor
        factor = tl.load(upper + k + shift, mask=live & (row < n - 1), other=0) / pivot
        value = (tl.load(rhs + k, mask=live, other=0) - a * value) / pivot
        spike = -a * spike / pivot
        i -= 1
        if i > 0:
            tl.store(x + k, value, mask=live)
            tl.store(factors + k, factor, mask=live)
            tl.store(spikes + k, spike, mask=live & has_spike)
            first_value -= first_factor * value
            first_spike -= first_factor * spike
            first_factor *= -factor
            k += inner
            row += 1

    pivot = 1 - factor * _from_lane(first_spike, abreast, BLOCK)
    value = (value - factor * _from_lane(first_value, abreast, BLOCK)) / pivot
    factor = -factor * _from_lane(first_factor, abreast, BLOCK) / pivot
    value = _reduced(spike / pivot, factor, value, abreast, BLOCK)
    before = _from_lane(value, -abreast, BLOCK)
    tl.store(x + k, value, mask=exists & (row < n))

    tl.debug_barrier()  # what follows reads the stores above
    while i < length - 1:
        i += 1
        k -= inner
        row -= 1
        live = exists & (row < n)
        own = tl.load(x + k, mask=live, other=0)
        own -= tl.load(spikes + k, mask=live & has_spike, other=0) * before
        value = own - tl.load(factors + k, mask=live, other=0) * value
        tl.store(x + k, value, mask=live)


def _parts(n: int, systems: int) -> int:
    """Into how many parts each system is cut: a power of two."""
    most = min(n, _ENOUGH // systems, BLOCK // min(_SECTOR, systems))
    return 1 << max(most, 1).bit_length() - 1


def _launch(x: Tensor, system: Sequence[Tensor], dim: int, transposed: bool) -> None:
    lower, diagonal, upper, rhs = (tensor.contiguous() for tensor in system)
    n, inner, systems = x.shape[dim], x.shape[dim + 1 :].numel(), x.numel() // x.shape[dim]
    matrix = (upper, diagonal, lower) if transposed else (lower, diagonal, upper)
    factors, parts = torch.empty_like(x), _parts(n, systems)
    spikes, abreast = torch.empty_like(x) if parts > 1 else factors, BLOCK // parts
    sizes = n, inner, systems, abreast, triton.cdiv(n, parts), inner * transposed
    with torch.cuda.device_of(x):
        launch = solve_kernel[(triton.cdiv(systems, abreast),)]
        launch(x, factors, spikes, *matrix, rhs, *sizes, BLOCK, num_warps=BLOCK // 32)


def solve_into(x: Tensor, system: Sequence[Tensor], dim: int, transposed: bool = False) -> None:
    """Solve along `dim`, with the matrix or its transpose. `x` is contiguous."""
    if x.shape[dim + 1 :].numel() >= _SECTOR or x.shape[:dim].numel() == 1:
        return _launch(x, system, dim, transposed)
    columns = torch.stack([tensor.movedim(dim, 0) for tensor in system]).contiguous()
    _launch(columns[3], columns.unbind(), 0, transposed)  # a lane reads a row before it writes it
    x.copy_(columns[3].movedim(0, dim))


def solve(system: tuple[Tensor, ...], dim: int, watch: bool) -> tuple[Tensor, float]:
    """As the CPU's `solve`, but it cannot `watch` the multipliers without making the host wait."""
    solve_into(x := system[3].new_empty(system[3].shape), system, dim)
    return x, math.inf


KERNEL = Kernel(solve)
