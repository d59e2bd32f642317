"""`denoise`, folders and fits give what they give on the CPU."""

import warnings

import numpy as np
import pytest
import tifffile
import torch

import torchmonte as tm
from tests.data.series.scenes import cube
from tests.support.folders import save_images
from tests.support.images import blurred_noise, head, noisy, picture, scattered, scene
from tests.support.processes import torchrun
from torchmonte.cli.scene import landscape


def photons(clean):
    return tm.noise.PoissonGaussian(0.02)(clean)


def grey():
    return scene() + 25 * torch.randn(1, 1, 192, 192)


def with_value(x, value):
    return x.where(scattered(x, 0.01), value)


def series(*sizes):
    clean = torch.from_numpy(cube(24, sizes)).float()
    return clean + 0.05 * torch.randn_like(clean)


#: What makes the data, and the options.
CALLS = {
    "colour": (lambda: photons(landscape(192)), {}),
    "a batch": (lambda: photons(landscape(96).repeat(5, 1, 1, 1)), {}),
    "bytes": (lambda: (255 * photons(landscape(192))).clamp(0, 255).byte(), {}),
    "words": (lambda: (50 * grey()).to(torch.uint16), {}),
    "doubles": (lambda: grey().double(), {}),
    "a pedestal": (lambda: grey() + 30_000, {}),
    "tiny units": (lambda: 1e-20 * grey(), {}),
    "clean": (scene, {}),
    "coarse noise": (lambda: scene() + 25 * blurred_noise((1, 1, 192, 192), 1.5), {}),
    "holes": (lambda: with_value(grey(), torch.nan), {}),
    "filled": (lambda: with_value(grey(), torch.nan), {"fill": True}),
    "guided": (lambda: with_value(grey(), torch.nan), {"fill": True, "guide": scene()[0, 0]}),
    "spikes": (lambda: with_value(grey(), 5000), {"despike": True}),
    "stripes": (lambda: grey() + 30 * torch.randn(192), {"destripe": True}),
    "blur": (grey, {"psf": np.outer(*[np.hanning(7)] * 2)}),
    "rician": (lambda: tm.noise.Rician(40)(head()[0]), {"noise": "rician"}),
    "complex": (lambda: torch.complex(grey(), grey().mT), {}),
    "a volume": (lambda: noisy(size=(20, 64, 64)), {}),
    "thick slices": (lambda: noisy(size=(20, 64, 64)), {"spacing": (3, 1, 1)}),
    "a movie": (lambda: series(64, 64), {"axes": "TYX"}),
    "bands": (lambda: series(64, 64), {"axes": "CYX"}),
    "directions": (lambda: series(6, 24, 24), {"axes": "CZYX"}),
    "spectra": (lambda: series(600), {"axes": "CX"}),
    **{name: (grey, {"method": name}) for name in ("instant", "best", "monte", "end", "aos", "tv")},
}


def with_warnings(x, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tm.denoise(x, **options)
    assert (result.device, result.dtype) == (x.device, x.dtype)
    return result.cpu(), [w.category for w in caught]


def assert_alike(found, expected, given):
    """The two differ by little of what was removed, of which rounding to integers takes some."""
    share = 0.02 if given.is_floating_point() or given.is_complex() else 0.05
    assert torch.equal(found.isnan(), expected.isnan())
    found, expected, given = (x.to(torch.complex128) for x in (found, expected, given))
    difference, removed = ((x - expected).nan_to_num().norm() for x in (found, given))
    assert difference <= share * removed


@pytest.mark.parametrize("name", CALLS)
def test_denoise_gives_the_cpus_result_and_warnings(name):
    make, options = CALLS[name]
    x = make()
    expected, warned = with_warnings(x, **options)
    found, also_warned = with_warnings(x.cuda(), **options)
    assert also_warned == warned
    assert_alike(found, expected, x)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "uint32", "uint64", "int16", "float16"])
@pytest.mark.parametrize("axes", [None, "TYX"])
def test_every_number_type_goes_with_a_mask(dtype, axes):
    x = (100 + 100 * noisy(size=(20, 64, 64))[0, 0]).to(getattr(torch, dtype))
    options = {"mask": scattered(x, 0.02), "axes": axes}
    found, expected = (with_warnings(own, **options)[0] for own in (x.cuda(), x))
    assert_alike(found, expected, x)


def test_a_folder_of_mixed_files_gives_the_cpus_results(tmp_path):
    (source := tmp_path / "noisy").mkdir()
    for k in range(60):
        pixels = 1000 + 5000 * photons(picture(size=(96 + 32 * (k % 3), 128)))[0, 0].numpy()
        tifffile.imwrite(source / f"{k}.tif", pixels.astype(("u2", "f4")[k % 2]))
    for device in "cpu", "cuda":
        assert tm.denoise_all(source, tmp_path / device, device=device).finish().denoised == 60
    for k in range(60):
        files = (tmp_path / folder / f"{k}.tif" for folder in ("cuda", "cpu", "noisy"))
        assert_alike(*(torch.from_numpy(tifffile.imread(file)) for file in files))


@pytest.mark.parametrize("mode", ["clean", "noisy"])
@pytest.mark.parametrize("name", ["monte", "end", "learned"])
def test_a_fit_gains_what_it_gains_on_the_cpu(name, mode):
    clean, errors = picture(12, 1, (64, 64)), []
    x = clean + 0.1 * torch.randn_like(clean)
    for device in "cpu", "cuda":
        torch.manual_seed(0)
        layer = {
            "monte": lambda: tm.MONTE(steps=3, learnable=True),
            "end": lambda: tm.END(learnable=True),
            "learned": lambda: tm.LearnedMONTE((8,), (1,), (1, 2)),
        }[name]()
        before = (layer(x, 0.1) - clean).square().mean()
        images = {mode: clean if mode == "clean" else x}
        tm.fit(layer, **images, sigma=0.1, iterations=40, device=device, progress=False)
        assert all(weight.device.type == device for weight in layer.parameters())
        errors.append((layer.cpu()(x, 0.1) - clean).square().mean())
    assert errors[1] < before and errors[1] < 1.1 * errors[0]


@pytest.mark.slow
def test_two_ranks_can_fit_even_on_one_gpu(tmp_path):
    folder, model = save_images(tmp_path / "clean", *(f"{k}.png" for k in range(6))), tmp_path / "m"
    options = "--clean", folder, "--sigma", 25, "--iterations", 5, "--device", "cuda"
    printed = torchrun("-m", "torchmonte", "fit", model.with_suffix(".safetensors"), *options)
    assert printed.count("wrote") == 1
