"""Replicas and ranks."""

import pytest
import torch
from torch.testing import assert_close

from tests.support.images import noisy
from tests.support.layers import small
from tests.support.processes import torchrun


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
import os, pathlib, sys, torch, torch.distributed as dist, torchmonte as tm
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
def gloo_runs():
    return any("gloo" in p.read_text() for p in pathlib.Path("/proc/self/task").glob("*/comm"))
x = torch.rand(2, 1, 16, 16, generator=torch.Generator().manual_seed(0))
for _ in range(3):
    tm.fit(tm.MONTE(steps=1, learnable=True), clean=x, sigma=0.1, iterations=1, progress=False)
# A thread of Gloo's that frees a tensor while Python shuts down aborts the process.
assert not gloo_runs()
dist.init_process_group("gloo")
learned = tm.LearnedMONTE((4,), (1,), (1,))
sharded = tm.MONTE(steps=2, learnable=True, per_step=True)
fully_shard(sharded, mesh=dist.device_mesh.init_device_mesh("cpu", (2,)))
for model in DistributedDataParallel(learned, find_unused_parameters=True), sharded:
    for _ in range(2):
        model(x, 0.1).square().sum().backward()
assert gloo_runs() or sys.platform != "linux"
print(all(p.grad is not None for p in (*learned.step.grey.parameters(), *sharded.parameters())))
dist.destroy_process_group()
# FSDP keeps those threads alive even now, whatever it shards, so Python must not shut down.
sys.stdout.flush()
os._exit(0)
"""


@pytest.mark.slow
def test_several_fits_and_then_a_group_of_ones_own(tmp_path):
    (tmp_path / "ranks.py").write_text(RANKS)
    assert torchrun(tmp_path / "ranks.py").count("True") == 2
