"""The kernels of total variation, Perona–Malik and the hyperbolic scheme, against plain torch."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy
from tests.support.kernels import kernels_of

SCHEMES = {
    "tv": tm.TV,
    "tv, given values": partial(tm.TV, 8.0, 0.05),
    "tv, flat": partial(tm.TV, 8.0, 0.05, dt=0.002),
    "perona-malik": tm.PeronaMalik,
    "perona-malik, exponential": partial(tm.PeronaMalik, exponential=True),
    "perona-malik, given values": partial(tm.PeronaMalik, 0.2, 0.1),
    "hyperbolic": tm.Hyperbolic,
    "hyperbolic, wide drift": partial(tm.Hyperbolic, eta=0.01, xi=0.002, border="zero"),
    "hyperbolic-2": partial(tm.Hyperbolic, form="second-order"),
    "hyperbolic-4": partial(tm.Hyperbolic, form="fourth-order"),
    "hyperbolic-4, zero border": partial(tm.Hyperbolic, form="fourth-order", border="zero"),
}
every_scheme = pytest.mark.parametrize("name", SCHEMES)


def assert_kernel_equals_torch(name, x, sigma, tolerance=1e-9, adjust=None, **options):
    runs = []
    for backend in ("fused", "torch"):
        layer = SCHEMES[name](backend=backend, **options)
        kernel = "leapfrog" if isinstance(layer, tm.Hyperbolic) else "explicit"
        with torch.no_grad(), kernels_of(backend, kernel):
            (adjust or id)(layer)
            runs.append(vars(layer.evolve(x.clone(), sigma)))
    assert_close(*runs, atol=tolerance, rtol=0)
    return runs[0]


@every_scheme
@pytest.mark.parametrize("size", [(1, 1), (1, 9), (13, 1), (16, 32), (150, 37), (7, 5, 18)])
@pytest.mark.parametrize(("steps", "mapped"), [(1, False), (3, True), (18, False)])
def test_the_kernel_equals_torch(name, size, steps, mapped):
    x = noisy(2, 2, size, dtype=torch.float64)
    sigma = 0.05 + 0.1 * torch.rand((2, 1, *size) if mapped else 2, dtype=x.dtype)
    spacing = (2.0, 1.0, 0.7)[-len(size) :]
    assert_kernel_equals_torch(name, x, sigma, steps=steps, spacing=spacing)


@every_scheme
def test_in_single_precision_on_several_threads(name, threads):
    threads(3)
    assert_kernel_equals_torch(name, noisy(1, 1, (450, 470)), 0.1, 1e-4, steps=3)


@every_scheme
def test_each_image_stops_when_it_does_in_torch(name):
    x = noisy(2, 2, (70, 20), dtype=torch.float64)
    x[0] *= 0.001
    run = assert_kernel_equals_torch(name, x, 0.1, steps=None, tol=0.002, max_steps=9)
    assert run["steps"][0] < run["steps"][1]


@pytest.mark.parametrize("name", ["tv", "perona-malik, given values", "hyperbolic-2"])
def test_with_values_for_each_step(name):
    def adjust(layer):
        for parameter in layer.parameters():
            parameter += torch.linspace(-0.3, 0.2, 3)

    x, options = noisy(dtype=torch.float64), {"learnable": True, "per_step": True}
    assert_kernel_equals_torch(name, x, 0.1, adjust=adjust, steps=3, **options)
