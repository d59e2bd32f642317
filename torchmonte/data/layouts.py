"""The one rule for which axis of a user's array is which."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.checks import has_channels_last, warn, warn_if_channels_last

#: What the axes before rows and columns are, where no short last axis holds the channels.
#: - "depth": a grey volume, or a tensor's batch. Shapes that could be two things are refused.
#: - "channels": (C, H, W) or (C, D, H, W), as in the items of a torch dataset.
#: - "pages": separate pictures, as in a file of several pages.
#: - "batch": (..., C, H, W), as torchvision has it.
Leading = Literal["depth", "channels", "pages", "batch"]

_MOST_CHANNELS, _MOST_AXES = 4, 5
_MEANINGS = "Z, Y and X are space, T is time, C channels, bands or directions, N unrelated images"


class Axes(NamedTuple):
    """How an array maps onto a (B, C, H, W) or (B, C, D, H, W) batch.

    The batch runs over N and then T. A signal of one axis is an image of one row.
    """

    shape: tuple[int, ...]
    letters: str  #: one for each axis, of which only N may repeat

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: int | None, dimensions: int) -> "Axes":
        """The last axes but for the channels are space, and any before them form the batch."""
        letters = list("ZYX"[-dimensions:].rjust(len(shape) - (channel_axis is not None), "N"))
        if channel_axis is not None:
            letters.insert(channel_axis % len(shape), "C")
        return cls(shape, "".join(letters))

    @property
    def frames(self) -> int:
        """How many images in a row of the batch are one series."""
        return math.prod(self.shape[k] for k in self._having("T"))

    def _having(self, letters: str) -> list[int]:
        return [k for k, letter in enumerate(self.letters) if letter in letters]

    def groups(self) -> list[list[int]]:
        """The array's axes that make each of the batch's."""
        space = [[k] for k in self._having("Z") + self._having("YX")]
        return [
            self._having("N") + self._having("T"),
            self._having("C"),
            *[[]][len(space) - 1 :],
            *space,
        ]

    def to_batch(self, image: Any) -> Any:
        """`image`, or anything else of its shape, as a batch."""
        groups = self.groups()
        sizes = [math.prod(image.shape[k] for k in group) for group in groups]
        return _permuted(image, [k for group in groups for k in group]).reshape(sizes)

    def from_batch(self, batch: Any) -> Any:
        order = [k for group in self.groups() for k in group]
        image = _permuted(batch.reshape([self.shape[k] for k in order]), np.argsort(order).tolist())
        return image if isinstance(image, Tensor) else np.ascontiguousarray(image)

    def align(self, value: Any) -> Any:
        """A sigma or a mask that is laid out as the image is, for the batch. Others stay.

        It may also have the spatial axes alone, or a value for each channel or frame of one series.
        """
        if isinstance(value, list | tuple):
            value = np.asarray(value)
        if (shape := self.fitted(tuple(getattr(value, "shape", ())))) is None:
            return value
        value, batch_axes = value.reshape(shape), self.groups()[0]
        sizes = list(zip(shape, self.shape, strict=True))
        if any(shape[k] > 1 for k in batch_axes):
            broadcast: Any = torch.broadcast_to if isinstance(value, Tensor) else np.broadcast_to
            value = broadcast(value, [both[k in batch_axes] for k, both in enumerate(sizes)])
        return self.to_batch(value)

    def fitted(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        """The shape of a sigma or a mask with 1 for the axes that it lacks, if it fits at all."""
        for letters in "ZYX", *("" if "N" in self.letters else "CT"):
            own = self._having(letters)
            if own and shape == tuple(self.shape[k] for k in own):
                shape = tuple(n if k in own else 1 for k, n in enumerate(self.shape))
        fits = all(size in (1, full) for size, full in zip(shape, self.shape, strict=False))
        return shape if fits and len(shape) == len(self.shape) else None

    def ordered(self, spacing: Sequence[float] | None) -> Sequence[float] | None:
        """A spacing that follows the array's spatial axes, for the batch's."""
        space = self._having("ZYX")
        if spacing is None or len(spacing) != len(space):
            return spacing
        return [spacing[space.index(group[0]) if group else 0] for group in self.groups()[2:]]


def _permuted(image: Any, order: list[int]) -> Any:
    return image.permute(order) if isinstance(image, Tensor) else image.transpose(order)


def check_letters(axes: str) -> str:
    """`axes` in capitals. Without a spatial axis, the last of T and C takes that part."""
    letters = axes.upper() if isinstance(axes, str) else ""
    is_known = (
        set(letters) <= set("NTCZYX") and 0 < len(letters.strip("N")) <= len(letters) <= _MOST_AXES
    )
    if not is_known or any(letters.count(letter) > 1 for letter in "TCZYX"):
        raise ValueError(
            f"cannot read axes={axes!r}; give a letter for each of up to {_MOST_AXES} axes, as in "
            f"'TYX' or 'YXC', and repeat none but N. {_MEANINGS}"
        )
    return letters if set(letters) & set("ZYX") else letters.replace(letters.rstrip("N")[-1], "X")


def _named(shape: tuple[int, ...], axes: str, channel_axis: int | None) -> Axes:
    letters = check_letters(axes)
    if len(letters) != len(shape):
        raise ValueError(
            f"axes={axes!r} names {len(letters)} axes, and shape {shape} has {len(shape)}; give a "
            f"letter for each. {_MEANINGS}"
        )
    if channel_axis is not None and channel_axis % len(shape) != axes.upper().find("C"):
        raise ValueError(f"axes={axes!r} and channel_axis={channel_axis} disagree; give axes alone")
    return Axes(shape, letters)


def read_axes(
    image: NDArray | Tensor,
    leading: Leading = "depth",
    channel_axis: int | None = None,
    axes: str | None = None,
) -> Axes:
    """The layout of `image`. Unless `axes` says it, a short last axis holds channels."""
    shape, is_tensor = tuple(image.shape), isinstance(image, Tensor)
    count = len(shape)
    if axes is not None:
        return _named(shape, axes, channel_axis)
    if channel_axis is not None:
        if not -count <= channel_axis < count or count not in (3, 4):
            raise ValueError(
                f"channel_axis={channel_axis} does not fit shape {shape}: it names one axis of an "
                "image or a volume that has channels; leave it out for a grey image"
            )
        return Axes.of(shape, channel_axis, count - 1)
    if count == 2:
        return Axes.of(shape, None, 2)
    short_last = count > 2 and shape[-1] <= _MOST_CHANNELS
    if leading == "pages" and count > 2:
        return Axes.of(shape, -1 if short_last else None, 2)
    if leading == "batch" and count > 2:
        warn_if_channels_last((1, *shape[-3:]))
        return Axes.of(shape, -3, 2)
    if leading == "channels" and count in (3, 4):
        array_rgb = not is_tensor and count == 3 and shape[-1] in (1, 3)
        last = array_rgb or (short_last and shape[0] > _MOST_CHANNELS)
        return Axes.of(shape, -1 if last else 0, count - 1)
    if leading == "depth" and (layout := _unambiguous(shape, is_tensor)):
        return layout
    raise ValueError(
        f"cannot tell the layout of shape {shape}; pass channel_axis to name the channels, or axes "
        f"with a letter for each axis, as in axes='TZYX'. {_MEANINGS}"
        if leading == "depth"
        else f"shape {shape} is not that of an image; give (H, W), (C, H, W) or (C, D, H, W)"
    )


def _unambiguous(shape: tuple[int, ...], is_tensor: bool) -> Axes | None:
    if is_tensor and len(shape) in (4, 5):
        if shape[-1] != 3 or not has_channels_last(shape):
            warn_if_channels_last(shape)
            return Axes.of(shape, 1, len(shape) - 2)
        warn(
            f"shape {shape} is read as channels-last colour, (B, H, W, C); the usual layout of a "
            "batch is (B, C, H, W), which image.movedim(-1, 1) gives"
        )
        return Axes.of(shape, -1, len(shape) - 2)
    if len(shape) != 3:
        return None
    if shape[2] in (1, 3):
        return Axes.of(shape, 2, 2)
    if shape[0] in (1, 3) and is_tensor:
        return Axes.of(shape, 0, 2)
    if shape[1] == 1 and is_tensor:  # torch's layout for a batch of signals, which are unrelated
        return Axes.of(shape, None, 2)
    return Axes.of(shape, None, 3) if shape[2] > 4 and shape[0] not in (2, 3, 4) else None


def image_in(item: Any) -> Any:
    """The image of a dataset's item: itself, the first of a tuple, or a dict's "image"."""
    if isinstance(item, Mapping):
        if "image" not in item:
            raise ValueError(f"the item has the keys {list(item)}; call its image 'image'")
        return item["image"]
    return item[0] if isinstance(item, tuple | list) else item
