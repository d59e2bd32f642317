"""The Triton kernels beside plain torch. Races show only where many programs run at once."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy, picture
from tests.support.layers import LAYERS, PRESETS
from torchmonte.kernels import registry
from torchmonte.noise import jets
from torchmonte.noise.bounds import bound_noise

BUILDS = {
    "monte": partial(tm.MONTE, steps=4),
    "monte, q = 1.8": partial(tm.MONTE, steps=4, q=1.8),
    "monte, coupled": partial(tm.MONTE, steps=4, coupled=True),
    **{name: partial(PRESETS[name], steps=2) for name in ("end", "aos", "m-abo")},
    **{name: partial(tm.LearnedMONTE.pretrained, name) for name in ("fast", "best", "volume")},
}
SIZES = {2: [(1, 37), (33, 1), (301, 517)], 3: [(1, 9, 5), (19, 70, 45)]}
AXES = {"monte": (2, 3), "end": (2, 3), "volume": (3,)}
CASES = [(name, axes) for name in BUILDS for axes in AXES.get(name, (2,))]
#: The relative error that is rounding.
ROUNDING = {torch.float32: 2e-3, torch.float64: 1e-8}


def assert_near(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() <= ROUNDING[a.dtype] * b.norm()


def both_backends(call):
    with registry.watched() as asked_for:
        fused = call("auto")
    assert asked_for and all(asked_for.values())
    return fused, call("torch")


@pytest.mark.parametrize("dtype", ROUNDING)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("name", "axes"), CASES)
def test_results_equal_torch(name, axes, masked, dtype):
    def results(backend):
        layer = BUILDS[name](learnable=False, backend=backend).to("cuda", dtype)
        return [layer(x, 0.1, x[:, :1] < 0.8 if masked else None) for x in images]

    images = [noisy(2, 3, size, dtype=dtype).cuda() for size in SIZES[axes]]
    assert_near(*both_backends(results))


@pytest.mark.parametrize(("name", "axes"), [case for case in CASES if "coupled" not in case[0]])
def test_gradients_equal_torch(name, axes):
    def gradients(backend):
        layer = BUILDS[name](learnable=True, backend=backend).to("cuda", x.dtype)
        wanted = [x, sigma, *layer.parameters()]
        grads = torch.autograd.grad(layer(x, sigma).square().sum(), wanted, materialize_grads=True)
        return *grads[:2], torch.cat([grad.flatten() for grad in grads[2:]])

    x = noisy(2, 3, SIZES[axes][-1], dtype=torch.float64).cuda().requires_grad_()
    sigma = x.new_tensor([0.1, 0.08], requires_grad=True)
    assert_near(*both_backends(gradients))


@pytest.mark.parametrize("dtype", ROUNDING)
@pytest.mark.parametrize(
    ("shape", "dim"),
    [((512, 512), 0), ((512, 512), 1), ((100_003,), 0), ((70_001, 3), 1), ((3, 257, 65), 1)],
)
def test_the_solver_equals_torch(shape, dim, dtype):
    def solved(backend):
        a, b, c, d = system
        x = tm.solve_tridiagonal(a, b + 2, c, d, dim, backend=backend)
        return x, *torch.autograd.grad(x.square().sum(), system)

    system = torch.rand(4, *shape, dtype=dtype, device="cuda", requires_grad=True)
    assert_near(*both_backends(solved))


@pytest.mark.parametrize("shape", [(1, 1, (16, 16)), (5, 3, (300, 411)), (1, 1, (9, 120, 90))])
def test_the_noise_is_measured_as_on_the_cpu(shape):
    x = tm.noise.PoissonGaussian(0.02)(picture(*shape) ** 2)
    grid = jets.WindowGrid.over(x.shape)
    with registry.watched() as asked_for:
        sigma, bounds = tm.estimate_noise(x.cuda()), bound_noise(x.cuda(), None, grid)
    assert asked_for and all(asked_for.values())
    assert_close(sigma.cpu(), tm.estimate_noise(x), rtol=5e-3, atol=0)
    assert_close(bounds, bound_noise(x, None, grid), rtol=5e-3, atol=1e-4, check_device=False)


@pytest.mark.parametrize("name", ["monte", "end", "fast"])
def test_a_result_is_the_same_every_time(name):
    layer, x = LAYERS[name]().cuda(), noisy(4, 3, (500, 700)).cuda()
    first = layer(x, 0.1)
    assert all(torch.equal(layer(x, 0.1), first) for _ in range(10))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["monte", "fast"])
def test_offsets_beyond_32_bits(name):
    """The far corner of a huge image is what that corner gives by itself."""
    side = {"monte": 46_400, "fast": 15_040}[name]  # `fast` has ten logits for each pixel
    if torch.cuda.mem_get_info()[0] < 55e9:
        pytest.skip("needs 55 GB")
    layer = BUILDS[name](learnable=False).cuda()
    layer.tile = None
    x = torch.rand(1, 1, side, side, device="cuda")
    found, expected = (
        layer(own, 0.3)[..., -64:, -64:].clone() for own in (x, x[..., -320:, -320:])
    )
    del x
    torch.cuda.empty_cache()
    assert_near([found], [expected])
