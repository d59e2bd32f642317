"""Layers under a mask."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy, scattered
from tests.support.kernels import LEARNING, kernels_of
from tests.support.layers import LAYERS, PRESETS, tiny
from tests.support.strategies import images, sigmas
from torchmonte import equation as eq

f64 = torch.float64
SCHEMES = {
    **LAYERS,
    "windowed": lambda **more: tm.MONTE(windowed=True, coupled=True, **more),
    "zero border": lambda **more: tm.Hyperbolic(border="zero", **more),
    "local": lambda steps=3: tm.Denoiser(
        tm.steps.AdditiveSplitting(eq.Equation(eq.ITV(), eq.LocalEqualizer(), eq.LocalMisfit())),
        steps,
    ),
}
few = settings(max_examples=6)


def short(name):
    """The papers' schemes run in plain torch, to which `test_forms.py` holds their kernels."""
    layer = SCHEMES[name]()
    layer.backend = "auto" if name == "fast" else "torch"
    layer.max_steps = 4
    layer.steps = layer.steps if name == "fast" else layer.steps and 3
    return layer


@pytest.mark.parametrize("name", SCHEMES)
@few
@given(x=images(), sigma=st.none() | sigmas, share=st.sampled_from([0.05, 0.5, 1.0]))
def test_values_under_a_mask_have_no_effect_and_come_back(name, x, sigma, share):
    layer, valid = short(name), scattered(x, share)
    other = torch.where(valid, x, torch.where(x > 0.5, torch.nan, -1e30))
    first, second = layer.evolve(x, sigma, valid), layer.evolve(other, sigma, valid)
    assert torch.equal(first.image[valid], second.image[valid]) and first.image.isfinite().all()
    assert torch.equal(first.steps, second.steps)
    assert_close(second.image[~valid], other[~valid], rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", SCHEMES)
@few
@given(x=images(), sigma=sigmas)
def test_an_all_true_mask_changes_nothing(name, x, sigma):
    layer, valid = short(name), torch.ones_like(x, dtype=torch.bool)
    expected = layer(x, sigma)
    assert torch.equal(layer(x, sigma, valid), expected)
    # Beside an image with a hole, it goes through the masked code.
    valid = torch.cat([valid, ~valid[:1]])
    assert_close(layer(torch.cat([x, x[:1]]), sigma, valid)[:-1], expected)


@pytest.mark.parametrize("name", ["monte", "aos", "tv", "perona-malik", "windowed", "fast"])
@few
@given(x=images(), sigma=sigmas, channels=st.sampled_from([1, 3]))
def test_the_maximum_principle_holds_over_the_valid_pixels(name, x, sigma, channels):
    x = 5 + torch.cat([x[:, :1].roll(k, -1) for k in range(channels)], 1)
    valid = scattered(x, 0.3)
    result = short(name)(torch.where(valid, x, -9999), sigma, valid)
    for before, after, own in zip(*(t.flatten(0, 1) for t in (x, result, valid)), strict=True):
        if own.any():
            assert before[own].min() - 1e-12 <= after[own].min()
            assert after[own].max() <= before[own].max() + 1e-12


@pytest.mark.parametrize("name", [name for name in SCHEMES if name not in ("fast", "zero border")])
@pytest.mark.parametrize("size", [(9, 11), (5, 6, 7)])
def test_the_edge_of_a_hole_is_a_border(name, size):
    layer, x = short(name), noisy(1, 2, size, dtype=f64)
    # The hyperbolic scheme's drift counts from the corner, so that has to stay.
    start = 0 if name.startswith("hyperbolic") else 1
    window, valid = (..., *(slice(start, n - 2) for n in size)), torch.zeros(size, dtype=torch.bool)
    valid[window] = True
    assert_close(layer(x, 0.1, valid)[window], layer(x[window], 0.1))


def test_nothing_flows_through_a_hole_in_the_learned_model():
    x, valid = noisy(size=(40, 40), sigma=0.05) * 0.1, torch.ones(40, 40, dtype=torch.bool)
    x[..., 24:] += 0.2
    valid[:, 20:24] = False
    result = LAYERS["fast"]()(x, 0.5, valid)
    assert (
        result[..., :20].max() <= x[..., :20].max() and result[..., 24:].min() >= x[..., 24:].min()
    )


@pytest.mark.parametrize("name", [*PRESETS, "fast"])
def test_gradients_under_a_mask(name):
    layer, x = short(name), noisy(1, 1, (4, 5), dtype=f64)
    layer.steps = layer.steps or 2
    valid, sigma = scattered(x, 0.25), torch.tensor(0.1, dtype=f64, requires_grad=True)
    inputs = x.requires_grad_(), sigma
    assert torch.autograd.gradcheck(lambda *inputs: layer(*inputs, valid), inputs, fast_mode=True)
    holed = torch.where(valid, x, torch.nan).detach().requires_grad_()
    (grad,) = torch.autograd.grad(layer(holed, None, valid)[valid].sum(), holed)
    assert grad.isfinite().all() and not grad[~valid].any()


@pytest.mark.parametrize("channels", [1, 3])
def test_the_learned_kernel_runs_under_a_mask_and_beside_walls(channels):
    layer, x, results = tiny().double(), noisy(2, channels, (37, 43), dtype=f64), []
    x[..., 9, 9], x[..., 20:, 30:] = 1e6, -50
    valid = scattered(x, 0.1)
    x.requires_grad_()
    for layer.backend, layer.tile in (("fused", 8), ("torch", None)):
        with kernels_of(layer.backend, *LEARNING):
            y = layer(x, 0.1, valid)
            results.append([y, *torch.autograd.grad(y.sin().sum(), x)])
    assert_close(*results)


@pytest.mark.parametrize("name", ["monte", "aos", "tv", "perona-malik", "local"])
@pytest.mark.parametrize("junk", [torch.nan, 0.0, 1e30])
def test_sigma_under_a_mask_has_no_effect(name, junk):
    layer, x = short(name), noisy(2, 1, (6, 7))
    valid, sigma = scattered(x, 0.3), 0.05 + 0.1 * torch.rand_like(x)
    other = torch.where(valid, sigma, junk).requires_grad_()
    result = layer(x, other, valid, advise=False)
    assert torch.equal(result, layer(x, sigma, valid))
    (grad,) = torch.autograd.grad(result.sum(), other)
    assert grad.isfinite().all() and grad[valid].any() and not grad[~valid].any()


def test_a_mask_compiles():
    torch.compiler.reset()
    layer, x = tm.MONTE(steps=1), noisy(size=(5, 6))
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    assert_close(compiled(x, 0.1, x > 0.3), layer(x, 0.1, x > 0.3))


@pytest.mark.parametrize("side", [12, 1100])
def test_the_holes_are_not_written_into_a_tensor_that_a_step_keeps(side):
    x, kept = torch.rand(1, 1, side, side), torch.zeros(1, 1, side, side)

    class Recall(tm.steps.Step):
        def forward(self, state):
            return state.replaced(u=kept, n=state.n + 1)

    mask = torch.rand(side, side) > 0.3
    assert torch.equal(tm.Denoiser(Recall(), steps=1)(x, 0.1, mask), x * ~mask)
    assert not kept.any()
