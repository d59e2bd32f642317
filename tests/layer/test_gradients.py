"""Derivatives, and the learnable coefficients that they reach."""

import copy
from functools import partial

import pytest
import torch
from benchmarks.predicted import images_kept
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import mse, noisy, picture
from tests.support.kernels import kernels_of
from tests.support.layers import LAYERS, PRESETS, small
from torchmonte import equation as eq

every_preset = pytest.mark.parametrize("name", PRESETS)
f64 = torch.float64
READ_SIGMA = ["monte", "aos", "perona-malik", "tv", "fast"]


def as_function(layer):
    """The layer as a function of the image, sigma and its parameters; and those parameters."""
    names = [name for name, _ in layer.named_parameters()]

    def function(x, sigma, *values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), (x, sigma))

    return function, [p.detach().double().requires_grad_() for p in layer.parameters()]


@every_preset
def test_gradcheck_of_image_sigma_and_every_parameter(name):
    function, values = as_function(PRESETS[name](steps=2, learnable=True, per_step=True))
    x, sigma = noisy(1, 1, (3, 4), dtype=f64), torch.tensor([0.1], dtype=f64)
    assert gradcheck(function, (x.requires_grad_(), sigma.requires_grad_(), *values))


@pytest.mark.parametrize("name", ["hyperbolic", "hyperbolic-2"])
def test_gradcheck_where_a_learned_bound_folds_a_value_back(name):
    layer = PRESETS[name](steps=3, learnable=True)
    layer.alpha = 0.7 * layer.alpha
    function, values = as_function(layer)
    assert gradcheck(partial(function, noisy(1, 1, (3, 4), dtype=f64), 0.1), values)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("learned", {"tile": 16}),
        ("volume", {"tile": 16}),
        ("tv", {"checkpoint": True}),
        ("hyperbolic", {"checkpoint": True}),
    ],
)
def test_what_is_recomputed_keeps_the_weights_of_a_functional_call(name, options):
    layer, holder = (small(name, learnable=True, **options) for _ in range(2))
    x, own = noisy(1, 1, (3, 8, 96)[name != "volume" :]), list(layer.parameters())
    with torch.no_grad():
        for weight in holder.parameters():
            weight.mul_(0.8)
    lent = dict(holder.named_parameters())
    results = torch.func.functional_call(layer, lent, (x, 0.1)), holder(x, 0.1)
    sums = (y.square().sum() for y in results)
    assert_close(*(torch.autograd.grad(s, list(lent.values()), allow_unused=True) for s in sums))
    assert all(a is b for a, b in zip(layer.parameters(), own, strict=True))


@pytest.mark.parametrize("name", ["monte", "aos", "end"])
def test_second_and_batched_derivatives(name):
    function, values = as_function(PRESETS[name](steps=2, learnable=["q", "eps"]))
    x, sigma = noisy(1, 1, (3, 4), dtype=f64), torch.tensor(0.1, dtype=f64)
    inputs = x.requires_grad_(), sigma.requires_grad_(), *values
    assert gradgradcheck(function, inputs, fast_mode=True)
    assert gradcheck(function, inputs, fast_mode=True, check_batched_grad=True)


@pytest.mark.parametrize("q", [1.0, 1.8, 30.0])
@pytest.mark.parametrize("size", [(1, 1), (1, 9), (13, 1), (27, 35), (1, 3, 4), (10, 5, 18)])
@pytest.mark.parametrize(("steps", "mapped"), [(3, False), (3, True), (None, False)])
def test_fused_gradients_equal_the_reference(q, size, steps, mapped):
    x = noisy(2, 2, size, dtype=f64).requires_grad_()
    sigma = (0.05 + 0.1 * torch.rand((2, 1, *size) if mapped else 2, dtype=f64)).requires_grad_()
    upstream, grads = torch.randn_like(x), []
    for backend in ("fused", "torch"):
        learnable = ["eps", "eta1", "constant", "omega"] + ["q"] * (q != 1)
        options = {"learnable": learnable, "per_step": steps is not None, "max_steps": 4}
        options |= {"backend": backend, "spacing": (2.0, 1.0, 0.7)[-len(size) :], "tol": 0.05}
        layer = tm.MONTE(q, steps=steps, omega=0.9, constant=0.1, **options).double()
        with kernels_of(backend, "monte", "monte backward"):
            y = layer(x, sigma)
            grads.append(torch.autograd.grad(y, [x, sigma, *layer.parameters()], upstream))
    assert_close(*grads, atol=1e-7, rtol=1e-7)


def combined(kind, *parts):
    return lambda **options: tm.Denoiser(kind(eq.Equation(*copy.deepcopy(parts)), 0.3), **options)


SPLITTINGS = {
    **{name: PRESETS[name] for name in ("aos", "end", "m-itv", "m-abo", "m-heat")},
    "speckle": combined(tm.steps.AlternatingDirections, eq.ITV(), eq.Equalizer(0.5, True)),
    "additive": combined(
        tm.steps.AdditiveSplitting, eq.ABO(1.2), eq.Equalizer(), eq.EdgeAdaptive()
    ),
    "nonflat": combined(
        tm.steps.NonflatAlternatingDirections, eq.CCAD(1.5), eq.Equalizer(), eq.Residual(0.4, 0.1)
    ),
    "constant": combined(tm.steps.AdditiveSplitting, eq.Heat(), None, eq.Constant(2.0)),
}


@pytest.mark.parametrize("name", SPLITTINGS)
@pytest.mark.parametrize("size", [(1, 1), (1, 9), (13, 1), (27, 35), (1, 3, 4), (10, 5, 18)])
@pytest.mark.parametrize(("steps", "mapped"), [(3, True), (None, False)])
def test_fused_gradients_of_splitting_equal_the_reference(name, size, steps, mapped):
    x = noisy(2, 2, size, dtype=f64).requires_grad_()
    sigma = (0.05 + 0.1 * torch.rand((2, 1, *size) if mapped else 2, dtype=f64)).requires_grad_()
    upstream, grads = torch.randn_like(x), []
    for backend in ("fused", "torch"):
        options = {"learnable": True, "per_step": steps is not None, "max_steps": 4, "tol": 0.05}
        options |= {"backend": backend, "spacing": (2.0, 1.0, 0.7)[-len(size) :]}
        layer = SPLITTINGS[name](steps=steps, **options).double()
        inputs = [x, *layer.parameters()] + [sigma] * (name in ("aos", "nonflat"))
        with kernels_of(backend, "splitting", "splitting backward"):
            y = layer(x, sigma)
            grads.append(torch.autograd.grad(y, inputs, upstream, materialize_grads=True))
    assert_close(*grads, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("size", [(6, 20), (4, 5, 6)])
@pytest.mark.parametrize("axis", [2, 3])
def test_pixels_that_tie_for_the_highest_edge_share_its_gradient(size, axis):
    """Rounding decides which of them tie, so only their sum is the same in both backends."""
    line = noisy(2, 1, size, dtype=f64).narrow(axis, 0, 1).requires_grad_()
    x = line.expand(2, 1, *size)
    ends = (tm.END(steps=2, backend=backend)(x, 0.1) for backend in ("fused", "torch"))
    assert_close(*(torch.autograd.grad(y.sin().sum(), line) for y in ends))


def test_the_gradient_of_q_where_q_is_exactly_one():
    x, grads = noisy(), []
    for backend in ("fused", "torch"):
        layer = tm.MONTE(steps=2, backend=backend)
        q = torch.tensor(1.0, requires_grad=True)
        layer.step.equation.diffusion.q.values = lambda _, q=q: q
        layer.step.equation.diffusion.q.learn()
        with kernels_of(backend, "monte", "monte backward"):
            grads.append(torch.autograd.grad(layer(x, 0.1).square().sum(), q))
    assert_close(*grads, rtol=1e-3, atol=0)


def saved_images(layer, x):
    return images_kept(partial(layer, x, 0.1))


def test_fused_backward_keeps_only_the_iterates():
    assert 7 < saved_images(tm.MONTE(steps=8, learnable=True), noisy(size=(64, 64))) < 8.2


def test_checkpointing_saves_memory_and_changes_nothing():
    x = noisy().requires_grad_()
    options = {"steps": 6, "learnable": True, "backend": "torch"}
    plain, lean = (tm.END(checkpoint=flag, **options) for flag in (False, True))
    grads = [torch.autograd.grad(f(x).square().sum(), [x, *f.parameters()]) for f in (plain, lean)]
    assert_close(*grads)
    assert saved_images(lean, x) < saved_images(plain, x) / 10


@pytest.mark.parametrize("name", ["aos", "end"])
def test_checkpointing_with_an_estimated_sigma(name):
    x = noisy().requires_grad_()
    layers = [PRESETS[name](steps=2, checkpoint=flag) for flag in (False, True)]
    assert_close(*(torch.autograd.grad(layer(x).square().sum(), x) for layer in layers))


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("case", ["zero", "saturated", "no noise", "estimated", "estimated zero"])
def test_gradients_are_finite_on_flat_images(name, backend, case):
    layer = LAYERS[name](learnable=True, backend=backend)
    x = torch.zeros(1, 1, 12, 12) if "zero" in case else noisy(size=(12, 12))
    x[..., :6] = float("zero" not in case)
    sigma = torch.tensor(0.0 if case == "no noise" else 0.1, requires_grad=True)
    layer(x.requires_grad_(), None if "estimated" in case else sigma).sum().backward()
    parameters = [p for key, p in layer.named_parameters() if ".colour." not in key]
    assert all(t.grad.isfinite().all() for t in (x, *parameters))
    if name in READ_SIGMA and "estimated" not in case:
        assert sigma.grad.isfinite()


@pytest.mark.parametrize("name", READ_SIGMA)
@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_sigma_gets_its_gradient(name, backend):
    layer, x = LAYERS[name](backend=backend), noisy(size=(12, 12), dtype=f64)
    layer.steps = layer.steps or 4
    sigma = torch.tensor(0.1, dtype=f64, requires_grad=True)
    (grad,) = torch.autograd.grad(layer(x, sigma).square().sum(), sigma)
    above, below = (layer(x, 0.1 + h).square().sum().item() for h in (1e-7, -1e-7))
    assert abs(grad) > 0.01 and grad.item() == pytest.approx((above - below) / 2e-7, rel=1e-3)


@pytest.mark.parametrize("name", ["monte", "end", "fast"])
def test_function_transforms_equal_the_reference(name):
    layer, reference = LAYERS[name](), LAYERS[name](backend="torch")
    x, v = noisy(2, 1, (8, 9), dtype=f64), torch.randn(2, 1, 8, 9, dtype=f64)

    def f(x):
        return layer(x, 0.1)

    _, jvp = torch.autograd.functional.jvp(lambda x: reference(x, 0.1), x, v)
    _, vjp = torch.autograd.functional.vjp(lambda x: reference(x, 0.1), x, v)
    assert_close(torch.func.jvp(f, (x,), (v,))[1], jvp)
    assert_close(torch.func.vjp(f, x)[1](v)[0], vjp)
    assert_close(torch.func.grad(lambda x: (f(x) * v).sum())(x), vjp)
    assert_close(torch.vmap(layer)(x[:, None])[:, 0], reference(x))
    with torch.autograd.forward_ad.dual_level():
        dual = f(torch.autograd.forward_ad.make_dual(x, v))
        assert_close(torch.autograd.forward_ad.unpack_dual(dual).tangent, jvp)


def test_vmap_stops_each_image_on_its_own():
    layer, x = tm.MONTE(), noisy(2, dtype=f64)
    x[0] *= 0.1
    assert_close(torch.vmap(lambda one: layer(one[None], 0.1)[0])(x), layer(x, 0.1))


@pytest.mark.parametrize(
    ("name", "learnable"), [*((name, True) for name in PRESETS), ("hyperbolic", "alpha")]
)
def test_no_update_leaves_the_valid_range(name, learnable):
    layer = PRESETS[name](steps=3, learnable=learnable, per_step=True)
    for scale in (0.3, 3, 1e4):
        for parameter in layer.parameters():
            parameter.data += scale * torch.randn_like(parameter)
        for part in layer.modules():
            if getattr(part, "raw", None) is not None:
                low, high = part.valid[:2]
                assert ((part.value >= low * 0.999 - 1e-6) & (part.value <= high)).all()
        if name == "hyperbolic":
            assert (layer.gamma <= layer.alpha + 1e-6).all()


@pytest.mark.parametrize(("name", "start", "goal"), [("omega", 1, 0.7), ("constant", 0, 0.5)])
def test_a_value_that_starts_on_a_bound_can_move(name, start, goal):
    x, layer = noisy(), tm.MONTE(steps=3, learnable=[name])
    target = tm.MONTE(steps=3, **{name: goal})(x, 0.1)
    assert float(getattr(layer, name)) == pytest.approx(start, abs=1e-5)
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(150):
        optimizer.zero_grad()
        (layer(x, 0.1) - target).square().sum().backward()
        optimizer.step()
    assert float(getattr(layer, name)) == pytest.approx(goal, rel=0.02)


def test_values_read_and_assign_in_the_papers_units():
    layer = tm.END(learnable=["chi"])
    assert float(layer.chi) == pytest.approx(0.9) and layer.q == 1.8
    assert "chi=0.9," in repr(layer) and len(list(layer.parameters())) == 1
    layer.chi, layer.dt = 0.3, 0.5
    x = noisy()
    assert_close(layer(x), tm.END(chi=0.3, dt=0.5)(x))
    unrolled = tm.MONTE(steps=2, learnable=True, per_step=True)
    assert unrolled.eta1.shape == (2,) and "constant=[0, 0], omega=[1, 1]" in repr(unrolled)


@pytest.mark.parametrize("per_step", [False, True])
def test_a_new_layer_around_a_fitted_step_keeps_its_values(per_step):
    fitted = tm.MONTE(steps=4, learnable=["eta1", "eps"], per_step=per_step)
    for parameter in fitted.parameters():
        parameter.data += torch.rand_like(parameter)
    eta1 = fitted.eta1.expand(4)
    assert_close(tm.Denoiser(fitted.step, 4, learnable=True).eta1.expand(4), eta1)
    longer = tm.Denoiser(fitted.step, 6, learnable=True, per_step=True)
    assert_close(longer.eta1, torch.cat([eta1, eta1[-1:], eta1[-1:]]))


@pytest.mark.parametrize(
    ("preset", "name"),
    [
        *[(preset, "dt") for preset in (tm.PeronaMalik, tm.TV)],
        *[(tm.MONTE, name) for name in ("windowed", "coupled", "learnable", "per_step")],
        *[(tm.Hyperbolic, name) for name in ("form", "f0")],
        (tm.NonflatADI, "model"),
    ],
)
def test_an_assignment_that_would_do_nothing_is_refused(preset, name):
    layer = preset()
    with pytest.raises(AttributeError, match=f"build a new layer with {name}="):
        setattr(layer, name, 0.01)
    layer.note = "attributes of one's own are welcome"
    assert not hasattr(layer, name)


def test_nonflat_adi_says_what_it_learns():
    assert str(["q", "eps", "lam", "dt", "theta", "chi"]) in repr(tm.NonflatADI(learnable=True))
    assert "`theta`" in tm.NonflatADI.__doc__ and "`q`" in tm.NonflatADI.__doc__


@every_preset
def test_repr_in_half_precision_and_on_the_meta_device(name):
    layer = PRESETS[name](steps=2, learnable=True, per_step=True)
    for changed in (layer.half, layer.bfloat16, lambda: layer.to("meta")):
        text = repr(changed())
        assert "learnable=[" in text and "nan" not in text and "inf" not in text


def test_a_cnn_trains_through_the_layer():
    clean = picture(4)
    x = 0.5 - 0.5 * (clean + 0.1 * torch.randn_like(clean))
    cnn = torch.nn.Sequential(torch.nn.Conv2d(1, 4, 3, padding=1), torch.nn.Conv2d(4, 1, 1))
    model = torch.nn.Sequential(cnn, tm.MONTE(steps=3))
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    before = mse(model(x), clean)
    for _ in range(100):
        optimizer.zero_grad()
        (model(x) - clean).square().mean().backward()
        optimizer.step()
    assert mse(model(x), clean) < min(before / 4, 0.01)
