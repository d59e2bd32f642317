"""A tridiagonal solve in plain torch, with O(log n) launches and O(n) work."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.tracing import is_exporting


def solve(system: tuple[Tensor, ...], dim: int) -> Tensor:
    """Solve along `dim`, given `(lower, diagonal, upper, rhs)` of one shape."""
    a, b, c, d = (tensor.movedim(dim, -1) for tensor in system)
    # The unused slots may hold anything, NaN included.
    a, c = F.pad(a[..., 1:], (1, 0)), F.pad(c[..., :-1], (0, 1))
    is_open = is_exporting() and isinstance(b.shape[-1], torch.SymInt)
    return (_reduce_in_a_loop if is_open else _reduce)(a, b, c, d).movedim(-1, dim)


def _reduce_in_a_loop(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """For an exported graph that serves any length. It takes O(n log n) work.

    Each round eliminates from every equation the unknowns `gap` away, and doubles that gap.
    """

    def is_coupled(gap: Tensor, rows: Tensor) -> Tensor:
        return gap < rows.shape[-1]

    def eliminate(gap: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        # Beyond either end, the coefficient of the row that is read is 0.
        n, (a, c, d) = rows.shape[-1], rows.unbind()
        index = torch.arange(n, device=rows.device)
        before, after = (rows.index_select(-1, (index + k).clamp(0, n - 1)) for k in (-gap, gap))
        new = torch.stack([-a * before[0], -c * after[1], d - a * before[2] - c * after[2]])
        return 2 * gap, (new / (1 - a * before[1] - c * after[0])).contiguous()

    start = (
        torch.ones((), dtype=torch.long, device=b.device),
        (torch.stack([a, c, d]) / b).contiguous(),
    )
    solved: Tensor = torch.ops.higher_order.while_loop(is_coupled, eliminate, start, ())[1][2]
    return solved


def _reduce(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """Eliminate the even unknowns, solve for the odd ones, and substitute back."""
    n = b.shape[-1]
    if n == 1:
        return d / b
    if n % 2 == 0:  # the equation x = 0 gives the last odd unknown its second neighbour
        a, b, c, d = (
            F.pad(a, (0, 1)),
            F.pad(b, (0, 1), value=1.0),
            F.pad(c, (0, 1)),
            F.pad(d, (0, 1)),
        )
    ea, ec, ed = (tensor[..., ::2] / b[..., ::2] for tensor in (a, c, d))
    oa, ob, oc, od = (tensor[..., 1::2] for tensor in (a, b, c, d))
    odd = _reduce(
        -oa * ea[..., :-1],
        ob - oa * ec[..., :-1] - oc * ea[..., 1:],
        -oc * ec[..., 1:],
        od - oa * ed[..., :-1] - oc * ed[..., 1:],
    )
    before, after = F.pad(odd, (1, 0)), F.pad(odd, (0, 1))
    even = ed - ea * before - ec * after
    return torch.stack([even, after], -1).reshape(*even.shape[:-1], 2 * even.shape[-1])[..., :n]
