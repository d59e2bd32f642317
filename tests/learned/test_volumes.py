"""The learned model for volumes."""

import gc
import weakref

import mrcfile
import nibabel
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import mse, noisy, picture
from tests.support.kernels import kernels_of, kernels_run
from torchmonte.cli.scene import landscape
from torchmonte.core import memory
from torchmonte.learned import LearnedVolumeMean, VolumeMONTE, streaming

f64 = torch.float64


def tiny(gain=1.0, **options):
    layer = VolumeMONTE((20, 6), (1, 1), (1, 3, 2), **options)
    for tensor in layer.step.guide.heads.parameters():
        tensor.data *= 10 * gain
    layer.step.guide.apart.data.normal_()
    return layer


@pytest.fixture
def always_streamed(monkeypatch):
    monkeypatch.setattr(streaming, "LEAST_PIXELS", 1)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@given(gain=st.sampled_from([0.1, 1, 1e4]), sigma=st.floats(0, 1.5), power=st.integers(-6, 20))
def test_maximum_principle_for_any_weights_and_input(backend, gain, sigma, power):
    x = torch.randn(1, 1, 4, 5, 6).sign() * 10.0**power + 4
    result, slack = tiny(gain, backend=backend, learnable=False)(x, sigma), 1e-6 * x.abs().max()
    assert x.min() - slack <= result.min() and result.max() <= x.max() + slack


def test_scaling_and_shifting():
    layer, x = tm.LearnedMONTE.pretrained("volume"), noisy(size=(5, 9, 12), dtype=f64)
    assert_close(layer(300 * x - 77, 30), 300 * layer(x, 0.1) - 77)


@pytest.mark.parametrize("size", [(1, 1, 1), (2, 6, 7), (7, 5, 43)])
def test_the_kernel_and_its_gradients_equal_torch(size):
    layer, x = tiny().double(), noisy(2, 1, size, dtype=f64).requires_grad_()
    sigma, results = torch.tensor([0.1, 0.2], dtype=f64, requires_grad=True), []
    for layer.backend in ("fused", "torch"):
        with kernels_of(layer.backend, "learned step", "learned step backward"):
            y = layer(x, sigma, spacing=(2, 1, 1))
            grads = torch.autograd.grad(y.square().sum(), [x, sigma, *layer.parameters()])
        results.append([y, *grads])
    assert_close(*results)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("size", [(1, 1, 1), (2, 6, 7), (25, 13, 43)])
def test_slice_after_slice_equals_torch(size, holes, always_streamed):
    layer, x = tiny(learnable=False).double(), noisy(2, 1, size, dtype=f64)
    sigma, mask, runs = 0.05 + x[:1].abs() / 9, torch.rand(size) > 0.1 if holes else None, []
    for layer.backend in ("fused", "torch"):
        with kernels_of(layer.backend, "learned step", "walls", "convolution"):
            runs.append(vars(layer.evolve(x, sigma, mask, spacing=(2, 1, 1))))
    assert_close(*runs, atol=1e-11, rtol=0)


def test_the_slices_held_do_not_grow_with_the_depth(always_streamed, monkeypatch):
    alive, counts, convolve = weakref.WeakSet(), [], streaming.convolve

    def watched(*arguments):
        alive.add((result := convolve(*arguments)).untyped_storage())
        counts.append(len(alive))
        return result

    monkeypatch.setattr(streaming, "convolve", watched)
    gc.disable()
    try:
        tiny(learnable=False)(x := noisy(size=(120, 8, 8)), 0.1)
        alive.add(x.untyped_storage())
        del x
        assert max(counts) < 40 and not alive
    finally:
        gc.enable()


@pytest.mark.parametrize("size", [(150, 6, 5), (3, 83, 101)])
def test_tiled_equals_untiled(size, monkeypatch):
    monkeypatch.setattr(memory, "MOST_PIXELS", 1000)
    layer, x = tiny().double(), noisy(1, 1, size, dtype=f64).requires_grad_()
    results, tiles = [], []
    layer.step.guide.register_forward_hook(lambda *_: tiles.append(1))
    for layer.tile in (None, 30):
        y = layer(x, 0.1)
        results.append([y, *torch.autograd.grad(y.square().sum(), x)])
    assert_close(*results, atol=1e-11, rtol=0)
    assert len(tiles) > 4


def test_the_shipped_model_tiles_without_seams(always_streamed):
    layer, x = tm.LearnedMONTE.pretrained("volume", learnable=False), noisy(size=(4, 20, 300))
    whole, layer.tile = layer(x, 0.1), 96
    assert_close(layer(x, 0.1), whole, atol=2e-6, rtol=0)


@pytest.mark.parametrize(
    ("spacing", "tile", "wanted"),
    [
        ((1, 1, 1), None, np.s_[17:22, 21:30, 40:75]),
        ((1, 3, 1), None, np.s_[0:9, 25:51, 13:28]),
        ((1, 1, 1), 16, np.s_[30:31, 3:50, 20:37]),
    ],
)
def test_only_what_is_wanted_of_a_piece_is_worked_out(spacing, tile, wanted, always_streamed):
    layer, x = tiny(learnable=False, tile=tile).double(), noisy(1, 1, (31, 51, 75), dtype=f64)
    mask = torch.rand(x.shape) > 0.1
    expected = x.clone()
    expected[(..., *wanted)] = layer(x, 0.1, mask, spacing=spacing)[(..., *wanted)]
    layer._wanted = wanted
    assert_close(layer(x, 0.1, mask, spacing=spacing), expected, atol=1e-11, rtol=0)


def test_the_slices_lie_along_the_coarsest_axis():
    layer, x = tiny(learnable=False), noisy(size=(6, 8, 9))
    expected = layer(x, 0.1, spacing=(3, 1, 1))
    assert_close(layer(x.movedim(2, 4), 0.1, spacing=(0.5, 0.5, 1.5)).movedim(4, 2), expected)
    assert (layer(x, 0.1) - expected).abs().max() > 1e-3


def test_slices_that_are_very_far_apart_go_alone():
    layer, x = tiny(learnable=False), noisy(size=(4, 8, 9))
    assert_close(layer(x, 0.1, spacing=(50, 1, 1))[:, :, 2], layer(x[:, :, 2], 0.1))


def test_related_slices_help_and_unrelated_ones_do_little_harm():
    scene = landscape(192).mean(1, keepdim=True)
    pieces = scene.unfold(2, 64, 64).unfold(3, 64, 64).flatten(2, 3)

    def errors(clean):
        x = clean + 0.1 * torch.randn_like(clean)
        runs = ("volume", None), ("volume", (50, 1, 1)), ("fast", None)
        return [mse(tm.denoise(x, 0.1, name, spacing=spacing), clean) for name, spacing in runs]

    together, alone, fast = errors(picture(size=(24, 40, 40)))
    assert together < 0.7 * min(alone, fast)
    together, alone, fast = errors(pieces)
    assert together < 1.04 * alone and together < 1.25 * fast


def test_a_flash_in_one_frame_stays_there():
    clean = picture(size=(48, 48))[:, :, None].repeat(1, 1, 11, 1, 1)
    clean[:, :, 5, 20:26, 20:26] += 0.3
    result = tm.denoise(clean + 0.05 * torch.randn_like(clean), 0.05)
    assert (result - clean)[0, 0, :, 21:25, 21:25].mean((1, 2)).abs().max() < 0.05


def test_auto_takes_volume_for_a_volume_and_fast_for_an_image():
    x = noisy(size=(6, 20, 24))[0, 0].numpy()
    assert (tm.denoise(x, 0.1) == tm.denoise(x, 0.1, "volume")).all()
    assert (tm.denoise(x[0], 0.1) == tm.denoise(x[0], 0.1, "fast")).all()


def test_saving_and_fitting(tmp_path):
    layer, clean = tiny(), picture(2, 1, (8, 16, 16))
    x = clean + 0.1 * torch.randn_like(clean)
    before = mse(layer(x, 0.1), clean)
    with kernels_run("learned step backward", allowed=("learned step", "walls", "convolution")):
        tm.fit(layer, clean=clean, sigma=0.1, iterations=20, lr=0.01, batch_size=2, progress=False)
    tm.save(layer, path := tmp_path / "volume.safetensors")
    assert torch.equal(tm.load(path)(x, 0.1), layer(x, 0.1))
    assert mse(layer(x, 0.1), clean) < 0.8 * before


@pytest.mark.parametrize(
    ("name", "options", "pieces"),
    [
        ("scan.nii", {}, 1),
        ("scan.nii", {"method": "fast"}, 5),
        ("scan.nii", {"spacing": (1, 1)}, 5),
        ("stack.npy", {}, 5),
        ("stack.npy", {"method": "volume"}, 1),
        ("stack.npy", {"spacing": (2, 1, 1)}, 1),
        ("tomogram.mrc", {}, 1),
        ("particles.mrc", {}, 5),
    ],
)
def test_a_file_that_gives_its_voxel_size_is_a_volume(name, options, pieces, tmp_path):
    x, path = noisy(size=(5, 12, 16))[0, 0].numpy(), tmp_path / name
    if path.suffix == ".nii":
        nibabel.Nifti1Image(x.T, np.eye(4)).to_filename(path)
    elif path.suffix == ".mrc":
        with mrcfile.new(path, x) as file:
            file.set_image_stack() if name == "particles.mrc" else file.set_volume()
            file.voxel_size = 2.0
    else:
        np.save(path, x)
    (result,) = tm.denoise_all(path, sigma=0.1, **options)
    assert len(result.sigma) == pieces


@pytest.mark.parametrize("how", ["subclass", "hook", "patched forward"])
def test_a_users_own_step_is_not_bypassed_on_wide_slices(how):
    class Brighter(LearnedVolumeMean):
        def forward(self, state):
            return brighter(super().forward(state))

    def brighter(state):
        return state.replaced(u=state.u + (state.n == 3))

    layer, x = tiny(learnable=False), noisy(size=(3, 100, 100))
    expected, forward = tm.denoise(x, 0.1, layer) + 1, layer.step.forward
    if how == "subclass":
        layer.step.__class__ = Brighter
    elif how == "hook":
        layer.step.register_forward_hook(lambda _, args, state: brighter(state))
    else:
        layer.step.forward = lambda state: brighter(forward(state))
    assert_close(tm.denoise(x, 0.1, layer), expected)
