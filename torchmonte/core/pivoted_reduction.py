"""Cyclic reduction with row exchanges, in plain torch, with O(log n) launches and O(n) work.

With the unknowns in pairs `y[k] = (x[2k − 1], x[2k])`, equations 2k and 2k + 1 are a *link*
`L·y[k] + R·y[k + 1] = f`, and the links form a ring. Two neighbouring links hold all four equations
in which their shared pair occurs. Eliminating it with partial pivoting leaves one link, so this is
Gaussian elimination in another order of the columns, and only a singular matrix has a zero pivot.

An equation is a tensor whose first axis holds its coefficients and then its right side.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.rules import Tensors
from .diagonals import as_periodic, row_sums


def solve(system: Tensors, dim: int, periodic: bool) -> Tensor:
    """Solve along `dim`, given `(lower, diagonal, upper, rhs)` of one shape."""
    system = as_periodic(system, dim, periodic)
    # Pivots are compared in rows of one size. The solution does not depend on that size.
    rows = (torch.stack(system) / row_sums(system).detach()).movedim(dim + 1, -1)
    n, even, odd = rows.shape[-1], rows[..., ::2], rows[..., 1::2]
    first, second = _spaced(even, 3), _spaced(odd, 0)
    if n % 2:  # the last unknown is in two pairs, and one more equation makes the two equal
        a, b, c, d = rows.narrow(-1, n - 1, 1).unbind()
        zero = torch.zeros_like(a)
        first = torch.cat([first[..., :-1], torch.stack([a, b, zero, c, d])], -1)
        second = torch.cat([second, torch.stack([zero, zero + 1, zero - 1, zero, zero])], -1)
    pairs = _reduce([first, second])
    return _interleaved(pairs[1], pairs[0].roll(-1, -1)).narrow(-1, 0, n).movedim(-1, dim)


def _spaced(equation: Tensor, at: int, by: int = 1) -> Tensor:
    """The equation with `by` more coefficients, of 0, before coefficient `at`."""
    zeros = equation.new_zeros(by, *equation.shape[1:])
    return torch.cat([equation[:at], zeros, equation[at:]])


def _interleaved(even: Tensor, odd: Tensor) -> Tensor:
    return torch.stack([even, odd], -1).reshape(*even.shape[:-1], 2 * even.shape[-1])


def _eliminate(equations: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The equation that gives the first unknown, and the others without that unknown."""
    pivot, others = equations[0], []
    for equation in equations[1:]:
        is_larger = equation[0].abs() > pivot[0].abs()
        others.append(pivot.where(is_larger, equation))
        pivot = equation.where(is_larger, pivot)
    pivot = pivot[1:] / pivot[0]
    return pivot, [equation[1:] - equation[0] * pivot for equation in others]


def _eliminate_pair(equations: list[Tensor]) -> tuple[Tensors, list[Tensor]]:
    first, equations = _eliminate(equations)
    second, equations = _eliminate(equations)
    return (first, second), equations


def _substitute(pivots: Tensors, known: Tensor) -> Tensor:
    """The pair that `pivots` give, once the unknowns that follow it in them are known."""
    for pivot in reversed(pivots):
        known = torch.cat([(pivot[-1] - (pivot[:-1] * known).sum(0))[None], known])
    return known.narrow(0, 0, 2)


def _reduce(links: list[Tensor]) -> Tensor:
    """Eliminate the odd pairs, solve for the even ones, and substitute back."""
    count = links[0].shape[-1]
    if count == 1:  # the ring closes on itself
        pivots, _ = _eliminate_pair([torch.cat([e[:2] + e[2:4], e[4:]]) for e in links])
        return _substitute(pivots, links[0][:0])
    half = count // 2
    # The columns are the shared pair, the pair before it and the pair after it.
    before = [torch.cat([e[2:4], e[:2], e[4:]])[..., : 2 * half : 2] for e in links]
    equations = [_spaced(e, 4, 2) for e in before] + [_spaced(e[..., 1::2], 2, 2) for e in links]
    pivots, joined = _eliminate_pair(equations)
    if count % 2:  # the last link has no partner, and waits for the next round
        joined = [torch.cat([new, e[..., -1:]], -1) for new, e in zip(joined, links, strict=True)]
    even = _reduce(joined)
    odd = _substitute(pivots, torch.cat([even, even.roll(-1, -1)]).narrow(-1, 0, half))
    return _interleaved(even, F.pad(odd, (0, count % 2))).narrow(-1, 0, count)
