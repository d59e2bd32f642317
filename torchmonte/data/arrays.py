"""`denoise`, for arrays and tensors of any dtype, range and layout."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .layouts import read_axes
from .methods import Method, resolve
from .problem import denoise_batch

Image = TypeVar("Image", NDArray, Tensor)


def denoise(
    image: Image, sigma: Any = None, method: Method = "fast", channel_axis: int | None = None
) -> Image:
    """Denoise an image or a volume. The result has the kind, dtype, shape and units of the input.

    Args:
        image: a NumPy array or a tensor, of any real dtype and range. Integers are rounded and
            saturated; floats are never clipped. Gradients are kept if it requires them.
        sigma: the noise's standard deviation in the data's units: 25 for uint8, 25/255 for [0, 1].
            A number, a map of the spatial shape, or None to estimate it.
        method: a layer, a file from `save`, or one of "fast", "best", "monte", "end", "aos",
            "nonflat-adi", "perona-malik", "tv" and "hyperbolic".
        channel_axis: the axis of the channels. Without it, (H, W) is a grey image, (H, W, 3) and a
            (3, H, W) tensor are colour, a (B, C, H, W) tensor is a batch, and (D, H, W) is a
            volume; a shape that could be either is refused.

    >>> import numpy as np
    >>> denoise(np.full((8, 8, 3), 7, np.uint8), sigma=25).max().item()
    7
    """
    layer = resolve(method)
    data: Any = image if isinstance(image, Tensor) else np.asarray(image)
    axes = read_axes(data, "depth", channel_axis)
    result: Image = axes.from_batch(denoise_batch(axes.to_batch(data), sigma, layer).image)
    return result
