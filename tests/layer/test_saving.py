import json
from pathlib import Path

import pytest
import torch

import torchmonte as tm
from tests.support.images import noisy
from tests.support.layers import LAYERS
from torchmonte import equation as eq
from torchmonte.storage import archive

DATA = Path(__file__).parents[1] / "fixtures"


def round_trip(layer, folder):
    tm.save(layer, folder / "layer.safetensors")
    return tm.load(folder / "layer.safetensors")


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("learnable", [False, True])
def test_presets_come_back_whole(name, learnable, tmp_path):
    options = {} if name == "fast" else {"steps": 3, "per_step": True, "spacing": (1, 2)}
    layer, x = LAYERS[name](learnable=learnable, **options), noisy()
    for parameter in layer.parameters():
        parameter.data += 0.03 * torch.randn_like(parameter)
    random_state = torch.get_rng_state()
    loaded = round_trip(layer, tmp_path)
    assert torch.equal(random_state, torch.get_rng_state())
    assert repr(loaded) == repr(layer) and torch.equal(loaded(x, 0.1), layer(x, 0.1))
    assert all(parameter.requires_grad == learnable for parameter in loaded.parameters())


def test_a_combination_of_parts_and_later_changes(tmp_path):
    equation = eq.Equation(eq.ABO(), eq.LocalEqualizer(), eq.LocalMisfit())
    layer = tm.Denoiser(tm.steps.AdditiveSplitting(equation, 0.1), learnable=(n for n in ["dt"]))
    layer.alpha, layer.steps = 1.2, 2
    x = noisy()
    assert torch.equal(round_trip(layer, tmp_path)(x, 0.1), layer(x, 0.1))


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    class Mine(eq.Heat):
        pass

    with pytest.raises(TypeError, match="state_dict"):
        round_trip(tm.Denoiser(tm.steps.FlatExplicit(eq.Equation(Mine()))), tmp_path)
    layer = tm.MONTE()
    layer.step.equation.extra = torch.nn.Linear(1, 1)
    with pytest.raises(ValueError, match="would lose"):
        round_trip(layer, tmp_path)
    assert not list(tmp_path.iterdir())


def swap_the_constraint(equation):
    equation.constraint = eq.Residual(0.7, windowed=True)


def swap_the_operator(equation):
    equation.diffusion = eq.EdgeStopping(exponential=True)


def set_flags(equation):
    equation.diffusion.coupled = equation.constraint.windowed = True


def make_eps_follow_sigma(equation):
    equation.diffusion.eps = eq.TotalVariation().eps


@pytest.mark.parametrize(
    "change", [swap_the_constraint, swap_the_operator, set_flags, make_eps_follow_sigma]
)
def test_a_layer_is_saved_as_it_is_now(change, tmp_path):
    layer, x = tm.MONTE(steps=3, learnable=True), noisy(1, 3)
    before = layer(x, 0.2)
    change(layer.step.equation)
    loaded = round_trip(layer, tmp_path)
    assert type(loaded) is tm.MONTE and torch.equal(loaded(x, 0.2), layer(x, 0.2))
    assert not torch.allclose(layer(x, 0.2), before)


@pytest.mark.parametrize("name", ["monte", "parts", "learned"])
def test_version_1_files_open_and_give_what_they_gave(name):
    recorded = json.loads((DATA / "version-1.json").read_text())
    result = tm.load(DATA / f"version-1-{name}.safetensors")(torch.tensor(recorded["input"]), 0.1)
    torch.testing.assert_close(result, torch.tensor(recorded[name]))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-3],
        lambda data: data[:-1] + bytes([data[-1] ^ 1]),
        lambda data: data.replace(b"0.01", b"0.02"),
        lambda data: b"not a model at all",
    ],
)
def test_damage_is_named(damage, tmp_path):
    path = tmp_path / "model.safetensors"
    path.write_bytes(damage((DATA / "version-1-monte.safetensors").read_bytes()))
    with pytest.raises(ValueError, match=r"model\.safetensors is damaged"):
        tm.load(path)


def test_newer_foreign_and_missing_files_are_named(tmp_path, monkeypatch):
    path = tmp_path / "model.safetensors"
    with pytest.raises(FileNotFoundError, match="no model file"):
        tm.load(path)
    archive.write(path, "checkpoint", {}, {})
    with pytest.raises(ValueError, match="is no torchmonte model"):
        tm.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 99)
        tm.save(tm.MONTE(), path)
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        tm.load(path)
