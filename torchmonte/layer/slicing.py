"""Running a scheme on an image's channels or slices, or with its axes rearranged."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..core.state import GUIDE, State
from .evolution import Evolution, Runner, map_images

#: Hands a runner the channels in another form, and turns what it gives back.
ChannelTransform = Callable[[Runner, State], Evolution]


def all_channels(run: Runner, state: State) -> Evolution:
    """Hand `run` the channels as they are."""
    return run(state)


def per_channel(run: Runner, state: State) -> Evolution:
    """Hand `run` one-channel images."""
    return run(state) if state.u.shape[1] == 1 else _folded_into_batch(run, state, axis=1)


def slice_by_slice(run: Runner, state: State) -> Evolution:
    """Hand `run` the slices across the first spatial axis, which have one dimension less."""
    return _folded_into_batch(run, state.replaced(spacing=state.spacing[1:]), axis=2)


def as_one_slice(run: Runner, state: State) -> Evolution:
    """Hand `run` images as volumes of one slice."""
    volumes = state.mapped(lambda x: x.unsqueeze(2), spacing=(1.0, 1.0, 1.0))
    return _restored(run(volumes), lambda x: x.squeeze(2))


def with_axis_first(run: Runner, axis: int, state: State) -> Evolution:
    """Hand `run` the images with one of their spatial axes moved to the front."""
    grid = state.spacing
    spacing = grid[axis], *grid[:axis], *grid[axis + 1 :]
    turned = state.mapped(lambda x: x.movedim(2 + axis, 2), spacing=spacing)
    return _restored(run(turned), lambda x: x.movedim(2, 2 + axis))


def _restored(run: Evolution, change: Callable[[Tensor], Tensor]) -> Evolution:
    time = None if run.time_surface is None else change(run.time_surface)
    return replace(map_images(run, change), time_surface=time)


def _folded_into_batch(run: Runner, state: State, axis: int) -> Evolution:
    batch, count = state.u.shape[0], state.u.shape[axis]

    def into_batch(x: Tensor) -> Tensor:
        x = x.movedim(axis, 1)
        x = x.expand(batch, count, *x.shape[2:]).flatten(0, 1)
        return x.unsqueeze(1) if axis == 1 else x

    def out_of_batch(x: Tensor) -> Tensor:
        x = x.squeeze(1) if axis == 1 else x
        return x.unflatten(0, (batch, count)).movedim(1, axis)

    guide = state.given(GUIDE) if axis == 1 else None
    if guide is None:
        folded = state.mapped(into_batch)
    else:  # its channels are not the image's, so each of those gets them all
        others = {name: value for name, value in (state.args or {}).items() if name != GUIDE}
        folded = state.replaced(args=others).mapped(into_batch)
        guide = guide if len(guide) == 1 else guide.repeat_interleave(count, 0)
        folded = folded.replaced(args={**(folded.args or {}), GUIDE: guide})
    pieces = map_images(run(folded), out_of_batch)
    return Evolution(
        pieces.image,
        pieces.steps.reshape(batch, count).amax(1),
        pieces.converged.reshape(batch, count).all(1),
        None if pieces.time_surface is None else out_of_batch(pieces.time_surface),
        pieces.iterates,
    )
