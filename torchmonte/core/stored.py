"""A batch that is too large to hold, as the samplers of a plan see it.

It has a tensor's shape and its indexing, but indexing reads just those values and gives a tensor.
So a sampler takes the very same sample from it as from a batch in memory.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .pieces import Tiling, Window
from .transfer import CPU


class NeedsWhole(ValueError):
    """An image that does not fit the budget cannot be denoised piece by piece."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"this image is beyond the memory budget, and cannot go piece by piece: {reason}, or "
            "raise the budget (--memory, or Dask's setting torchmonte.memory)"
        )
        self.reason = reason


class Survey(NamedTuple):
    """Of the valid values of each channel of each image, as (B, C, 1, ...). Without any, all 0."""

    low: Tensor
    high: Tensor
    mean: Tensor
    valid: Tensor  #: how many there are


class Stored:
    """The part of a tensor's interface that needs no more than a bounded sample."""

    shape: torch.Size
    dtype: torch.dtype
    device, is_cpu, requires_grad = CPU, True, False

    def at(self, places: Sequence[Tensor]) -> Tensor:
        """The values at these indices, one tensor for each axis, which broadcast together."""
        raise NotImplementedError

    def survey(self, mask: Any = None) -> Survey:
        """From one pass over all the values, which is made only once."""
        raise NotImplementedError

    def gathered(self, look: Callable[..., Any], others: Sequence[Any]) -> list[tuple[Window, Any]]:
        """Boxes that cover the batch, each with what `look(values, *others)` gives for it."""
        raise NotImplementedError

    def derived(
        self,
        change: Callable[..., Tensor],
        others: Sequence[Any] = (),
        tilings: Sequence[Tiling] = (),
        dtype: torch.dtype | None = None,
    ) -> Any:
        """The batch of which `change(piece, values, *others)` gives any piece. It has to pickle.

        `tilings` say how far beyond a piece, along the last axes, the values have an effect.
        """
        raise NotImplementedError

    def members(self, rows: Tensor, channels: Tensor) -> Any:
        """`self[rows, channels]` for indices that broadcast to two axes, without reading it."""
        raise NotImplementedError

    def phases(self, stride: int) -> Any:
        """Every so many pixels as images of their own."""
        raise NotImplementedError

    def filled(self, mask: Any) -> Any:
        """As `holes.fill` gives it."""
        raise NotImplementedError

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Tensor:
        def along(axis: int) -> Tensor:
            places = torch.arange(self.shape[axis], dtype=torch.int32, device="cpu")
            return places.reshape(-1, *(1,) * (self.ndim - 1 - axis)).expand(self.shape)[index]

        return self.at([along(axis) for axis in range(self.ndim)])

    def flat(self, index: Tensor) -> Tensor:
        """`flatten(1)[:, index]`."""
        rows = torch.arange(len(self), device="cpu")[:, None]
        places: list[Tensor] = []
        for size in reversed(self.shape[1:]):
            places, index = [index % size, *places], index // size
        return self.at([rows, *places])

    def detach(self) -> Any:
        return self

    def to(self, _: Any) -> Any:
        return self

    def expand_as(self, _: Any) -> Any:
        """What goes with a stored batch has its whole shape already."""
        return self

    def any(self, axes: Sequence[int]) -> Tensor:
        return (self.survey().high > 0).any(tuple(axes))

    def mean(self) -> Tensor:
        return self.survey().mean.mean()

    def square(self) -> Any:
        return self.derived(_square)

    def minimum(self, other: Any) -> Any:
        return self.derived(_minimum, [other])

    def unsqueeze(self, axis: int) -> Any:
        shape = *self.shape[:axis], 1, *self.shape[axis:]
        return StoredView(self, shape, lambda p: [*p[:axis], *p[axis + 1 :]])

    def narrow(self, axis: int, start: int, length: int) -> Any:
        shape = *self.shape[:axis], length, *self.shape[axis + 1 :]
        return StoredView(self, shape, lambda p: [*p[:axis], p[axis] + start, *p[axis + 1 :]])

    def select(self, axis: int, index: int) -> Any:
        shape, fixed = self.shape[:axis] + self.shape[axis + 1 :], torch.tensor(index, device="cpu")
        return StoredView(self, shape, lambda p: [*p[:axis], fixed, *p[axis:]])

    def movedim(self, source: int, destination: int) -> Any:
        order = [axis for axis in range(self.ndim) if axis != source]
        order.insert(destination, source)
        shape = [self.shape[axis] for axis in order]
        return StoredView(self, shape, lambda p: [p[order.index(k)] for k in range(self.ndim)])

    def planes(self) -> Any:
        """As (B·C, D, H, W)."""
        count, channels, *sizes = self.shape
        shape = count * channels, math.prod(sizes[:-2]), *sizes[-2:]
        return StoredView(
            self, shape, lambda p: [p[0] // channels, p[0] % channels, *p[-len(sizes) :]]
        )


def _square(_: Any, x: Tensor) -> Tensor:
    return x.square()


def _minimum(_: Any, x: Tensor, other: Tensor) -> Tensor:
    return x.minimum(other)


class StoredView(Stored):
    """`places` turns its own indices into those of the `whole`."""

    def __init__(
        self, whole: Stored, shape: Sequence[int], places: Callable[[Any], list[Tensor]]
    ) -> None:
        self.whole, self.places = whole, places
        self.shape, self.dtype = torch.Size(shape), whole.dtype

    def at(self, places: Sequence[Tensor]) -> Tensor:
        shape = torch.broadcast_shapes(*(along.shape for along in places))
        return self.whole.at(self.places(places)).reshape(shape)

    def filled(self, mask: Any) -> Any:
        return StoredView(self.whole.filled(mask.whole), self.shape, self.places)
