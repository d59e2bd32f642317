"""A tridiagonal solve in plain torch, with O(log n) launches and O(n) work."""

import torch
import torch.nn.functional as F
from torch import Tensor


def solve(system: tuple[Tensor, ...], dim: int) -> Tensor:
    """Solve along `dim`, given `(lower, diagonal, upper, rhs)` of one shape."""
    a, b, c, d = (tensor.movedim(dim, -1) for tensor in system)
    # The unused slots may hold anything, NaN included.
    a, c = F.pad(a[..., 1:], (1, 0)), F.pad(c[..., :-1], (0, 1))
    return _reduce(a, b, c, d).movedim(-1, dim)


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
