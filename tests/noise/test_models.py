"""Denoising real kinds of noise: with no options, and with a model."""

import io
import json

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close
from typer.testing import CliRunner

import torchmonte as tm
from tests.support.images import blurred_noise, error, head, mse, noisy, picture, scene
from torchmonte.cli import app
from torchmonte.cli.scene import landscape
from torchmonte.noise import Gaussian, PoissonGaussian, Rician, Speckle

MODELS = [Gaussian(30), PoissonGaussian(4, 5, 100), Speckle(4), Rician(60)]


def decibels(worse, better):
    return 10 * np.log10(worse / better)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_model_adds_the_noise_that_it_describes(model):
    clean = torch.full((300, 300), 500.0)
    x = model(clean, torch.Generator().manual_seed(1))
    assert torch.equal(x, model(clean, torch.Generator().manual_seed(1)))
    assert x.std().item() == pytest.approx(model.sigma_at(clean).mean().item(), rel=0.02)
    assert (x.mean() - model.mean_at(clean).mean()).abs() < x.std() / 100


@pytest.mark.parametrize(
    ("model", "partial"),
    [
        (MODELS[0], ["gaussian"]),
        (MODELS[1], ["poisson", "poisson:gain=4", PoissonGaussian(sigma=5, offset=100)]),
        (MODELS[1], [PoissonGaussian(4, 5), PoissonGaussian(offset=100)]),
        (MODELS[2], ["speckle"]),
        (Rician(30), ["rician"]),
    ],
)
def test_what_is_left_out_is_estimated(model, partial):
    clean = scene()
    x = model(clean)
    known = mse(tm.denoise(x, noise=model), clean)
    assert decibels(mse(x, clean), known) > 6
    for noise in [*partial, None]:
        assert decibels(mse(tm.denoise(x, noise=noise), clean), known) < 0.4


def test_a_known_law_is_used_as_it_is():
    x = MODELS[1](scene())
    assert error(MODELS[1].sigma_for(x), MODELS[1].sigma_at(scene())) < 0.05
    assert torch.equal(tm.denoise(x, noise=Gaussian(30)), tm.denoise(x, 30))
    assert torch.equal(tm.denoise(x, 30, noise="rician"), tm.denoise(x, noise=Rician(30)))


@pytest.mark.parametrize("noise", ["rician", Rician(60)])
def test_magnitude_mri_has_no_bias_in_dark_tissue(noise):
    clean, inside = head()
    clean[..., 70:120, 70:120] = 90
    x = Rician(60)(clean)
    result, plain = tm.denoise(x, noise=noise), tm.denoise(x, 60)
    dark = ..., slice(75, 115), slice(75, 115)
    assert plain[dark].mean() > 108 and result[dark].mean() == pytest.approx(90, abs=6)
    assert mse(result[inside], clean[inside]) < mse(plain[inside], clean[inside])
    assert result.min() >= 0 and result[~inside].mean() < 25


def test_the_default_suggests_removing_the_bias_and_moves_no_brightness():
    x = Rician(60)(head()[0])
    with pytest.warns(UserWarning, match="magnitude MRI.*noise='rician'"):
        result = tm.denoise(x)
    air = ~head()[1]
    assert result[air].mean() / x[air].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.filterwarnings("error")
def test_a_dark_colour_picture_is_not_called_mri():
    x = Rician(60)(head()[0].repeat(1, 3, 1, 1))
    assert tm.denoise(x).mean() / x.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("background", [3.3, 3.66, 4])
@pytest.mark.parametrize("brightness", [0.006, 0.01, 0.014, 0.02])
def test_photon_counts_are_not_taken_for_mri(background, brightness):
    clean = background + brightness * head()[0]
    assert (tm.denoise(torch.poisson(clean)).mean() / clean.mean() - 1).abs() < 0.02


def test_sigma_that_rises_across_the_picture():
    clean, sigma = landscape(192).mean(1, keepdim=True), torch.linspace(5, 45, 192).expand(192, -1)
    x = clean + sigma / 255 * torch.randn_like(clean)
    assert decibels(mse(tm.denoise(x), clean), mse(tm.denoise(x, sigma / 255), clean)) < 0.4


@pytest.mark.parametrize("kind", ["blurred", "compressed"])
def test_coarse_noise_comes_close_to_a_given_sigma(kind):
    clean = 255 * landscape(256).mean(1, keepdim=True)
    x = clean + 15 * (
        blurred_noise(clean.shape, 1.5) if kind == "blurred" else torch.randn_like(clean)
    )
    if kind == "compressed":
        Image.fromarray(x[0, 0].clamp(0, 255).byte().numpy()).save(
            file := io.BytesIO(), "JPEG", quality=60
        )
        x = torch.from_numpy(np.array(Image.open(file), np.float32))[None, None]
    assert decibels(mse(tm.denoise(x), clean), mse(tm.denoise(x, 15), clean)) < 0.5


def test_strength_multiplies_the_noise_level():
    x = noisy(size=(64, 64))
    assert_close(tm.denoise(x, 0.05, strength=2), tm.denoise(x, 0.1))
    assert_close(tm.denoise(x, strength=0.5), tm.denoise(x, tm.estimate_noise(x) / 2))
    assert torch.equal(tm.denoise(x, method="end", strength=0), x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "shot"}, "unknown noise 'shot'.*poisson"),
        ({"noise": "speckle:look=4"}, "speckle:looks=NUMBER"),
        ({"noise": "speckle:looks=0"}, "looks must be above 0"),
        ({"noise": "poisson", "sigma": 0.1}, "leave sigma out"),
        ({"strength": -1}, "strength"),
        ({"sigma": torch.full((8, 8), torch.nan)}, "NaN"),
        ({"dtype": "complex64"}, "real numbers"),
        ({"mask": torch.ones(3, 3)}, "mask of shape"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tm.denoise(torch.rand(8, 8), **options)


def test_adding_noise_needs_its_strength():
    with pytest.raises(ValueError, match=r"Speckle\(looks=\.\.\.\)"):
        Speckle()(torch.ones(2))


def command(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Gaussian(20)(scene()), "even noise"),
        (lambda: PoissonGaussian(4, 2, 100)(scene()), "grows with the signal, like photon noise"),
        (lambda: Speckle(4)(scene()), "like speckle"),
        (lambda: scene() + torch.linspace(5, 45, 192) * torch.randn(192, 192), "with position"),
        (lambda: scene() + 20 * blurred_noise((1, 1, 192, 192), 1), "coarse grains"),
        (lambda: torch.ones(1, 1, 20, 20), "no noise"),
    ],
)
def test_the_command_and_its_report_say_what_was_found(make, words, tmp_path):
    np.save(tmp_path / "a.npy", make()[0, 0])
    printed = command("denoise", tmp_path / "a.npy", tmp_path / "b.npy", "--report", tmp_path / "r")
    assert words in printed.splitlines()[-1]
    assert words in json.loads((tmp_path / "r").read_text())["noise"]


def test_the_command_takes_the_same_options(tmp_path):
    x = Speckle(4)(scene())[0, 0].numpy()
    np.save(tmp_path / "a.npy", x)
    options = "--noise", "speckle:looks=4", "--strength", "1.5", "--no-rgb", "--device", "cpu"
    assert "speckle" in command("denoise", tmp_path / "a.npy", tmp_path / "b.npy", *options)
    assert np.array_equal(
        np.load(tmp_path / "b.npy"), tm.denoise(x, noise=Speckle(4), strength=1.5)
    )


@pytest.mark.parametrize("blind", [[], ["--blind"]])
def test_evaluate_adds_a_models_noise(blind, tmp_path):
    clean = (255 * landscape(96).mean(1)[0]).byte()
    Image.fromarray(clean.numpy()).save(tmp_path / "a.png")
    printed = command("evaluate", tmp_path, "--method=fast", "--noise=poisson:gain=8", *blind)
    before, after = (
        float(line.split()[k]) for line, k in zip(printed.splitlines()[1:], (2, 1), strict=False)
    )
    assert before == pytest.approx(decibels(255**2, 8 * clean.float().mean().item()), abs=0.2)
    assert after > before + 8


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["clean", "noisy", "noisy, model unknown"])
def test_fitting_to_noise_that_grows_with_the_signal(mode):
    clean, model = picture(8, size=(96, 96)) ** 2, PoissonGaussian(0.02, 0.0, 0.0)
    x, layer = model(clean), tm.MONTE(steps=3, learnable=True, per_step=True)
    before, source = mse(layer(x[6:]), clean[6:]), {"clean": clean[:6], "noisy": x[:6]}
    name, noise = mode.partition(",")[0], None if "unknown" in mode else model
    options = {"iterations": 80, "patch_size": 48, "progress": False, "validation": 0}
    history = tm.fit(layer, **{name: source[name]}, noise=noise, **options)
    after = mse(layer(x[6:]), clean[6:])
    assert after < 0.85 * before
    assert history.validation[-1][1] == pytest.approx(after, rel=0.4)
    if noise is not None:  # an error in the measured noise shifts the training loss
        assert np.mean(history.loss[-30:]) == pytest.approx(after, rel=0.4)
