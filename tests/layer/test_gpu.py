"""Layers on a simulated GPU."""

import re

import pytest
import torch

import torchmonte as tm
from tests.support.gpu import GPU, on_a_gpu
from tests.support.layers import small
from torchmonte.core import memory

SPLITTING = {"survey_kernel", "assembly_kernel", "solve_kernel"}


@pytest.mark.parametrize("learnable", [False, True])
def test_off_the_cpu_a_deep_volume_goes_in_groups(learnable):
    layer, seen = small("learned", learnable=learnable).to("meta"), []
    layer.step.register_forward_pre_hook(lambda _, args: seen.append(args[0].u.numel()))
    assert layer(torch.empty(1, 1, 40, 512, 512, device="meta"), 0.1).shape[2] == 40
    assert max(seen) == memory.MOST_PIXELS


@pytest.mark.parametrize(
    ("name", "learnable", "launched"),
    [
        ("monte", True, {"step_kernel", "gradient_kernel"}),
        ("end", False, SPLITTING),
        ("end", True, SPLITTING | {"splitting_gradient_kernel"}),
        ("aos", False, SPLITTING),
        ("tv", False, set()),
        ("learned", True, {"walls_kernel", "mean_kernel"}),
        ("volume", False, {"walls_kernel", "mean_kernel"}),
    ],
)
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_the_eager_gpu_path_never_waits(name, learnable, launched, sigma):
    """A meta tensor raises when it is read. Unlike a fake one, it is offered to the kernels."""
    size = (3, 20, 24)[name != "volume" :]
    with on_a_gpu(computes=False) as tally:
        layer = small(name, learnable=learnable).to(GPU)
        result = layer(torch.empty(2, 3, *size, device=GPU), sigma)
        if learnable:
            result.sum().backward()
    of_noise = {name for name in tally.kernels() if re.search("block|law|sigma_map", name)}
    assert tally.kernels() - of_noise == launched


@pytest.mark.parametrize(
    ("name", "options", "launched"),
    [
        ("monte", {}, {"step_kernel"}),
        ("monte", {"coupled": True}, {"coupled_kernel"}),
        ("end", {}, SPLITTING),
    ],
)
def test_a_mask_keeps_the_kernels_and_never_waits(name, options, launched):
    with on_a_gpu(computes=False) as tally:
        x = torch.empty(2, 3, 20, 24, device=GPU)
        small(name, **options)(x, 0.1, x[:, :1] > 0)
    assert tally.kernels() == launched


def test_end_learns_in_few_launches():
    with on_a_gpu(computes=False) as tally:
        tm.END(learnable=["chi"]).to(GPU)(torch.empty(1, 1, 512, 512, device=GPU)).sum().backward()
    assert tally.launches.total() <= 200


def test_the_steps_do_not_copy_a_batch_in_colour():
    layer = tm.LearnedMONTE.pretrained("fast", learnable=False)
    with on_a_gpu(computes=False) as tally:
        layer.to(GPU)(torch.empty(4, 3, 64, 64, device=GPU), 0.1)
    assert tally.launches["clone"] < len(layer.step.dilations)


def pieces_and_peak(name, shape, free, **settings):
    layer = tm.LearnedMONTE.pretrained(name, learnable=False)
    vars(layer).update(settings)
    with on_a_gpu(free, computes=False) as tally:
        assert layer.to(GPU)(torch.empty(shape, device=GPU), 0.1).shape == shape
    return tally.launches["walls_kernel"], tally.peak


@pytest.mark.parametrize(
    ("name", "shape"),
    [("best", (1, 3, 4000, 6000)), ("fast", (64, 3, 512, 512)), ("volume", (1, 1, 256, 256, 256))],
)
def test_pieces_are_sized_from_the_free_memory(name, shape):
    assert pieces_and_peak(name, shape, 40e9)[0] == 1
    pieces, peak = pieces_and_peak(name, shape, 4e9)
    assert 1 < pieces <= 8 and peak < 4e9


def test_a_tile_that_the_user_lowered_is_kept():
    assert pieces_and_peak("fast", (1, 1, 1024, 1024), 40e9, tile=256)[0] == 16
