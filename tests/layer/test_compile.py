"""`torch.compile` keeps the kernels, behind two operators."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy
from tests.support.kernels import LEARNING, kernels_run
from tests.support.layers import LAYERS, small
from torchmonte.layer import operators


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def compiled(layer, backend="aot_eager"):
    return torch.compile(layer, fullgraph=True, backend=backend)


def with_gradients(call, layer, x, *others):
    y = call(x, *others)
    return y, torch.autograd.grad(
        y.square().sum(), [x, *layer.parameters()], materialize_grads=True
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kernels"),
    [
        ("monte", ["monte", "monte backward"]),
        ("end", ["splitting", "splitting backward"]),
        ("learned", LEARNING),
    ],
)
def test_a_compiled_layer_runs_its_kernels_once(name, kernels):
    layer, x = small(name, learnable=True), noisy(2, 3, (9, 12)).requires_grad_()
    x = x.contiguous(memory_format=torch.channels_last)
    with kernels_run(*kernels):
        ours = with_gradients(compiled(layer), layer, x, 0.1)
    assert_close(ours, with_gradients(layer, layer, x, 0.1))
    assert ours[0].stride() == x.stride() and len(operators._RECORDS) <= 1
    del ours
    assert not operators._RECORDS


def test_a_bound_that_is_learned_passes_on_its_gradient():
    layer, x = tm.Hyperbolic(steps=3, learnable=True), noisy().requires_grad_()
    layer.alpha = 0.7 * layer.alpha
    assert_close(*(with_gradients(call, layer, x, 0.1) for call in (compiled(layer), layer)))


@pytest.mark.parametrize("sigma", [None, torch.tensor([0.1, 0.0])])
def test_tolerance_holes_and_half_precision_are_as_in_eager_mode(sigma):
    layer, x, mask = tm.MONTE(), noisy(2).half(), torch.rand(32, 32) > 0.1
    x[0, 0, 3, 4] = torch.nan
    assert_close(compiled(layer)(x, sigma, mask), layer(x, sigma, mask), equal_nan=True)


def test_copies_and_later_changes_are_not_mixed_up():
    layer, x = tm.MONTE(steps=2), noisy()
    layers = [layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))]
    calls = [compiled(own, "eager") for own in layers]
    for q in (1.0, 1.5):
        for k, (own, call) in enumerate(zip(layers, calls, strict=True)):
            own.q = q + k / 10
            assert torch.equal(call(x, 0.1), own(x, 0.1))


def test_a_users_own_part_is_traced():
    class Halved(tm.equation.Constraint):
        def forward(self, state, Su):
            return Su.abs() / 2

    layer, x = tm.MONTE(steps=1), noisy()
    layer.step.equation.constraint, graphs = Halved(), []
    call = compiled(layer, lambda graph, _: graphs.append(graph) or graph.forward)
    assert_close(call(x, 0.1), layer(x, 0.1))
    assert "torchmonte" not in graphs[0].code


def test_transforms_and_second_derivatives():
    layer, x = small("monte", learnable=False), noisy(2, 1, (3, 4), dtype=torch.float64)
    slope = torch.func.grad(lambda x: layer(x, 0.1).square().sum())
    assert_close(compiled(slope)(x), slope(x))
    call = compiled(layer, "eager")
    assert torch.autograd.gradgradcheck(lambda x: call(x, 0.1), x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("name", ["monte", "learned"])
def test_the_operators_pass_opcheck(name, learns):
    layer, x = small(name, learnable=learns), noisy(2, 1, (6, 7)).requires_grad_(learns)
    tensors = [x, torch.full((1, 1, 1, 1), 0.1), *layer.parameters()]
    others = [tensor.requires_grad for tensor in tensors], None, False, [1.0, 1.0], None
    torch.library.opcheck(operators.denoise, (layer._handle, tensors, *others))
    if learns:
        detached = [tensor.detach() for tensor in tensors]
        inputs = torch.rand_like(x), torch.zeros(1), layer._handle, detached, *others
        torch.library.opcheck(operators.denoise_backward, inputs)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["monte", "fast"])
def test_inductor_at_two_sizes(name):
    layer = LAYERS[name](learnable=True)

    def pipeline(x, sigma):
        return layer(2 * x, 2 * sigma).sin()

    call = compiled(pipeline, "inductor")
    for size, sigma in (((24, 32), 0.1), ((37, 19), 0.07)):
        x = noisy(2, 3, size).requires_grad_()
        results = (with_gradients(f, layer, x, sigma) for f in (call, pipeline))
        assert_close(*results, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", ["monte", "learned"])
def test_a_few_graphs_serve_all_sizes_and_sigmas(name, backend):
    torch.compiler.reset()
    layer, graphs = small(name, learnable=False, backend=backend), []
    compiled = torch.compile(
        layer, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph.forward
    )
    for k in range(10):
        x, sigma = noisy(2 + k, 1, (20 + k, 50 - 3 * k)), 0.05 + k / 100
        assert_close(compiled(x, sigma), layer(x, sigma))
    assert len(graphs) <= 3
