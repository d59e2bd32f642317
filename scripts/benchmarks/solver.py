"""The tridiagonal solver against LAPACK, and the speed of END."""

from functools import partial

import numpy as np
import torch
from scipy.linalg.lapack import sgtsv

import torchmonte as tm

from .images import timing_image, yardstick
from .measure import race, report, show

SIZES = (512, 1024, 2048, 4096)


def _system(n: int) -> list[torch.Tensor]:
    lower, diagonal, upper, rhs = torch.rand(4, n, n)
    lower[:, 0] = upper[:, -1] = 0
    return [-lower, 2 + diagonal, -upper, rhs.clone()]


def run() -> None:
    system, x, end = _system(512), timing_image(), tm.END()
    columns = [tensor.T.contiguous() for tensor in system]
    # LAPACK's best case: the systems joined into one, for a single call.
    a, b, c, d = (tensor.flatten().numpy() for tensor in system)
    calls = {
        "sgtsv": lambda: sgtsv(a[1:], b, c[:-1], d)[3],
        "last axis": lambda: tm.solve_tridiagonal(*system),
        "first axis": lambda: tm.solve_tridiagonal(*columns, dim=0),
        "TV": lambda: yardstick(x),
        "END": lambda: end(x),
    }
    np.testing.assert_allclose(calls["last axis"]().flatten(), calls["sgtsv"](), atol=1e-5)
    if torch.cuda.is_available():
        calls["GPU"] = partial(tm.solve_tridiagonal, *(tensor.cuda() for tensor in system))
    t = show(race(calls, burst=5))
    for axis in ("last axis", "first axis"):
        report(f"512 systems of 512, {axis}, faster than sgtsv", t["sgtsv"] / t[axis], "×", least=8)
    report("END at 512², faster than TV", t["TV"] / t["END"], "×", least=8)
    times = race({str(n): partial(tm.solve_tridiagonal, *_system(n)) for n in SIZES}, rounds=3)
    costs = (f"{n}²: {1e6 * times[str(n)].median / n**2:.2f}" for n in SIZES)
    print(f"the solver, ns per pixel: {', '.join(costs)}")
