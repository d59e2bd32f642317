"""The driver's helpers in any dimension, and rules about the code itself."""

import ast
from collections import Counter
from functools import partial
from pathlib import Path

import pytest
import torch
from common import noisy
from torch.testing import assert_close

import torchmonte as tm
from torchmonte.layer import driver
from torchmonte.layer.slicing import channel_by_channel, slice_by_slice
from torchmonte.layer.tiling import Tiling, in_tiles

SCHEDULE = driver.Schedule(2, 0.3, False, False, False, False, time_surface=True, iterates=True)
run = partial(driver.run, tm.MONTE().step, SCHEDULE)


def start(size, spacing=None):
    x = noisy(3, 2, size, dtype=torch.float64)
    return tm.State.start(x, 0.05 + torch.rand(3, 1, *size) / 10, spacing)


@pytest.mark.parametrize("size", [(4, 4), (23, 31), (13, 5, 14)])
def test_tiles_give_the_untiled_run_in_any_dimension(size):
    state = start(size, (2.0, 1.0, 0.5)[: len(size)])
    tiled, whole = (
        vars(in_tiles(run, [Tiling(6, reach=2)] * len(size), False, state)),
        vars(run(state)),
    )
    assert_close(tiled, whole)


def test_channels_and_slices_run_as_images_of_their_own():
    state = start((3, 6, 7))
    assert_close(vars(channel_by_channel(run, state)), vars(run(state)))
    middle = run(tm.State.start(state.u[:, :, 1], state.sigma[:, :, 1]))
    sliced = slice_by_slice(run, state)
    assert_close(sliced.iterates[:, :, :, 1], middle.iterates)
    assert_close(sliced.time_surface[:, :, 1], middle.time_surface)


def test_a_class_name_means_one_thing():
    names = Counter(
        node.name.lstrip("_")
        for path in Path(tm.__file__).parent.rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 50 and [name for name, count in names.items() if count > 1] == []
