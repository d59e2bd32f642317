"""What a release promised holds for good. `released/pin.py` made the files; never remake them."""

import copy
import json
import pickle
import shutil
from functools import cache
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.released import pin
from tests.support.processes import python
from torchmonte.storage import archive

FIRST, SECOND = RELEASES = [Path(pin.__file__).with_name(f"version-{n}") for n in (1, 2)]
current_signatures = cache(pin.signatures)
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


@cache
def interface(release):
    return json.loads((release / "interface.json").read_text())


@cache
def stored(release, kind):
    return torch.load(release / f"{kind}.pt", weights_only=kind != "pickles")


def each(argument, names_in):
    """A test for each release, and for each of the names that it recorded."""
    cases = [pytest.param(r, n, id=f"{r.name}-{n}") for r in RELEASES for n in names_in(r)]
    return pytest.mark.parametrize(("release", argument), cases)


def from_state_dict(release, name):
    layer = pin.BUILDERS[name]()
    layer.load_state_dict(stored(release, "state-dicts")[name])
    return layer


OPENERS = {
    "model file": lambda release, name: tm.load(release / f"{name}.safetensors"),
    "pickle": lambda release, name: stored(release, "pickles")[name],
    "state_dict": from_state_dict,
}


@each("name", lambda release: stored(release, "state-dicts"))
@pytest.mark.parametrize("form", OPENERS)
def test_stored_layers_open_give_what_they_gave_and_save_again(release, name, form, tmp_path):
    layer, expected = OPENERS[form](release, name), stored(release, "outputs")[name]
    assert type(layer) is type(pin.BUILDERS[name]()) and repr(layer)
    assert_close(pin.results(layer), expected)
    assert_close(layer.state_dict(), stored(release, "state-dicts")[name], rtol=0, atol=0)
    assert all(parameter.requires_grad for parameter in layer.parameters())
    tm.save(layer, tmp_path / "again")
    assert_close(pin.results(tm.load(tmp_path / "again")), expected)


@every_release
def test_pickled_transforms_states_and_histories_open(release):
    pickles = stored(release, "pickles")
    assert_close(pickles["transform"](pin.image()), stored(release, "outputs")["transform"])
    assert_close(tm.MONTE().step(pickles["state"]).u, pickles["evolution"].image)
    assert len(pickles["history"].loss) == 3


@pytest.mark.parametrize("name", pin.NOISE_MODELS)
def test_a_pickled_transform_keeps_its_noise_model_and_options(name):
    assert_close(stored(SECOND, "pickles")[name](pin.image()), stored(SECOND, "outputs")[name])


def test_pickled_results_of_a_run_open():
    result, summary = (stored(SECOND, "pickles")[name] for name in ("result", "summary"))
    assert_close(result.image, tm.denoise(pin.image()[0], 0.1, "monte"))
    assert str(summary).startswith("1 denoised, 0 skipped, 0 failed")


@every_release
def test_the_checkpoint_of_a_finished_fit_gives_its_history(release, tmp_path):
    checkpoint = shutil.copy(release / "fit.checkpoint", tmp_path)
    assert pin.fit_a_little(checkpoint) == stored(release, "pickles")["history"]


def test_an_unfinished_fit_resumes_and_ends_as_if_never_stopped(tmp_path):
    fitted, calls = pin.fit_to_interrupt(shutil.copy(SECOND / "unfinished.checkpoint", tmp_path))
    assert calls == 4
    assert_close(fitted, stored(SECOND, "outputs")["uninterrupted fit"], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", interface(SECOND)["shipped"])
def test_a_shipped_model_takes_the_state_dict_of_its_released_size(name):
    state = {key: torch.rand(shape) for key, shape in interface(SECOND)["shipped"][name].items()}
    layer = tm.LearnedMONTE.pretrained(name)
    layer.load_state_dict(state)
    assert_close(layer.state_dict(), state, rtol=0, atol=0)


def first_best():
    """A stand-in for the first release's `best`, fine-tuned."""
    return tm.LearnedMONTE((48, 64, 48), (2, 2, 2), (1, 2, 4, 1, 2, 1))


@pytest.mark.parametrize("assign", [False, True])
def test_best_takes_a_state_dict_of_its_first_size_and_then_its_own_again(assign, tmp_path):
    old, layer = first_best(), tm.LearnedMONTE.pretrained("best")
    own, before = copy.deepcopy(layer.state_dict()), pin.results(layer)
    pipeline = torch.nn.Sequential(layer)
    pipeline.load_state_dict(torch.nn.Sequential(old).state_dict(), assign=assign)
    assert_close(layer.state_dict(), old.state_dict(), rtol=0, atol=0)
    assert torch.equal(pin.results(layer), pin.results(old))
    tm.save(layer, tmp_path / "again")
    assert torch.equal(pin.results(tm.load(tmp_path / "again")), pin.results(old))
    layer.load_state_dict(own)
    assert torch.equal(pin.results(layer), before)


def test_an_optimiser_built_before_loading_goes_on_training_the_first_best():
    def train(layer, optimizer):
        optimizer.zero_grad()
        loss = layer(pin.image(), 0.1).square().sum()
        loss.backward()
        optimizer.step()
        return loss

    old, layer = first_best(), tm.LearnedMONTE.pretrained("best")
    theirs, ours = torch.optim.Adam(old.parameters()), torch.optim.Adam(layer.parameters())
    losses = train(old, theirs), train(layer, ours)  # a loss keeps its graph alive
    layer.load_state_dict(old.state_dict())
    ours.load_state_dict(copy.deepcopy(theirs.state_dict()))
    assert train(layer, ours) == train(old, theirs) != losses[0]
    assert_close(layer.state_dict(), old.state_dict())


def test_a_checkpoint_of_the_first_best_resumes(tmp_path):
    old, layer, path = first_best(), tm.LearnedMONTE.pretrained("best"), tmp_path / "checkpoint"
    options = {"sigma": 0.1, "iterations": 1, "progress": False, "checkpoint": path}
    history = tm.fit(old, clean=pin.image(), **options)
    record, tensors, _ = archive.read(path, "checkpoint")
    del record["settings"]["layer"]  # as version 1 wrote it
    archive.write(path, "checkpoint", record, tensors)
    assert tm.fit(layer, clean=pin.image(), **options) == history
    assert torch.equal(pin.results(layer), pin.results(old))


def test_other_sizes_are_still_refused():
    other = tm.LearnedMONTE((48, 32, 48), (2, 2, 2), (1, 2, 4, 1, 2, 1))
    for layer, source in (tm.LearnedMONTE.pretrained("best"), other), (other, first_best()):
        with pytest.raises(RuntimeError, match="size mismatch"):
            layer.load_state_dict(source.state_dict())


def with_auto(released, current):
    """The one default that has changed: the method, from fast to auto, which is fast for images."""
    renamed = json.loads(json.dumps(released).replace("fast", "auto"))
    return [new if new in current else old for old, new in zip(released, renamed, strict=True)]


@each("name", lambda release: interface(release)["signatures"])
def test_calls_that_worked_still_bind(release, name):
    released, current = interface(release)["signatures"][name], current_signatures()[name]

    def positional(parameters):
        return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]

    assert positional(current)[: len(positional(released))] == positional(released)
    released = with_auto(released, current)
    assert [parameter for parameter in released if parameter not in current] == []
    added = [parameter for parameter in current if parameter not in released]
    assert all(default is not None or kind.startswith("VAR") for _, kind, default in added)


@each("command", lambda release: interface(release)["flags"])
def test_commands_keep_their_flags_and_defaults(release, command):
    released, current = interface(release)["flags"][command], pin.flags()[command]
    assert [flag for flag in with_auto(released, current) if flag not in current] == []
    assert sum(required for _, required, _ in current) == sum(r for _, r, _ in released)


@pytest.mark.parametrize(
    "preset", [tm.MONTE, tm.AOS, tm.END, tm.NonflatADI, tm.PeronaMalik, tm.TV, tm.Hyperbolic]
)
def test_presets_take_the_layers_keywords(preset):
    options = {"tol": 0.2, "max_steps": 7, "backend": "torch", "spacing": (2, 1), "checkpoint": 1}
    layer = preset(**options, **pin.UNROLLED)
    assert {name: getattr(layer, name) for name in options} == options
    assert {parameter.shape for parameter in layer.parameters()} == {(2,)}


@pytest.mark.slow
@every_release
def test_pickles_open_before_torchmonte_is_imported(release):
    code = "import sys, torch; print(len(torch.load(sys.argv[1], weights_only=False)))"
    assert int(python("-c", code, release / "pickles.pt")) == len(stored(release, "pickles"))


def test_a_stored_spacing_keeps_its_meaning(tmp_path):
    layer = tm.END(spacing=(2.0, 0.5))
    del layer.relative_spacing  # as version 1 pickled it
    literal = tm.Denoiser(layer.step, 3, spacing=layer.spacing)(pin.image())
    assert not torch.allclose(literal, tm.END(spacing=layer.spacing)(pin.image()))
    assert torch.equal(pickle.loads(pickle.dumps(layer))(pin.image()), literal)
    record, tensors, _ = archive.read(FIRST / "end.safetensors", "model")
    record["settings"]["spacing"] = layer.spacing
    with mock.patch.object(archive, "FORMAT_VERSION", 1):
        archive.write(tmp_path / "spaced", "model", record, tensors)
    assert not tm.load(tmp_path / "spaced").relative_spacing
    assert tm.load(FIRST / "end.safetensors").relative_spacing
