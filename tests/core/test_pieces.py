"""The splitter, and the runners that rearrange an image, in any dimension."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchmonte as tm
from tests.support.images import noisy
from torchmonte.core.pieces import Tiling, in_pieces
from torchmonte.layer import driver
from torchmonte.layer.evolution import piece_by_piece
from torchmonte.layer.slicing import per_channel, slice_by_slice

SCHEDULE = driver.Schedule(2, 0.3, False, False, False, False, time_surface=True, iterates=True)
run = partial(driver.run, tm.MONTE().step, SCHEDULE)


def start(size, spacing=None):
    x = noisy(3, 2, size, dtype=torch.float64)
    return tm.State.start(x, 0.05 + torch.rand(3, 1, *size) / 10, spacing)


@pytest.mark.parametrize("size", [(4, 4), (23, 31), (13, 5, 14)])
def test_tiles_give_the_untiled_run_in_any_dimension(size):
    state = start(size, (2.0, 1.0, 0.5)[: len(size)])
    tiled, whole = (
        vars(piece_by_piece(run, state, 300, [Tiling(6, 6, reach=2)] * len(size))),
        vars(run(state)),
    )
    assert_close(tiled, whole)


def test_channels_and_slices_run_as_images_of_their_own():
    state = start((3, 6, 7))
    assert_close(vars(per_channel(run, state)), vars(run(state)))
    middle = run(tm.State.start(state.u[:, :, 1], state.sigma[:, :, 1]))
    sliced = slice_by_slice(run, state)
    assert_close(sliced.iterates[:, :, :, 1], middle.iterates)
    assert_close(sliced.time_surface[:, :, 1], middle.time_surface)


@given(
    sizes=st.lists(st.integers(1, 30), min_size=2, max_size=3),
    keys=st.lists(st.booleans(), min_size=1, max_size=5),
    budget=st.integers(400, 4000),
    reach=st.integers(0, 2),
)
def test_pieces_keep_to_the_budget_and_the_keys_and_cover_each_pixel_once(
    sizes, keys, budget, reach
):
    x = torch.rand(len(keys), 2, *sizes)
    writes = torch.zeros_like(x)

    def work(piece):
        assert piece.crop(x)[:, 0].numel() <= budget and len({keys[k] for k in piece.images}) == 1
        writes[(list(piece.images), slice(None), *piece.write)] += 1
        return [2 * piece.crop(x), torch.tensor(list(piece.images)), None]

    tilings = [Tiling(size, 1, reach) for size in sizes]
    doubled, numbers, nothing = in_pieces(work, x.shape, budget, tilings, keys)
    assert torch.equal(doubled, 2 * x) and (writes == 1).all()
    assert numbers.tolist() == list(range(len(keys))) and nothing is None


def test_a_tile_that_runs_out_of_memory_is_cut_smaller():
    x = torch.rand(1, 1, 64, 64)

    def work(piece):
        if piece.crop(x).numel() > room:
            raise torch.OutOfMemoryError
        return [piece.crop(x)]

    room, tilings = 600, 2 * [Tiling(64, 8, reach=2)]
    assert torch.equal(in_pieces(work, x.shape, math.prod(x.shape), tilings)[0], x)
    room = 100
    with pytest.raises(torch.OutOfMemoryError):
        in_pieces(work, x.shape, math.prod(x.shape), tilings)


def test_further_tensors_of_a_state_are_cut_up_with_the_image():
    class Guided(tm.steps.Step):
        def forward(self, state):
            return state.advanced(state.u + state.args["weight"] * state.args["guide"])

    guide, guided = torch.rand(3, 1, 23, 31), partial(driver.run, Guided(), SCHEDULE)
    state = start((23, 31)).replaced(args={"guide": guide, "weight": torch.tensor(0.5)})
    tiled = partial(piece_by_piece, guided, budget=200, tilings=2 * [Tiling(8, 8)])
    assert_close(per_channel(tiled, state).image, state.u + guide)
