"""What holds for any image."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchmonte as tm
from tests.support.kernels import kernels_run
from tests.support.layers import DEVICES, LAYERS, PRESETS
from tests.support.strategies import images, sigmas

exponents = st.sampled_from([0.0, 1.0, 1.8, 50.0])


def within_range(result, x, slack=1e-12):
    low, high = x.flatten(2).aminmax(dim=2, keepdim=True)
    return ((low - slack <= result.flatten(2)) & (result.flatten(2) <= high + slack)).all()


@given(images(), sigmas, exponents, st.floats(0.1, 1), st.sampled_from(["torch", "fused"]))
def test_maximum_principle(x, sigma, q, omega, backend):
    assert within_range(tm.MONTE(q, steps=5, omega=omega, backend=backend)(x, sigma), x)
    assert within_range(tm.AOS(dt=100, steps=3, q=q, backend=backend)(x, sigma), x)
    for layer in (tm.TV(steps=4), tm.PeronaMalik(steps=4), tm.PeronaMalik(exponential=True)):
        assert within_range(layer(x, sigma), x)


@pytest.mark.parametrize("name", LAYERS)
@given(value=st.floats(-2, 2), sigma=sigmas)
def test_constants_are_unchanged(name, value, sigma):
    x = torch.full((1, 3, 5, 6), value, dtype=torch.float64)
    assert_close(LAYERS[name]()(x, sigma), x, atol=1e-13, rtol=0)


@pytest.mark.parametrize("name", ["monte", "aos", "tv", "perona-malik", "end", "m-abo"])
@given(x=images(), sigma=sigmas)
def test_flips_and_transposes_commute(name, x, sigma):
    layer = PRESETS[name](steps=3)
    result = layer(x, sigma)
    for axis in range(2, x.ndim):
        assert_close(layer(x.flip(axis), sigma).flip(axis), result)
    if name not in ("end", "m-abo"):  # ADI takes its directions in a fixed order
        assert_close(layer(x.transpose(2, -1), sigma).transpose(2, -1), result)


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("name", ["monte", "aos", "end", "m-itv", "perona-malik"])
@given(x=images())
def test_an_image_does_not_depend_on_its_batch(name, backend, x):
    layer = PRESETS[name](steps=None, max_steps=8, backend=backend)
    x[0] *= 0.05  # so that it stops before the others
    together = layer.evolve(x, 0.1)
    for k in range(len(x)):
        alone = layer.evolve(x[k : k + 1], 0.1)
        assert_close(alone.image[0], together.image[k], atol=1e-12 * (backend == "torch"), rtol=0)
        assert (alone.steps, alone.converged) == (together.steps[k], together.converged[k])


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(x=images(), q=exponents, steps=st.sampled_from([1, 3, 11]), mapped=st.booleans())
def test_fused_equals_torch(device, dtype, x, q, steps, mapped):
    x = x.to(device, dtype)
    sigma = 0.05 + 0.2 * x[:, :1].flip(-1) if mapped else 0.1
    if q > 2 and (dtype == torch.float32 or steps > 3):
        q = 2.5  # a huge q amplifies rounding from step to step
    options = {"steps": steps, "spacing": (2.0, 1.0, 0.7)[5 - x.ndim :]}
    tolerance = 1e-3 if dtype == torch.float32 else 1e-9
    for build in (
        lambda **more: tm.MONTE(q, omega=0.9, constant=0.2, **more),
        lambda **more: tm.AOS(q=q, **more),
        lambda **more: tm.END(q, chi=0.5, dt=0.3, **more),
        lambda **more: tm.NonflatADI("abo", dt=0.3, **more),
    ):
        layer = build(backend="fused", **options)
        layer(x, sigma)  # on a GPU, the first call also runs the self-check
        with kernels_run("monte" if isinstance(layer, tm.MONTE) else "splitting"):
            fused = layer.evolve(x, sigma)
        with kernels_run():
            plain = build(backend="torch", **options).evolve(x, sigma)
        assert_close(fused.image, plain.image, atol=tolerance, rtol=0)
        assert torch.equal(fused.converged, plain.converged)
