import subprocess
import sys

import pytest
import torch
from torchvision.datasets import ImageFolder
from torchvision.transforms.v2.functional import to_pil_image

import torchmonte as tm
from tests.support.images import mse, noisy, picture
from tests.support.layers import small
from tests.support.processes import torchrun
from torchmonte.fitting import loop

QUICK = {"iterations": 12, "patch_size": 24, "progress": False}


def unrolled():
    return tm.MONTE(steps=3, learnable=True, per_step=True)


def values(layer):
    return torch.cat([parameter.detach().flatten() for parameter in layer.parameters()])


def write_folder(folder, images):
    folder.mkdir(parents=True)
    for k, image in enumerate(images):
        to_pil_image((255 * image.clamp(0, 1)).round().byte()).save(folder / f"{k}.png")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "name", "truth"), [(tm.END, "chi", 0.45), (tm.MONTE, "eta1", 1.3)]
)
def test_recovers_a_known_value(preset, name, truth):
    x = noisy(2, size=(24, 300))  # wider than a usual patch, and not alike throughout
    x[..., 150:] *= 0.3
    layer, target = preset(steps=3, learnable=[name]), preset(steps=3, **{name: truth})(x, 0.1)
    tm.fit(layer, noisy=x, clean=target, sigma=0.1, iterations=150, progress=False)
    assert float(getattr(layer, name)) == pytest.approx(truth, rel=0.02)


@pytest.mark.parametrize("mode", ["clean", "pairs", "noisy", "noisy, sigma unknown"])
def test_every_mode_improves_on_unseen_images(mode):
    clean = picture(14, size=(48, 48))
    x, layer = clean + 0.1 * torch.randn_like(clean), unrolled()
    sources = {"clean": {"clean": clean[:10]}, "pairs": {"clean": clean[:10], "noisy": x[:10]}}
    before, sigma = mse(layer(x[10:], 0.1), clean[10:]), None if "unknown" in mode else 0.1
    options = sources.get(mode, {"noisy": x[:10]})
    history = tm.fit(layer, **options, sigma=sigma, iterations=100, batch_size=4, progress=False)
    assert mse(layer(x[10:], 0.1), clean[10:]) < 0.85 * before
    assert len(history.loss) == 100 and [done for done, _ in history.validation] == [
        *range(0, 101, 10)
    ]
    assert history.validation[-1][1] < history.validation[0][1]


def test_folders_datasets_and_tensors_are_the_same_data(tmp_path):
    images = (255 * picture(3, 3)).round().byte()
    folder, results = write_folder(tmp_path / "class", images / 255), []
    sources = [(folder, 25), (str(folder), 25 / 255), (ImageFolder(tmp_path), 25), (images, 25)]
    for source, sigma in [*sources, (list(images / 255), 25 / 255)]:
        layer = unrolled()
        tm.fit(layer, clean=source, sigma=sigma, **QUICK)
        results.append(values(layer))
    torch.testing.assert_close(results[1:], results[:-1])
    tm.fit(layer := unrolled(), clean=images, sigma=25, seed=1, **QUICK)
    assert not torch.allclose(values(layer), results[0])


def test_pairs_of_different_dtypes_are_brought_to_the_same_units():
    clean = (255 * picture(3)).round()
    x, results = (clean + 25 * torch.randn_like(clean)).clamp(0, 255), []
    for source, target in (
        (x, clean),
        (x, clean.byte()),
        (x / 255, clean.byte()),
        (x, clean / 255),
    ):
        tm.fit(layer := unrolled(), noisy=source, clean=target, **QUICK)
        results.append(values(layer))
    torch.testing.assert_close(results[1:], results[:-1], atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("sigma", "low", "high"), [((0.5, 5), 0.5 / 255, 5 / 255), ((0.1, 0.2), 0.1, 0.2)]
)
def test_a_range_of_sigma_has_one_reading(sigma, low, high):
    layer, told = unrolled(), []
    layer.register_forward_pre_hook(lambda _, args: told.extend(args[1].flatten().tolist()))
    tm.fit(layer, clean=(255 * picture(3)).byte(), sigma=sigma, **QUICK)
    assert low <= min(told) < (low + high) / 2 < max(told) <= high


def test_a_checkpoint_of_another_scheme_or_other_data_is_refused(tmp_path):
    images, options = picture(3), {"sigma": 0.1, "checkpoint": tmp_path / "progress", **QUICK}
    tm.fit(tm.MONTE(steps=3, learnable=["q"]), clean=images, **options)
    with pytest.raises(ValueError, match=r"other layer \(MONTE .*; now END .*other data"):
        tm.fit(tm.END(learnable=["q"]), clean=picture(3), **options)
    with pytest.raises(ValueError, match=r"other layer .*eta1=0.4.*now .*eta1=2"):
        tm.fit(tm.MONTE(eta1=2, steps=3, learnable=["q"]), clean=images, **options)
    with pytest.raises(ValueError, match="with other data;"):
        tm.fit(tm.MONTE(steps=3, learnable=["q"]), clean=images.flip(-1), **options)


def test_a_dataset_that_changes_its_items_at_random_resumes(tmp_path):
    class Random(torch.utils.data.Dataset):
        def __len__(self):
            return 3

        def __getitem__(self, index):
            return picture()[0]

    options = {"clean": Random(), "sigma": 0.1, "checkpoint": tmp_path / "progress", **QUICK}
    assert tm.fit(unrolled(), **options).loss == tm.fit(unrolled(), **options).loss


def test_mixed_sizes_volumes_and_a_learned_model():
    images = [picture(1, 3, (20, 40))[0], picture(size=(30, 9))[0], picture(size=(5, 20, 20))[0]]
    layer = tm.LearnedMONTE((8,), (1,), (1, 2))
    history = tm.fit(layer, clean=images, sigma=(0.05, 0.2), lr=0.01, validation=images, **QUICK)
    assert history.validation[-1][1] < history.validation[0][1]


def test_an_interrupted_run_resumes_exactly(tmp_path, monkeypatch):
    options = {"clean": picture(10), "sigma": 0.1, **QUICK}
    expected = tm.fit(whole := unrolled(), **options)
    monkeypatch.setattr(loop, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    options["checkpoint"] = tmp_path / "progress"

    def interrupt(iteration, _):
        if iteration == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tm.fit(unrolled(), callback=interrupt, **options)
    layer, later = unrolled(), []
    layer.register_forward_hook(lambda *_: later.append(torch.is_grad_enabled()))
    assert tm.fit(layer, **options) == expected and sum(later) == 6
    assert torch.equal(values(layer), values(whole))
    with pytest.raises(ValueError, match="other sigma"):
        tm.fit(unrolled(), **options | {"sigma": 0.2})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs images"),
        ({"clean": torch.zeros(2, 1, 8, 8)}, "need sigma"),
        ({"clean": torch.zeros(8, 8), "sigma": 0.1}, "N, C, H, W"),
        ({"clean": [], "sigma": 0.1}, "no images"),
        ({"clean": torch.full((1, 1, 8, 8), torch.nan), "sigma": 0.1}, "NaN"),
        ({"clean": torch.zeros(2, 1, 8, 8), "noisy": torch.zeros(3, 1, 8, 8)}, "in pairs"),
        ({"clean": torch.zeros(2, 1, 8, 8), "noisy": torch.zeros(2, 1, 8, 9)}, "must match"),
        ({"clean": torch.zeros(2, 1, 8, 8), "sigma": 0.1, "lr": -1}, "lr must be above 0"),
        ({"clean": torch.zeros(2, 1, 1, 1), "sigma": 0.1}, "too small"),
        ({"noisy": torch.zeros(2, 1, 8, 8), "loss": torch.dist}, "only the squared error"),
        (dict.fromkeys(["noisy", "clean", "validation"], torch.zeros(2, 1, 8, 8)), "lack targets"),
        ({"clean": torch.zeros(2, 1, 8, 8), "sigma": 0.1, "batch_size": 2.0}, "integers"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tm.fit(unrolled(), **options, **QUICK)


def test_a_layer_with_nothing_to_learn():
    with pytest.raises(ValueError, match="learnable=True"):
        tm.fit(tm.MONTE(), clean=picture(), sigma=0.1)


@pytest.mark.slow
def test_the_command_on_two_ranks_equals_one_process(tmp_path):
    folder, model = write_folder(tmp_path / "clean", picture(3)), tmp_path / "model.safetensors"
    command = ["-m", "torchmonte", "fit", model, "--clean", folder, "--sigma=25", "--steps=3"]
    command += ["--per-step", "--iterations=12", "--patch-size=24", "--device=cpu"]
    assert torchrun(*command).count("wrote") == 1
    tm.fit(layer := unrolled(), clean=folder, sigma=25, **QUICK)
    torch.testing.assert_close(values(tm.load(model)), values(layer), atol=1e-4, rtol=0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["clean", "model.safetensors"]
    again = subprocess.run([sys.executable, *map(str, command)], capture_output=True, text=True)
    assert again.returncode == 1 and "--overwrite" in again.stderr


def test_fit_takes_the_gpu_of_its_rank(monkeypatch):
    class Moved(Exception):
        pass

    def to(device):
        raise Moved(str(device))

    layer = small("monte", learnable=True)
    monkeypatch.setattr(layer, "to", to)
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch, "zeros", lambda *_, **__: torch.ones(1))
    with pytest.raises(Moved, match="cuda:3"):
        tm.fit(layer, clean=picture(), sigma=0.1, device="cuda")


def test_another_default_device_does_not_change_a_fit():
    layers, clean = [small("monte", learnable=True) for _ in range(2)], picture(2)
    options = {"clean": clean, "noise": "poisson:gain=0.02", "iterations": 2, "progress": False}
    with torch.device("meta"):
        history = tm.fit(layers[0], **options)
    assert history == tm.fit(layers[1], **options)
