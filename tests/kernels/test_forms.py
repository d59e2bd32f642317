"""The schemes' kernels under a mask and with coupled channels, against plain torch."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy, scattered
from tests.support.kernels import kernels_of

pytestmark = pytest.mark.slow  # each form of each kernel is compiled apart

SCHEMES = {
    "monte": (tm.MONTE, "monte"),
    "monte, q = 1.8": (partial(tm.MONTE, 1.8, omega=0.9, constant=0.2), "monte"),
    "end": (tm.END, "splitting"),
    "end, speckle": (partial(tm.END, speckle=True), "splitting"),
    "aos": (tm.AOS, "splitting"),
    "m-itv": (tm.NonflatADI, "splitting"),
    "m-abo": (partial(tm.NonflatADI, "abo"), "splitting"),
    "tv": (tm.TV, "explicit"),
    "perona-malik": (tm.PeronaMalik, "explicit"),
}
# Both forms at once take every line that either takes, in one compilation.
FORMS = [(name, True, True, torch.float64) for name in SCHEMES if name != "m-abo"]
FORMS += [(name, True, False, torch.float32) for name in ("end", "m-abo")]
every_form = pytest.mark.parametrize("form", FORMS, ids=str)


def assert_kernel_equals_torch(form, x, sigma, valid, **options):
    (name, masked, coupled, dtype), runs = form, []
    build, kernel = SCHEMES[name]
    for backend in ("fused", "torch"):
        layer = build(coupled=coupled, backend=backend, **options)
        with kernels_of(backend, kernel):
            runs.append(vars(layer.evolve(x.to(dtype), sigma, valid if masked else None)))
    assert_close(*runs, atol=1e-9 if dtype == torch.float64 else 1e-4, rtol=0)
    return runs[0]


def awkward_mask(x):
    """Scattered holes, a block, one-pixel islands, and a channel with nothing else."""
    valid = scattered(x, 0.2)
    valid[0, 0, 2:20, ..., 3:30] = False
    valid[0, 1] = sum(torch.meshgrid(*map(torch.arange, x.shape[2:]), indexing="ij")) % 2 == 0
    valid[1, 1] = False
    return valid


@every_form
@pytest.mark.parametrize("size", [(1, 9), (13, 1), (16, 32), (40, 37), (7, 5, 18)], ids=str)
def test_the_kernel_equals_torch(form, size):
    x, spacing = noisy(2, 3, size, dtype=form[3]), (2.0, 1.0, 0.7)[-len(size) :]
    sigma, valid = 0.1 + 0.1 * torch.rand_like(x), awkward_mask(x)
    assert_kernel_equals_torch(form, x, sigma, valid, steps=3, spacing=spacing)
    by_channel = sigma.flatten(2)[..., 0].reshape(2, 3, *[1] * len(size))
    assert_kernel_equals_torch(form, x, by_channel, valid[:, 1:2], steps=2)
    assert_kernel_equals_torch(form, x, 0.1, ~valid[:1], steps=9 if form[3].itemsize == 8 else 2)


@every_form
@pytest.mark.parametrize("size", [(130, 141), (100, 11, 19)], ids=str)
def test_on_several_threads(form, size, threads):
    threads(3)
    x = noisy(2, 3, size, dtype=form[3])
    assert_kernel_equals_torch(form, x, 0.1, scattered(x[0, 0], 0.1), steps=3)


@every_form
def test_each_image_stops_when_it_does_in_torch(form):
    x = noisy(3, 2, (30, 20), dtype=form[3])
    x[1] = 0.5 + 0.001 * x[1]
    run = assert_kernel_equals_torch(
        form, x, 0.1, awkward_mask(x), steps=None, tol=0.002, max_steps=4
    )
    assert run["steps"][1] < run["steps"][2]


@pytest.mark.parametrize("name", ["monte", "aos"])
def test_an_overflow_does_not_pass_for_a_hole(name):
    x = noisy(1, 2, dtype=torch.float64)
    x[..., 9, 9] = 1e200
    valid = scattered(x, 0.1) | (x > 2)
    with pytest.warns(UserWarning, match="overflowed"):
        SCHEMES[name][0](steps=3, coupled=True)(x, 0.1, valid)


def test_coupled_abo_says_that_it_has_no_kernel():
    x, build = noisy(1, 2), partial(tm.NonflatADI, "abo", coupled=True)
    with pytest.warns(UserWarning, match="coupled=True on ABO"):
        assert_close(build(backend="fused")(x, 0.1), build(backend="torch")(x, 0.1))
