"""Each training script takes a step or two on generated data, and the package runs its result."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchmonte as tm
from tests.support.images import picture
from torchmonte.learned import VolumeMONTE

pytestmark = pytest.mark.slow
SCRIPTS = Path(__file__).parent.parent / "scripts"
#: The scripts simulate thousands of examples before their first step.
FEW = {
    "training.patches.GENERATED": 2,
    "training.recordings.COUNTS": {1: 3, 3: 2},
    "training.stacks.SOLIDS": 3,
    "training.stacks.SCANS": 2,
    "training.sources.LESSONS_IN_A_FILE": 2,
    "training.bounds.FIRST_HARD_SEED": 1,
    "training.examples.BATCH": 4,
}


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Runs a script on one photograph and one volume, and gives its output folder."""
    monkeypatch.chdir(tmp_path)
    for name, value in FEW.items():
        monkeypatch.setattr(name, value)
    # These two would hold for all later tests.
    monkeypatch.setattr("torch.set_flush_denormal", lambda _: True)
    monkeypatch.setattr("cv2.setNumThreads", lambda _: None)
    for folder in "photographs", "volumes":
        Path(folder).mkdir()
    photograph = picture(1, 3, (200, 240))[0].clamp(0, 1).mul(255).byte().permute(1, 2, 0)
    Image.fromarray(photograph.numpy()).save("photographs/a.png")
    np.save("volumes/a.npy", picture(1, 1, (32, 32, 32))[0, 0].numpy())

    def run(script, words):
        monkeypatch.setattr(sys, "argv", [script, *words.split()])
        runpy.run_path(str(SCRIPTS / script), run_name="__main__")
        return tmp_path / "runs"

    return run


def has_moved(network, start):
    """Whether a step changed it, as the loops pass over a gradient that is not finite."""
    pairs = zip(network.parameters(), start.parameters(), strict=True)
    return any(not torch.equal(own.half(), old.half()) for own, old in pairs)


def denoises(path, shape):
    noise = np.random.default_rng(0).normal(100, 10, shape).astype(np.float32)
    return tm.denoise(noise, 10, path).std() < 8


def test_a_model_trains_from_the_start_and_goes_on_from_a_file(train, capsys):
    words = "instant photographs volumes --iterations 2 2 --rate 0.1"
    first = train("train.py", f"{words} --validation photographs") / "instant.safetensors"
    assert "validation, sigma 25" in capsys.readouterr().out
    train(
        "train.py", f"{words} --start runs/instant.safetensors --noise speckle:looks=4 --output b"
    )
    start, layer = tm.load(first), tm.load("b/instant.safetensors")
    assert has_moved(layer.step.grey, start.step.grey)
    assert has_moved(layer.step.colour, start.step.colour)
    assert denoises(first, (32, 32)) and denoises(first, (32, 32, 3))


@pytest.mark.parametrize("name", ["fast", "best"])
def test_a_trained_model_has_the_size_of_the_shipped_one(train, name):
    path = train("train.py", f"{name} photographs --iterations 1 1") / f"{name}.safetensors"
    own, shipped = (
        {key: value.shape for key, value in layer.state_dict().items()}
        for layer in (tm.load(path), tm.LearnedMONTE.pretrained(name))
    )
    assert own == shipped and denoises(path, (32, 32))


def test_the_volume_model_grows_from_fast_and_goes_on_from_a_file(train):
    words = "photographs volumes --iterations 2 --rate 0.1"
    first = train("train_volume.py", words) / "volume.safetensors"
    train("train_volume.py", f"{words} --start runs/volume.safetensors --output b")
    layer = tm.load("b/volume.safetensors")
    assert isinstance(layer, VolumeMONTE) and has_moved(layer, tm.load(first))
    assert denoises(first, (8, 24, 24))


def test_the_networks_that_find_the_noise_can_replace_the_shipped_ones(train, tmp_path):
    shipped = Path(tm.__file__).parent
    shutil.copy(shipped / "noise" / "estimator.npz", "start.npz")
    words = "photographs volumes --files 1 --iterations 2"
    train("train_estimator.py", f"{words} --start start.npz")
    runs = train("train_bounds.py", words)
    assert (runs / "bounds-2.ckpt").exists()  # written after a step with a finite gradient
    with np.load(runs / "estimator.npz") as own, np.load("start.npz") as start:
        assert any((own[key] != start[key]).any() for key in start)

    copy = shutil.copytree(shipped, "torchmonte", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "estimator.npz", "bounds.npz":
        shutil.copy(runs / name, Path(copy, "noise"))
    program = (
        "import numpy as np, torchmonte as tm\n"
        "found = tm.diagnose(np.random.default_rng(0).normal(100, 10, (64, 64)))\n"
        "print(tm.__file__, found.sigma.mean(), sep='\\n')"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    place, sigma = printed.splitlines()
    assert Path(place).resolve().is_relative_to(tmp_path.resolve()) and 8 < float(sigma) < 12
