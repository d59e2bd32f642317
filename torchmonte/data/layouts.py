"""The one rule for which axis of a user's array is which."""

import math
from collections.abc import Mapping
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

_MOST_CHANNELS = 4


class Axes(NamedTuple):
    """How an array maps onto a (B, C, H, W) or (B, C, D, H, W) batch."""

    shape: tuple[int, ...]
    channel_axis: int | None
    dimensions: int  #: the spatial ones; any axes that are left over form the batch

    def to_batch(self, image: Any) -> Any:
        """`image`, or anything else of its shape, as a batch."""
        first = -1 - self.dimensions
        if self.channel_axis is None:
            image = _move(image[None], 0, first)
        else:
            image = _move(image, self.channel_axis, first)
        return image.reshape(math.prod(image.shape[:first]), *image.shape[first:])

    def align(self, value: Any) -> Any:
        """A sigma or a mask that is laid out as the image is, for the batch. Others stay."""
        if isinstance(value, list | tuple):
            value = np.asarray(value)
        shape = tuple(getattr(value, "shape", ()))
        if len(shape) == len(self.shape):
            fits = all(size in (1, full) for size, full in zip(shape, self.shape, strict=True))
            return self.to_batch(value) if fits else value
        is_single = self.channel_axis is not None and len(self.shape) == self.dimensions + 1
        if is_single and shape == (self.shape[self.channel_axis or 0],):  # one for each channel
            return value.reshape(1, -1, *(1,) * self.dimensions)
        return value

    def from_batch(self, batch: Any) -> Any:
        if self.channel_axis is None:
            return batch.reshape(self.shape)
        first, others = -1 - self.dimensions, list(self.shape)
        del others[self.channel_axis]
        batch = batch.reshape(*others[: -self.dimensions], *batch.shape[first:])
        image = _move(batch, first, self.channel_axis)
        return image if isinstance(image, Tensor) else np.ascontiguousarray(image)


def _move(image: Any, source: int, destination: int) -> Any:
    move: Any = torch.movedim if isinstance(image, Tensor) else np.moveaxis
    return move(image, source, destination)


def read_axes(
    image: NDArray | Tensor, leading: Leading = "depth", channel_axis: int | None = None
) -> Axes:
    """The layout of `image`: (H, W) is grey, and a short last axis holds channels."""
    shape, is_tensor = tuple(image.shape), isinstance(image, Tensor)
    count = len(shape)
    if channel_axis is not None:
        if not -count <= channel_axis < count or count not in (3, 4):
            raise ValueError(
                f"channel_axis={channel_axis} does not fit shape {shape}: it names one axis of an "
                "image or a volume that has channels; leave it out for a grey image"
            )
        return Axes(shape, channel_axis, count - 1)
    if count == 2:
        return Axes(shape, None, 2)
    short_last = count > 2 and shape[-1] <= _MOST_CHANNELS
    if leading == "pages" and count > 2:
        return Axes(shape, -1 if short_last else None, 2)
    if leading == "batch" and count > 2:
        warn_if_channels_last((1, *shape[-3:]))
        return Axes(shape, -3, 2)
    if leading == "channels" and count in (3, 4):
        array_rgb = not is_tensor and count == 3 and shape[-1] in (1, 3)
        last = array_rgb or (short_last and shape[0] > _MOST_CHANNELS)
        return Axes(shape, -1 if last else 0, count - 1)
    if leading == "depth" and (axes := _unambiguous(shape, is_tensor)):
        return axes
    raise ValueError(
        f"cannot tell the layout of shape {shape}; pass channel_axis to name the channels (for a "
        "grey volume, add an axis: image[None], channel_axis=0). Batches go to a layer"
        if leading == "depth"
        else f"shape {shape} is not that of an image; give (H, W), (C, H, W) or (C, D, H, W)"
    )


def _unambiguous(shape: tuple[int, ...], is_tensor: bool) -> Axes | None:
    if is_tensor and len(shape) in (4, 5):
        if shape[-1] != 3 or not has_channels_last(shape):
            warn_if_channels_last(shape)
            return Axes(shape, 1, len(shape) - 2)
        warn(
            f"shape {shape} is read as channels-last colour, (B, H, W, C); the usual layout of a "
            "batch is (B, C, H, W), which image.movedim(-1, 1) gives"
        )
        return Axes(shape, -1, len(shape) - 2)
    if len(shape) != 3:
        return None
    if shape[2] in (1, 3):
        return Axes(shape, 2, 2)
    if shape[0] in (1, 3) and is_tensor:
        return Axes(shape, 0, 2)
    if shape[1] == 1 and is_tensor:  # torch's layout for a batch of signals, which are unrelated
        return Axes(shape, None, 2)
    return Axes(shape, None, 3) if shape[2] > 4 and shape[0] not in (2, 3, 4) else None


def image_in(item: Any) -> Any:
    """The image of a dataset's item: itself, the first of a tuple, or a dict's "image"."""
    if isinstance(item, Mapping):
        if "image" not in item:
            raise ValueError(f"the item has the keys {list(item)}; call its image 'image'")
        return item["image"]
    return item[0] if isinstance(item, tuple | list) else item
