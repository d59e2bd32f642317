"""The tridiagonal solver against LAPACK, and the speed of END."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.linalg.lapack import cgtsv, sgtsv
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve

import torchmonte as tm

from .images import timing_image, yardstick
from .measure import race, report, show

SIZES = (512, 1024, 2048, 4096)


def _system(n: int) -> list[torch.Tensor]:
    lower, diagonal, upper, rhs = torch.rand(4, n, n)
    lower[:, 0] = upper[:, -1] = 0
    return [-lower, 2 + diagonal, -upper, rhs.clone()]


def _lapack(*system: torch.Tensor) -> Callable[[], np.ndarray]:
    """LAPACK's best case: the systems joined into one, for a single call of `gtsv`."""
    a, b, c, d = (tensor.numpy().copy() for tensor in system)
    a[..., 0] = c[..., -1] = 0
    gtsv, rhs = cgtsv if np.iscomplexobj(d) else sgtsv, d.reshape(a.size, -1)
    arguments = a.ravel()[1:], b.ravel(), c.ravel()[:-1], np.asfortranarray(rhs)
    return lambda: gtsv(*arguments)[3]


def _sherman_morrison(*system: torch.Tensor) -> Callable[[], np.ndarray]:
    """SciPy has no periodic solver. This is the usual recipe, with one call of `sgtsv`."""
    a, b, c, d = (tensor.numpy().reshape(-1, tensor.shape[-1]) for tensor in system)

    def solve() -> np.ndarray:
        lower, diagonal, upper, sides = a.copy(), b.copy(), c.copy(), np.stack([d, 0 * d])
        lower[:, 0] = upper[:, -1] = 0
        ratio = -a[:, :1] / b[:, :1]
        diagonal[:, :1] *= 2
        diagonal[:, -1:] -= c[:, -1:] * ratio
        sides[1, :, 0], sides[1, :, -1] = -b[:, 0], c[:, -1]
        joined = lower.ravel()[1:], diagonal.ravel(), upper.ravel()[:-1], sides.reshape(2, -1).T
        y, z = sgtsv(*joined, *[True] * 4)[3].T.reshape(sides.shape)
        return y - z * (y[:, :1] + ratio * y[:, -1:]) / (1 + z[:, :1] + ratio * z[:, -1:])

    return solve


def _superlu(*system: torch.Tensor) -> Callable[[], np.ndarray]:
    """One periodic system that needs pivoting. Building the matrix is not timed."""
    (a, b, c, d), n = (tensor.numpy() for tensor in system), len(system[0])
    matrix = diags_array([c[-1:], a[1:], b, c[:-1], a[:1]], offsets=[1 - n, -1, 0, 1, n - 1])
    return partial(spsolve, matrix.tocsc(), d, "NATURAL")


def _forms(many: int = 512, long: int = 10**6) -> None:
    """Each form beside SciPy, once the two are seen to agree."""
    cases = {}
    for size, shape in (f"{many} systems of {many}", (many, many)), (f"one of {long}", (long,)):
        a, b, c, d = torch.rand(4, *shape)
        dominant, coupled = (-a, 2 + b, -c, d), torch.arange(shape[-1]) % 2
        # Pairs of unknowns that are tied to each other: well conditioned, with a small diagonal.
        crossed = a + 4 * coupled, b - 0.5, c + 4 * (1 - coupled), d
        cases[f"{size}, plain"] = _lapack, dominant, {}
        cases[f"{size}, pivot"] = _lapack, crossed, {"pivot": True}
        cases[f"{size}, complex"] = _lapack, (-1j * a, 2 + b + 1j, -1j * c, d + 0j), {}
        cases[f"{size}, periodic"] = _sherman_morrison, dominant, {"periodic": True}
    cases[f"one of {long}, periodic, pivot"] = _superlu, crossed, {"periodic": True, "pivot": True}
    sides = *(tensor[:many] for tensor in dominant[:3]), torch.rand(many, 2 * many)
    cases[f"one of {many}, {2 * many} right-hand sides"] = _lapack, sides, {"dim": 0}
    for name, (peer, system, form) in cases.items():
        calls = {"SciPy": peer(*system), name: partial(tm.solve_tridiagonal, *system, **form)}
        np.testing.assert_allclose(calls[name]().ravel(), calls["SciPy"]().ravel(), atol=1e-4)
        t = show(race(calls, rounds=3))
        report(f"{name}, faster than {peer.__name__[1:]}", t["SciPy"] / t[name], "×")


def run() -> None:
    system, x, end = _system(512), timing_image(), tm.END()
    columns = [tensor.T.contiguous() for tensor in system]
    calls = {
        "sgtsv": _lapack(*system),
        "last axis": lambda: tm.solve_tridiagonal(*system),
        "first axis": lambda: tm.solve_tridiagonal(*columns, dim=0),
        "TV": lambda: yardstick(x),
        "END": lambda: end(x),
    }
    np.testing.assert_allclose(calls["last axis"]().flatten(), calls["sgtsv"]().ravel(), atol=1e-5)
    if torch.cuda.is_available():
        calls["GPU"] = partial(tm.solve_tridiagonal, *(tensor.cuda() for tensor in system))
    t = show(race(calls, burst=5))
    for axis in ("last axis", "first axis"):
        report(f"512 systems of 512, {axis}, faster than sgtsv", t["sgtsv"] / t[axis], "×", least=8)
    report("END at 512², faster than TV", t["TV"] / t["END"], "×", least=8)
    times = race({str(n): partial(tm.solve_tridiagonal, *_system(n)) for n in SIZES}, rounds=3)
    costs = (f"{n}²: {1e6 * times[str(n)].median / n**2:.2f}" for n in SIZES)
    print(f"the solver, ns per pixel: {', '.join(costs)}")
    _forms()
