"""Coefficients and a guide that are given for one call."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from benchmarks.predicted import images_kept
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchmonte as tm
from tests.support.gpu import GPU, on_a_gpu
from tests.support.images import mse, noisy, picture
from tests.support.kernels import kernels_of, kernels_run
from tests.support.layers import PRESETS, small
from torchmonte import equation as eq
from torchmonte.core import memory
from torchmonte.core.pieces import Tiling
from torchmonte.layer import driver
from torchmonte.layer.evolution import piece_by_piece

f64 = torch.float64
SCHEMES = {**PRESETS, "flat-tv": partial(tm.TV, dt=1e-3)}
UNGUIDED = ["m-heat", "hyperbolic"]
GUIDED = [name for name in PRESETS if name not in UNGUIDED]
#: Each layer's coefficient that keeps a kernel as a map, and that kernel.
MAPPED = {
    "monte": ("eta1", "monte"),
    "aos": ("eta1", "splitting"),
    "end": ("chi", "splitting"),
    "m-abo": ("chi", "splitting"),
}


def values(*shape, dtype=torch.float32):
    return (0.1 + 0.8 * torch.rand(shape, dtype=dtype)).requires_grad_()


def with_gradients(result, *leaves):
    return result, torch.autograd.grad(result.sin().sum(), leaves, materialize_grads=True)


def nudged(layer):
    """Other valid values for all the coefficients."""
    return {c.name: 0.95 * c.fixed or 0.1 for c in layer._coefficients()} | (
        {"alpha": 0.9} if isinstance(layer, tm.Hyperbolic) else {}
    )


@pytest.mark.parametrize("name", SCHEMES)
def test_any_coefficient_acts_as_if_assigned_and_leaves_the_layer_alone(name):
    layer, x = SCHEMES[name](steps=2), noisy(2, 2, (6, 7), dtype=f64)
    before = layer(x, 0.1)
    for key, value in nudged(layer).items():
        setattr(twin := copy.deepcopy(layer), key, value)
        expected = twin(x, 0.1)
        assert not torch.equal(expected, before)
        for given in value, torch.full_like(x, value):
            assert_close(layer(x, 0.1, **{key: given}), expected)
    assert torch.equal(layer(x, 0.1, **{key: None}), before)


@pytest.mark.parametrize("name", SCHEMES)
def test_gradcheck_of_maps_of_all_coefficients_and_a_guide(name):
    layer, x = SCHEMES[name](steps=2), noisy(1, 2, (3, 4), dtype=f64)
    given = {
        key: value * (1 - values(1, 1, 3, 4, dtype=f64) / 20)
        for key, value in nudged(layer).items()
    }
    given |= {} if name in UNGUIDED else {"guide": values(1, 3, 3, 4, dtype=f64)}

    def function(*tensors):
        return layer(x, 0.1, **dict(zip(given, tensors, strict=True)))

    assert gradcheck(function, tuple(given.values()), fast_mode=True)


@pytest.mark.parametrize("name", MAPPED)
def test_values_go_to_their_own_image_and_channel(name):
    layer, x, key = PRESETS[name](steps=2), noisy(2, 3, (6, 7)), MAPPED[name][0]
    table = values(2, 3).detach()
    for given in table[:, 0], table[:1, :, None, None], table[..., None, None]:
        each = (given.reshape(2, 1) if given.ndim == 1 else given[..., 0, 0]).expand(2, 3)
        alone = [
            layer(plane[None, None], 0.1, **{key: float(value)})
            for plane, value in zip(x.flatten(0, 1), each.flatten(), strict=True)
        ]
        for rgb in None, False:
            assert_close(layer(x, 0.1, rgb=rgb, **{key: given}), torch.cat(alone).view_as(x))


@pytest.mark.parametrize("name", MAPPED)
@pytest.mark.parametrize("size", [(1, 1), (27, 35), (6, 3, 18)])
@pytest.mark.parametrize("form", ["number", "channel", "map"])
def test_the_kernels_take_chi_and_eta1_and_equal_plain_torch(name, size, form):
    (key, kernel), x = MAPPED[name], noisy(2, 2, size, dtype=f64).requires_grad_()
    shape = {"number": (), "channel": (1, 2, *[1] * len(size)), "map": (2, 1, *size)}[form]
    given, sigma, results = values(*shape, dtype=f64), values(2, dtype=f64), []
    for backend in ("fused", "torch"):
        options = {"max_steps": 3, "tol": 0.15, "spacing": (2.0, 1.0, 0.7)[-len(size) :]}
        steps = None if form == "map" else 3
        layer = PRESETS[name](steps=steps, learnable=True, backend=backend, **options).double()
        call = partial(layer, x, sigma / 4, **{key: given})
        with kernels_of(backend, kernel, f"{kernel} backward"):
            results.append(with_gradients(call(), x, given, sigma, *layer.parameters()))
        with kernels_of(backend, kernel), torch.no_grad():
            assert_close(call(), results[-1][0])
    assert_close(*results, atol=1e-7, rtol=1e-6)


def test_one_kernel_takes_three_maps_while_images_stop_apart():
    equation = eq.Equation(eq.CCAD(1.5), eq.Equalizer(speckle=True), eq.Residual())
    step = tm.steps.NonflatAlternatingDirections(equation, 0.3)
    x = torch.cat([picture(size=(9, 20), dtype=f64) / 99, noisy(2, 1, (9, 20), dtype=f64)])
    given = {key: values(*x.shape, dtype=f64) for key in ("chi", "time_chi", "eta1")}
    with pytest.raises(TypeError, match="several parts have a chi"):
        tm.Denoiser(step)(x, 0.1, chi=0.5)
    step.chi.name = "time_chi"
    fused, plain = (tm.Denoiser(step, max_steps=3, backend=name) for name in ("fused", "torch"))
    with kernels_run("splitting", "splitting backward"):
        ours = with_gradients(fused(x, 0.1, **given), *given.values())
    assert_close(ours, with_gradients(plain(x, 0.1, **given), *given.values()))
    with kernels_run("splitting"), torch.no_grad():
        run = fused.evolve(x, 0.1, **given)
    assert run.steps.tolist() == [1, 3, 3]
    assert_close(run.image, ours[0])


@pytest.mark.parametrize("name", MAPPED)
def test_second_derivatives_and_a_value_of_zero(name):
    layer, key = PRESETS[name](steps=2), MAPPED[name][0]
    x, given = noisy(1, 1, (3, 4), dtype=f64).requires_grad_(), values(3, 4, dtype=f64)
    keep = torch.arange(4) > 0
    assert gradgradcheck(lambda x, v: layer(x, 0.1, **{key: v * keep}), (x, given), fast_mode=True)


def test_eight_steps_with_a_map_of_eta1_keep_few_images():
    x, eta1 = noisy(size=(64, 64)), values(1, 1, 64, 64)
    assert 8 < images_kept(lambda: tm.MONTE(steps=8, learnable=True)(x, 0.1, eta1=eta1)) < 9.2


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"eta1": 0.3}, TypeError, "no coefficient 'eta1'; it has q, eps, chi"),
        ({"chi": 1.0}, ValueError, r"chi must lie in \[0, 0.9999\], not 1"),
        ({"chi": "high"}, TypeError, "a number or a tensor"),
        ({"chi": torch.tensor([0.5, 1.5])}, ValueError, "not 1.5; keep it in range"),
        ({"q": torch.full((4, 5), -0.1)}, ValueError, "q must lie in"),
        ({"chi": torch.tensor([0.5, torch.nan])}, ValueError, "not nan"),
        ({"chi": torch.rand(3)}, ValueError, r"\(1, 3, 1, 1\) for the channels"),
        ({"guide": torch.rand(2, 3, 5, 4)}, ValueError, "does not fit"),
        ({"guide": torch.rand(3, 1, 4, 5)}, ValueError, "does not fit"),
        ({"guide": torch.rand(5)}, ValueError, "does not fit"),
        ({"guide": torch.ones(4, 5, dtype=torch.uint8)}, TypeError, "floating-point"),
        ({"guide": torch.full((4, 5), torch.inf)}, ValueError, "NaN or infinity"),
    ],
)
def test_bad_values_are_refused(given, error, words):
    with pytest.raises(error, match=words):
        tm.END()(noisy(2, 3, (4, 5)), 0.1, **given)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_call_cannot_overstep_a_stability_limit(backend):
    x, uneven = noisy(size=(4, 5)), torch.full((4, 5), 0.9)
    uneven[2, 2] = 0.4
    for layer, given in (
        (tm.Hyperbolic(), {"gamma": 0.9}),
        (tm.Hyperbolic(learnable=True), {"alpha": uneven}),
        (tm.Hyperbolic(form="fourth-order"), {"alpha": uneven, "f0": uneven**2 / 16}),
        (tm.PeronaMalik(dt=0.1, learnable=True), {"dt": 5.0}),
        (tm.PeronaMalik(dt=0.1), {"dt": 5 * uneven}),
    ):
        layer.backend = backend
        with pytest.raises(ValueError, match="above the stability limit"), torch.no_grad():
            layer(x, 0.1, **given)


def test_values_are_clamped_if_they_are_near_the_range_or_cannot_be_read():
    layer, x = tm.END(steps=1), noisy(size=(4, 5), dtype=f64)
    assert_close(layer(x, 0.1, chi=torch.ones_like(x)), layer(x, 0.1, chi=0.9999))
    for scheme, key, limit in (layer, "chi", 0.9999), (tm.Hyperbolic(steps=2), "gamma", 0.8):
        mapped = torch.vmap(lambda value, f=scheme, key=key: f(x, 0.1, **{key: value}))
        assert_close(mapped(torch.tensor([7.0]))[0], scheme(x, 0.1, **{key: limit}))


@pytest.mark.parametrize("name", ["end", "m-abo", "hyperbolic-4"])
def test_what_a_map_or_a_guide_holds_in_the_holes_has_no_effect(name):
    layer, x = PRESETS[name](steps=2), noisy(1, 2, (3, 6, 7))
    mask = torch.rand(1, 2, 3, 6, 7) > 0.4
    valid, key = mask.any(1, keepdim=True), "alpha" if name == "hyperbolic-4" else "chi"
    leaves = values(1, 1, 3, 6, 7), values(1, 3, 3, 6, 7)

    def results(junk):
        own, guide = (leaf + torch.where(valid, 0, junk) for leaf in leaves)
        return with_gradients(layer(x, 0.1, mask, guide=guide, **{key: 0.8 + own / 5}), *leaves)

    assert_close(results(torch.nan), results(0.0), rtol=0, atol=0)


def test_groups_tiles_and_checkpoints_change_nothing(monkeypatch):
    layer, x = tm.MONTE(steps=2), noisy(3, 2, (20, 9))
    given = {"eta1": values(3, 1, 20, 9), "q": values(3, 1, 1, 1), "guide": values(1, 4, 20, 9)}
    whole = with_gradients(layer(x, 0.1, **given), *given.values())
    run = partial(driver.run, layer.step, driver.Schedule(2, 0, False, True, False, True))
    state, tilings = tm.State.start(x, 0.1).replaced(args=given), 2 * [Tiling(8, 8, reach=2)]
    tiled = piece_by_piece(run, state, 10**6, tilings).image
    monkeypatch.setattr(memory, "MOST_PIXELS", 1)
    for result in tiled, tm.MONTE(steps=2, checkpoint=True)(x, 0.1, **given):
        assert_close(with_gradients(result, *given.values()), whole)


def test_threads_share_a_layer():
    layer, x = tm.END(learnable=True), noisy()
    maps = [values(32, 32) for _ in range(8)]

    def call(chi):
        return with_gradients(layer(x, 0.1, chi=chi), chi)

    with ThreadPoolExecutor(4) as threads:
        assert_close(list(threads.map(call, maps)), list(map(call, maps)), rtol=0, atol=0)


def test_a_users_step_that_builds_its_own_state_still_gets_the_values():
    class Rebuilt(tm.steps.NonflatExplicit):
        def forward(self, state):
            new = super().forward(state)
            return tm.State(new.u, new.u0, new.sigma, new.spacing, new.backend, new.n)

    stock, x = tm.MONTE(steps=3), noisy()
    given = {"eta1": values(32, 32), "guide": picture()}
    layer = tm.Denoiser(Rebuilt(stock.step.equation), 3)
    assert_close(layer(x, 0.1, **given), stock(x, 0.1, **given))


@pytest.mark.parametrize(
    ("name", "launched"),
    [("monte", {"step_kernel"}), ("end", {"solve_kernel"}), ("m-abo", {"solve_kernel"})],
)
def test_a_gpu_leaves_a_map_of_chi_to_plain_torch_and_never_waits(name, launched):
    with on_a_gpu(computes=False) as tally:
        x = torch.empty(2, 1, 20, 24, device=GPU)
        small(name)(x, 0.1, **{MAPPED[name][0]: torch.empty_like(x)})
    assert tally.kernels() == launched


@pytest.mark.slow
@pytest.mark.parametrize("name", GUIDED)
def test_an_image_that_guides_itself_takes_a_coupled_step(name):
    x, is_wave = noisy(2, 3, (3, 5, 6)), name.startswith("hyperbolic")
    x = x[:, :1] if is_wave else x
    coupled = small(name) if is_wave else small(name, coupled=True)
    assert_close(small(name)(x, 0.1, guide=x), coupled(x, 0.1))
    guide = picture(2, 5, (3, 5, 6))
    guided = small(name)(x, 0.1, guide=guide)
    assert not torch.allclose(guided, coupled(x, 0.1))
    assert_close(small(name)(x, 0.1, guide=guide, rgb=False), guided)


def test_a_guide_keeps_an_edge_that_the_noise_hides():
    region = (picture() > 0.5).float()
    x = 0.1 * region + 0.1 * torch.randn_like(region)
    layer, guide = tm.PeronaMalik(steps=40), torch.cat([region, torch.ones_like(x)], 1)
    assert mse(layer(x, 0.1, guide=guide), 0.1 * region) < mse(layer(x, 0.1), 0.1 * region) / 3


def test_a_layer_that_cannot_use_a_guide_or_a_coefficient_says_so():
    class Blind(eq.CCAD):
        def forward(self, state):
            return eq.Heat()(state)

    own, x = tm.Denoiser(tm.steps.NonflatExplicit(eq.Equation(Blind()))), noisy()
    for layer in own, *map(small, ["learned", "volume", *UNGUIDED]):
        with pytest.raises(ValueError, match="cannot use a guide"):
            layer(x, 0.1, guide=x)
    with pytest.raises(TypeError, match="it has none"):
        small("learned")(x, 0.1, chi=0.5)


def test_a_penalty_on_a_coefficient_has_a_gradient():
    layer = tm.MONTE(steps=2, learnable=["eta1"], per_step=True)
    assert torch.equal(layer.value_of("eta1"), layer.eta1)
    layer.value_of("eta1").square().sum().backward()
    torch.optim.SGD(layer.parameters(), 0.1).step()
    assert (layer.eta1 < 0.399).all()
    for name, words in ("q", "is fixed"), ("chi", "no coefficient"):
        with pytest.raises(ValueError, match=words):
            layer.value_of(name)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", ["monte", "end"])
def test_compile_takes_maps_numbers_and_a_guide(name, backend):
    torch.compiler.reset()
    (key, kernel), layer = MAPPED[name], small(name, learnable=True, backend=backend)
    x, own, guide = noisy(2, 2, (5, 6)), values(2, 1, 5, 6), values(2, 3, 5, 6)
    call = torch.compile(layer, fullgraph=True, backend="aot_eager")
    leaves = own, guide, *layer.parameters()
    for k in range(10):  # more than the compiler would make graphs for
        given = {key: own, "q": 1 + k / 10}
        with kernels_of(backend, kernel, f"{kernel} backward"):
            ours = with_gradients(call(x, 0.1, **given), *leaves)
        assert_close(ours, with_gradients(layer(x, 0.1, **given), *leaves), atol=1e-4, rtol=1e-4)
    assert_close(*(with_gradients(f(x, 0.1, guide=guide), *leaves) for f in (call, layer)))


@pytest.mark.slow
@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize(
    ("name", "key"), [("monte", "eta1"), ("end", "chi"), ("hyperbolic-2", "beta")]
)
def test_export_takes_a_map_and_a_guide_as_inputs(name, key, strict):
    def given():
        return {key: values(2, 1, 4, 5).detach(), "guide": picture(2, 3, (4, 5))}

    layer, inputs = small(name), (noisy(2, 2, (4, 5)), torch.tensor([0.1, 0.2]))
    program, others = torch.export.export(layer, inputs, given(), strict=strict).module(), given()
    assert_close(program(*inputs, **others), layer(*inputs, **others))
