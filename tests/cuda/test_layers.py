"""Layers among torch's own tools for a GPU."""

import pytest
import torch
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy
from tests.support.layers import LAYERS, small
from torchmonte.core import memory

NAMES = ["monte", "end", "tv", "learned"]


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_gives_the_cpus_result(name):
    layer, x = LAYERS[name](), noisy(2, 3, (70, 90))
    expected = layer(x, 0.1)
    assert (layer.cuda()(x.cuda(), 0.1).cpu() - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("name", NAMES)
def test_a_fixed_number_of_steps_never_waits(name):
    layer, x = small(name, learnable=True).cuda(), noisy(2, 3, (70, 90)).cuda()
    layer(x, 0.1).sum().backward()  # the self-checks do wait
    torch.cuda.set_sync_debug_mode("error")
    try:
        layer(x, 0.1).sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("name", NAMES)
def test_a_cuda_graph_replays_a_layer(name):
    layer, (x, other) = small(name, learnable=False).cuda(), noisy(2, 3, (70, 90)).cuda().split(1)
    expected, graph = layer(other, 0.1), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = layer(x, 0.1)
    x.copy_(other)
    graph.replay()
    assert_close(result, expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", NAMES)
def test_half_precision_and_autocast(name, dtype):
    layer, x = small(name, learnable=True).cuda(), noisy(2, 3, (70, 90)).cuda()
    expected = layer(x, 0.1)
    with torch.autocast("cuda", dtype):
        result = layer(x, 0.1)
    result.sum().backward()
    assert_close(result, expected, atol=1e-3, rtol=0)
    x = x.to(dtype)
    assert_close(layer(x, 0.1), layer(x.float(), 0.1).to(dtype), atol=1e-2, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("name", ["monte", "learned", "tolerance"])
def test_a_compiled_model_gives_the_same(name, learns, mode):
    layer = tm.MONTE(learnable=learns) if name == "tolerance" else small(name, learnable=learns)
    layer.cuda()

    def model(x):
        return layer(2 * x, 0.2).square()

    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, mode=mode)
    for _ in range(4):  # a CUDA graph is replayed from the third call on
        x = noisy(2, 3, (70, 90)).cuda().requires_grad_(learns)
        results = [own(x) for own in (model, compiled)]
        assert_close(*results)
        if learns:
            found, expected = (torch.autograd.grad(result.sum(), x)[0] for result in results)
            assert (found - expected).norm() < 1e-3 * expected.norm()


def test_memory_in_torchs_cache_counts_as_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1000, 2000))
    device = torch.empty(1 << 24, device="cuda").device
    cached = torch.cuda.memory_reserved() - torch.cuda.memory_allocated()
    assert memory.free_bytes(device) == 1000 + cached > 1 << 26


def test_work_is_cut_smaller_when_memory_runs_out():
    """The limit is the process's own, so the free memory still looks plentiful."""
    x = noisy(1, 3, (2000, 3000)).cuda()
    expected = tm.denoise(x, 0.1)
    assert memory.pixels_at_once(x.device) > x[0, 0].numel()
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved() + 600e6
    failures = torch.cuda.memory_stats()["num_ooms"]
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    try:
        result = tm.denoise(x, 0.1)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert torch.cuda.memory_stats()["num_ooms"] > failures
    assert_close(result, expected, atol=2e-3, rtol=0)
