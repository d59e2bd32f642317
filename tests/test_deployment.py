"""Many sizes, many ranks, other devices and little memory."""

import math
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from common import LAYERS, noisy, picture, small, torchrun
from torch.testing import assert_close
from torch.utils.data import TensorDataset
from typer.testing import CliRunner

import torchmonte as tm
from torchmonte.batch.lanes import Lanes
from torchmonte.cli import app
from torchmonte.core import memory
from torchmonte.kernels import registry
from torchmonte.layer import driver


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


def replica(module):
    """As `nn.DataParallel` makes one for each GPU: its weights are no longer parameters."""
    twin = module._replicate_for_data_parallel()
    twin._modules = {name: child and replica(child) for name, child in module._modules.items()}
    for name, weight in module._parameters.items():
        setattr(twin, name, None if weight is None else weight.clone())
    return twin


@pytest.mark.parametrize("name", ["monte", "end", "aos", "learned"])
def test_a_data_parallel_replica_gives_the_gradients(name):
    layer, x = small(name, learnable=True), noisy()
    weights = list(layer.parameters())
    assert not list(replica(layer).parameters())
    results = [model(x, 0.1).square().sum() for model in (replica(layer), layer)]
    assert_close(*(torch.autograd.grad(y, weights, materialize_grads=True) for y in results))


RANKS = """
import torch, torch.distributed as dist, torchmonte as tm
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
x = torch.rand(2, 1, 16, 16, generator=torch.Generator().manual_seed(0))
for _ in range(3):
    tm.fit(tm.MONTE(steps=1, learnable=True), clean=x, sigma=0.1, iterations=1, progress=False)
dist.init_process_group("gloo")
learned = tm.LearnedMONTE((4,), (1,), (1,))
sharded = tm.MONTE(steps=2, learnable=True, per_step=True)
fully_shard(sharded, mesh=dist.device_mesh.init_device_mesh("cpu", (2,)))
for model in DistributedDataParallel(learned, find_unused_parameters=True), sharded:
    for _ in range(2):
        model(x, 0.1).square().sum().backward()
print(all(p.grad is not None for p in (*learned.step.grey.parameters(), *sharded.parameters())))
dist.destroy_process_group()
"""


@pytest.mark.slow
def test_several_fits_and_then_a_group_of_ones_own(tmp_path):
    (tmp_path / "ranks.py").write_text(RANKS)
    assert torchrun(tmp_path / "ranks.py").count("True") == 2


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


@pytest.mark.parametrize("method", ["fast", "monte", "end", "tv"])
def test_another_default_device_changes_nothing(method):
    image = tm.noise.PoissonGaussian(0.02)(picture(1, 3, (40, 40)))[0].movedim(0, -1).numpy()
    expected = tm.denoise(image, None, method, despike=True)
    with torch.device("meta"):
        assert (tm.denoise(image, None, method, despike=True) == expected).all()


def test_nor_does_it_change_a_fit():
    layers, clean = [small("monte", learnable=True) for _ in range(2)], picture(2)
    options = {"clean": clean, "noise": "poisson:gain=0.02", "iterations": 2, "progress": False}
    with torch.device("meta"):
        history = tm.fit(layers[0], **options)
    assert history == tm.fit(layers[1], **options)


@pytest.mark.parametrize("learnable", [False, True])
def test_off_the_cpu_a_deep_volume_goes_in_groups(learnable):
    layer, seen = small("learned", learnable=learnable).to("meta"), []
    layer.step.register_forward_pre_hook(lambda _, args: seen.append(args[0].u.numel()))
    assert layer(torch.empty(1, 1, 40, 512, 512, device="meta"), 0.1).shape[2] == 40
    assert max(seen) == memory.MOST_PIXELS


def test_a_large_map_is_drawn_in_pieces(monkeypatch):
    x = tm.noise.PoissonGaussian(0.02)(picture(2, 1, (5, 40, 40)))
    whole = tm.estimate_noise(x, backend="torch")
    for slices in (2, 7):
        monkeypatch.setattr(memory, "MOST_PIXELS", slices * 40 * 40)
        assert_close(tm.estimate_noise(x, backend="torch"), whole)


def test_a_group_is_halved_until_it_fits():
    layer, x, room = small("learned", learnable=False), noisy(7), 7

    def allocate(_, args):
        if len(args[0].u) > room:
            raise torch.OutOfMemoryError

    layer.step.register_forward_pre_hook(allocate)
    expected, room = layer(x, 0.1), 2
    assert torch.equal(layer(x, 0.1), expected)
    room = 0
    with pytest.raises(torch.OutOfMemoryError):
        layer(x, 0.1)


def groups_seen(monkeypatch, room=math.inf, error=torch.OutOfMemoryError):
    """The sizes of the batches that the driver finishes, if it fails on any above `room`."""
    seen, run = [], driver.run

    def limited(step, schedule, state):
        if len(state.u) > room:
            raise error
        seen.append(len(state.u))
        return run(step, schedule, state)

    monkeypatch.setattr(driver, "run", limited)
    return seen


@pytest.mark.parametrize("sigma", [None, 0.1, torch.tensor([0.1, 0.2, 0, 0, 0.05])])
@pytest.mark.parametrize("name", ["monte", "end", "tv"])
def test_a_scheme_gives_the_same_in_groups(name, sigma, monkeypatch):
    layer, x, mask = LAYERS[name](), noisy(5), torch.rand(5, 1, 32, 32) > 0.1
    x[3, 0, 4, 5] = torch.nan

    def results():
        run = layer.evolve(x, sigma, mask, time_surface=True)
        return layer(x, sigma), layer(x, sigma, mask[0, 0]), vars(run)

    whole, seen = results(), groups_seen(monkeypatch)
    monkeypatch.setattr(memory, "MOST_PIXELS", 2 * 32 * 32)
    assert_close(results(), whole, equal_nan=True)
    assert seen == 3 * [2, 2, 1]


@pytest.mark.parametrize("name", ["monte", "end", "tv"])
def test_and_the_same_gradients(name, monkeypatch):
    layer, x, sigma = small(name, learnable=True), noisy(3), torch.tensor([0.1, 0.2, 0.05])
    leaves = [x.requires_grad_(), sigma.requires_grad_(), *layer.parameters()]

    def gradients():
        return torch.autograd.grad(layer(x, sigma).square().mean(), leaves, materialize_grads=True)

    whole, seen = gradients(), groups_seen(monkeypatch, room=2)
    assert_close(gradients(), whole)
    assert seen == [1, 1, 1]


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError(),
        MemoryError(),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 8 bytes"),
        RuntimeError("MPS backend out of memory (MPS allocated: 9.00 GB)"),
    ],
)
def test_every_way_to_run_out_of_memory_halves_a_group(error, monkeypatch):
    seen = groups_seen(monkeypatch, 2, error)
    small("monte")(noisy(9), 0.1)
    assert seen == [2, 2, 2, 2, 1]


def test_another_error_does_not(monkeypatch):
    groups_seen(monkeypatch, 2, RuntimeError("a fault"))
    with pytest.raises(RuntimeError, match="a fault"):
        small("monte")(noisy(9), 0.1)


def test_a_hook_on_a_part_sees_the_whole_batch(monkeypatch):
    layer, seen = small("monte"), groups_seen(monkeypatch)
    monkeypatch.setattr(memory, "MOST_PIXELS", 1)
    layer.step.register_forward_hook(lambda *_: None)
    layer(noisy(3), 0.1)
    assert seen == [3]


@pytest.mark.parametrize(
    ("name", "learnable", "launched"),
    [
        ("monte", True, {"step_kernel", "gradient_kernel"}),
        ("end", False, {"survey_kernel", "assembly_kernel", "solve_kernel"}),
        ("end", True, {"solve_kernel"}),
        ("aos", False, {"survey_kernel", "assembly_kernel", "solve_kernel"}),
        ("tv", False, set()),
        ("learned", True, {"walls_kernel", "mean_kernel"}),
        ("volume", False, {"walls_kernel", "mean_kernel"}),
    ],
)
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_the_eager_gpu_path_never_waits(name, learnable, launched, sigma, monkeypatch):
    """A meta tensor raises when it is read. Unlike a fake one, it is offered to the kernels."""
    pytest.importorskip("triton")
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    from benchmarks.counts import as_on_a_gpu

    layer, size = small(name, learnable=learnable).to("meta"), (3, 20, 24)[name != "volume" :]
    with as_on_a_gpu() as tally:
        result = layer(torch.empty(2, 3, *size, device="meta"), sigma)
        if learnable:
            result.sum().backward()
    assert {kind for kind in tally.launches if kind.endswith("_kernel")} == launched


def test_two_lanes_work_side_by_side_with_the_same_results(monkeypatch):
    pictures = TensorDataset(noisy(6))
    expected = [result.image for result in tm.denoise_all(pictures, sigma=0.1)]
    both, used = threading.Barrier(2, timeout=60), set()

    @contextmanager
    def on_stream(stream):
        used.add(stream)
        both.wait()
        yield

    monkeypatch.setattr(torch.cuda, "stream", on_stream)
    monkeypatch.setattr(Lanes, "on", lambda _: Lanes("ab"))
    assert_close([result.image for result in tm.denoise_all(pictures, sigma=0.1)], expected)
    assert used == {"a", "b"}


def test_check_reports_agreement_and_a_wrong_kernel(monkeypatch):
    words = ["check", "--size", "40", "--only", "solver"]
    good = CliRunner().invoke(app, words)
    assert good.exit_code == 0 and "solve\nEvery kernel that ran agrees" in good.output
    monkeypatch.setattr(registry, "_load", lambda *_: registry.Kernel(lambda s, _: s[3].clone()))
    bad = CliRunner().invoke(app, words)
    assert bad.exit_code == 1 and "WRONG" in bad.output
