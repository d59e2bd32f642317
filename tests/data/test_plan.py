"""Plan, run and check: what is decided once, and what reaches the layer."""

import pickle
from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import head, noisy, picture
from tests.support.kernels import kernels_run
from tests.support.layers import LAYERS, small
from torchmonte import equation as eq
from torchmonte.core import memory
from torchmonte.core.part import ignores_sigma
from torchmonte.core.pieces import Tiling, in_pieces
from torchmonte.data import run
from torchmonte.data.choices import Choices
from torchmonte.data.plan import make_plan
from torchmonte.data.stages import load
from torchmonte.layer.deferred import BlindState, DeferredSigma


def plan_for(x, layer, **options):
    choices = Choices(**options)
    return make_plan(load(x, x.dtype, choices, "auto"), (x.dtype, x.dtype), layer, choices, True)


def counts(*shape):
    return 100 + torch.poisson(400 * picture(*shape))


@pytest.mark.parametrize("options", [{}, {"noise": "poisson"}, {"sigma": 9}, {"despike": True}])
def test_a_plan_pickles_and_does_not_grow_with_the_image(options):
    plans = (plan_for(counts(1, 3, (n, n)), LAYERS["fast"](), **options)[0] for n in (200, 500))
    small, large = (len(pickle.dumps(plan)) for plan in plans)
    assert large < min(small + 100, 20_000)


@pytest.mark.parametrize("noise", [None, "poisson", "rician"])
def test_windows_and_a_pickled_plan_give_the_result_on_the_whole(noise):
    x, layer = counts(2, 2, (70, 90)), tm.MONTE(steps=2)
    x += torch.linspace(0, 40, 90) * torch.randn_like(x)
    plan, batch = plan_for(x, layer, noise=noise)
    plan = pickle.loads(pickle.dumps(plan))

    def worker(piece):
        return run.run_piece(plan, layer, batch.mapped(piece.crop), piece)[:1]

    (stitched,) = in_pieces(worker, x.shape, 1, 2 * [Tiling(24, 24, reach=5)])
    assert_close(stitched, tm.denoise(x, method=layer, noise=noise), atol=2e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
def test_a_batch_gives_the_same_in_pieces_and_after_memory_ran_out(dtype, monkeypatch):
    x = (200 * noisy(5, 3).clamp(0, 1)).to(dtype)
    x[1::2] = x[1::2, :1]  # grey, so these go channel by channel
    expected, call_layer, sizes = tm.denoise(x), run._call_layer, []

    def scarce(layer, count_steps, state):
        sizes.append(len(state.u))
        if len(sizes) < 3:
            raise torch.OutOfMemoryError
        return call_layer(layer, count_steps, state)

    monkeypatch.setattr(run, "_call_layer", scarce)
    monkeypatch.setattr(memory, "MOST_PIXELS", 3 * 32 * 32)
    assert torch.equal(tm.denoise(x), expected) and len(sizes) > 4


@pytest.mark.parametrize("name", ["end", "m-abo", "hyperbolic"])
def test_no_sigma_is_estimated_for_a_scheme_that_ignores_it(name):
    layer, x = LAYERS[name](), noisy()
    with kernels_run("leapfrog" if name == "hyperbolic" else "splitting"):
        result = tm.denoise(x, method=layer)
    assert torch.equal(result, tm.denoise(x, 0.1, layer))


def test_a_report_gets_an_estimate_and_changes_no_result():
    x = tm.noise.Rician(60)(head()[0])[0]
    (result,) = tm.denoise_all(torch.utils.data.TensorDataset(x[None]), method="end", device="cpu")
    assert 30 < result.sigma[0] < 70 and "bias" not in result.noise[0]
    assert torch.equal(result.image, tm.denoise(x, method="end"))


def every_stock_part():
    yield from (build() for build in LAYERS.values())
    yield from (tm.PeronaMalik(K=0.1), tm.TV(2.0, 0.1), tm.TV(2.0), small("volume"))
    for constraint in eq.Misfit(1), eq.LocalMisfit(), eq.Constant(1, per_sigma=True):
        equation = eq.Equation(eq.Heat(), eq.LocalEqualizer(), constraint)
        yield tm.Denoiser(tm.steps.FlatExplicit(equation))


def test_stock_parts_say_truly_whether_they_read_sigma():
    for layer in every_stock_part():
        x = noisy(size=(2, 6, 6) if isinstance(layer, tm.learned.VolumeMONTE) else (6, 6))
        start = tm.State.start(x, 0.1)
        sigma = DeferredSigma(lambda start=start: start.sigma)
        layer.step(layer.step(BlindState(**{**vars(start), "sigma": sigma, "backend": "torch"})))
        assert ignores_sigma(layer) != sigma.was_read, layer


def test_an_estimate_of_zero_stops_only_a_users_part_that_reads_it():
    class Blind(eq.Constraint):
        def forward(self, state, Su):
            return 0.0

    class Reading(eq.Constraint):
        def forward(self, state, Su):
            return state.sigma

    drawing = torch.zeros(1, 1, 40, 40)
    drawing[..., 9:30, 9:30] = 1
    for part in Blind(), Reading():
        layer = tm.Denoiser(tm.steps.FlatExplicit(eq.Equation(eq.Heat(), None, part)), 2)
        assert torch.equal(tm.denoise(drawing, method=layer), drawing) == isinstance(part, Reading)


def test_a_users_own_noise_model_gives_the_map():
    class Ramp(tm.noise.NoiseModel):
        def sigma_for(self, x, mask=None, backend="auto"):
            return torch.linspace(0, 0.2, x.shape[-1]).expand(x.shape)

    x = noisy(2)
    assert torch.equal(tm.denoise(x, noise=Ramp()), tm.denoise(x, Ramp().sigma_for(x)))


class PassesAllOn(tm.MONTE):
    def forward(self, *arguments, **keywords):
        return super().forward(*arguments, **keywords) + 0.25


class NamesThem(tm.MONTE):
    def forward(self, x, sigma=None, mask=None, *, spacing=None):
        return super().forward(x, sigma, mask, spacing=spacing) + 0.25


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [PassesAllOn, NamesThem])
def test_a_layer_that_overrides_forward_gets_the_mask_and_the_spacing(kind):
    x = noisy(size=(5, 20, 24))
    options = {"mask": torch.rand_like(x) > 0.2, "spacing": (3, 1, 1)}
    expected = tm.denoise(x, 0.1, "monte", **options) + 0.25 * options["mask"]
    assert_close(tm.denoise(x, 0.1, kind(), **options), expected)


def test_a_spacing_that_a_layer_cannot_take_is_named():
    class Narrow(tm.MONTE):
        def forward(self, x, sigma=None):
            return super().forward(x, sigma)

    with pytest.warns(UserWarning, match="spacing was ignored, because Narrow"):
        tm.denoise(noisy(), 0.1, Narrow(), spacing=(2, 1))


def test_a_layers_own_spacing_holds_unless_another_is_given():
    x, layer = noisy(), tm.MONTE(spacing=(3, 1))
    assert torch.equal(tm.denoise(x, 0.1, layer), layer(x, 0.1))
    assert torch.equal(tm.denoise(x, 0.1, layer, spacing=(2, 2)), tm.MONTE()(x, 0.1))


def test_colour_is_decided_in_the_plan_and_not_again_in_the_layer():
    with mock.patch("torchmonte.learned.colour.by_evenness", side_effect=AssertionError):
        together, separate = (tm.denoise(noisy(1, 3), rgb=rgb) for rgb in (True, False))
    assert np.isfinite([together.sum(), separate.sum()]).all()


@pytest.mark.slow
def test_denoise_works_under_function_transforms_and_the_compiler():
    torch.compiler.reset()
    x = (200 * noisy(1, 3, (12, 12))).requires_grad_()

    def call(x):
        return tm.denoise(x, 20, tm.MONTE(steps=1) if torch.is_grad_enabled() else "tv")

    (expected,) = torch.autograd.grad(call(x).square().sum(), x)
    assert_close(torch.func.grad(lambda x: call(x).square().sum())(x), expected, atol=0.01, rtol=0)
    with torch.no_grad():
        assert_close(torch.compile(call, backend="eager")(x), call(x))
