"""Running an image's channels, or its slices, as images of their own."""

from torch import Tensor

from ..core.state import State
from .evolution import Evolution, Runner, map_images


def channel_by_channel(run: Runner, state: State) -> Evolution:
    """Hand `run` one-channel images."""
    return _apart(run, state, axis=1)


def slice_by_slice(run: Runner, state: State) -> Evolution:
    """Hand `run` the slices across the first spatial axis, which have one dimension less."""
    return _apart(run, state.replaced(spacing=state.spacing[1:]), axis=2)


def _apart(run: Runner, state: State, axis: int) -> Evolution:
    batch, count = state.u.shape[0], state.u.shape[axis]

    def into_batch(x: Tensor) -> Tensor:
        x = x.movedim(axis, 1)
        x = x.expand(batch, count, *x.shape[2:]).flatten(0, 1)
        return x.unsqueeze(1) if axis == 1 else x

    def out_of_batch(x: Tensor) -> Tensor:
        x = x.squeeze(1) if axis == 1 else x
        return x.unflatten(0, (batch, count)).movedim(1, axis)

    pieces = map_images(run(state.mapped(into_batch)), out_of_batch)
    return Evolution(
        pieces.image,
        pieces.steps.reshape(batch, count).amax(1),
        pieces.converged.reshape(batch, count).all(1),
        None if pieces.time_surface is None else out_of_batch(pieces.time_surface),
        pieces.iterates,
    )
