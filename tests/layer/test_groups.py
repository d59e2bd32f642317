"""A batch in groups, when memory is short."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.support.images import noisy
from tests.support.layers import LAYERS, small
from torchmonte.core import memory
from torchmonte.layer import driver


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


@pytest.mark.slow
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
def test_a_scheme_gives_the_same_gradients_in_groups(name, monkeypatch):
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


def test_an_error_other_than_out_of_memory_is_raised(monkeypatch):
    groups_seen(monkeypatch, 2, RuntimeError("a fault"))
    with pytest.raises(RuntimeError, match="a fault"):
        small("monte")(noisy(9), 0.1)


def test_a_hook_on_a_part_sees_the_whole_batch(monkeypatch):
    layer, seen = small("monte"), groups_seen(monkeypatch)
    monkeypatch.setattr(memory, "MOST_PIXELS", 1)
    layer.step.register_forward_hook(lambda *_: None)
    layer(noisy(3), 0.1)
    assert seen == [3]
