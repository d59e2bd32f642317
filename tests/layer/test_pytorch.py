"""The layers among PyTorch's other tools."""

import copy
import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchmonte as tm
from tests.support.images import mse, noisy, picture
from tests.support.layers import LAYERS

every_layer = pytest.mark.parametrize("name", LAYERS)


def short(name, **options):
    return LAYERS[name](**options) if name == "fast" else LAYERS[name](steps=2, **options)


@every_layer
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(name, dtype):
    layer, x = short(name), (0.5 + 0.05 * noisy()).to(dtype)
    expected = layer(x.float())
    assert torch.equal(layer(x), expected.to(dtype))
    with torch.autocast("cpu", dtype):
        assert torch.equal(layer(x.float()), expected)


@every_layer
def test_copies_are_equal_and_independent(name):
    layer, x = short(name, learnable=True), noisy()
    for parameter in layer.parameters():
        parameter.data += 0.05
    fresh = short(name, learnable=True)
    fresh.load_state_dict(layer.state_dict())
    copies = [fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))]
    expected = layer(x, 0.1)
    for parameter in layer.parameters():
        parameter.data += 0.05
    assert all(torch.equal(other(x, 0.1), expected) for other in copies)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["monte", "end", "perona-malik", "hyperbolic", "fast"])
def test_compile_captures_one_graph(name):
    torch.compiler.reset()
    layer, x = short(name, learnable=True), noisy(2, 1, (4, 3)).requires_grad_()
    layer.backend = "torch"  # so that the compiler sees every operation
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    sigma = None if name == "monte" else 0.1
    results = [f(x, sigma) for f in (compiled, layer)]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in results), atol=1e-4, rtol=1e-4)


def test_compile_without_a_fixed_count_still_stops():
    torch.compiler.reset()
    layer, x = tm.MONTE(backend="torch"), noisy()
    assert_close(torch.compile(layer, backend="eager")(x, 0.1), layer(x, 0.1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["monte", "aos", "m-abo", "tv", "fast"])
def test_export(name):
    layer, inputs = short(name, learnable=True), (noisy(2, 3, (4, 5)), torch.tensor([0.1, 0.2]))
    program = torch.export.export(layer, inputs).module()
    inputs = noisy(2, 3, (4, 5)), torch.tensor([0.0, 0.1])
    assert_close(program(*inputs), layer(*inputs))


def test_export_asks_for_a_fixed_count():
    with pytest.raises(ValueError, match="fixed steps"):
        torch.export.export(tm.MONTE(), (noisy(), 0.1))


@every_layer
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_layers_stay_on_the_device_and_never_wait_for_it(name, sigma):
    if torch.__version__ < "2.14" and not torch.cuda.is_available():
        pytest.skip("older releases need a driver to index a fake CUDA tensor")
    # A fake tensor raises when its values are read, and when devices are mixed.
    layer = short(name, learnable=True)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        run = layer.evolve(torch.empty(2, 3, 4, 5, device="cuda"), sigma, time_surface=True)
    assert {t.device.type for t in (run.image, run.steps, run.converged, run.time_surface)} == {
        "cuda"
    }


def test_transform_changes_only_the_image():
    image = tv_tensors.Image((noisy(1, 3)[0].clamp(0, 1) * 255).byte())
    mask = tv_tensors.Mask(torch.randint(5, (32, 32)))
    boxes = tv_tensors.BoundingBoxes([[1, 2, 9, 9]], format="XYXY", canvas_size=(32, 32))
    transform = v2.Compose([tm.transforms.Denoise(tm.MONTE(), sigma=25)])
    out = transform({"image": image, "mask": mask, "boxes": boxes, "label": torch.tensor(3)})
    assert type(out["image"]) is tv_tensors.Image
    assert torch.equal(out["image"], tm.denoise(image, 25, "monte"))
    assert out["mask"] is mask and out["boxes"] is boxes and out["label"] == 3


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_transform_on_pil_images(mode):
    pixels = np.random.default_rng(0).integers(256, size=(9, 8, len(mode)), dtype=np.uint8)
    out = tm.transforms.Denoise("monte", 40)(Image.fromarray(pixels.squeeze()))
    assert out.mode == mode
    out = np.atleast_3d(out)
    assert np.array_equal(out[..., :3], tm.denoise(pixels[..., :3], 40, "monte"))
    assert np.array_equal(out[..., 3:], pixels[..., 3:])


def test_a_learnable_transform_in_two_workers():
    images, transform = noisy(4), tm.transforms.Denoise(tm.MONTE(learnable=True), 0.1)
    transform = pickle.loads(pickle.dumps(transform))
    expected = transform(images)
    loader = torch.utils.data.DataLoader(
        images, None, num_workers=2, collate_fn=transform, timeout=60
    )
    assert not expected.requires_grad and torch.equal(torch.stack(list(loader)), expected)


@every_layer
def test_every_form_of_sigma(name):
    layer, x = short(name), noisy(2, 3, (8, 9))
    expected = layer(x, 0.1)
    for shape in ((), (1,), (2,), (2, 1, 1, 1), (2, 1, 8, 9), (2, 3, 1, 1), (8, 9)):
        sigma = torch.full(shape, 0.1, requires_grad=True)
        assert_close(layer(x, sigma=sigma), expected)


@pytest.mark.parametrize("name", ["monte", "fast"])
def test_deepinv_plug_and_play(name):
    dinv = pytest.importorskip("deepinv")
    clean, layer = picture(2, size=(48, 48)), LAYERS[name]()
    blur = torch.outer(*[torch.tensor([0.2, 0.6, 0.2])] * 2)[None, None]
    physics = dinv.physics.BlurFFT((1, 48, 48), blur, noise_model=dinv.physics.GaussianNoise(0.1))
    y = physics(clean)
    pnp = dinv.optim.optim_builder(
        "PGD",
        prior=dinv.optim.PnP(layer),
        data_fidelity=dinv.optim.L2(),
        params_algo={"stepsize": 1.0, "g_param": 0.1},
        max_iter=4,
    )
    for solver in (pnp, dinv.optim.DPIR(sigma=0.1, denoiser=layer, device="cpu")):
        assert mse(solver(y, physics), clean) < mse(y, clean) / 2
