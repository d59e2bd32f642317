"""`denoise`, for arrays and tensors of any dtype, range and layout."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..core import holes
from ..core.transfer import CPU
from ..noise.words import NoiseChoice
from .check import warn_of
from .choices import Choices, Destripe
from .containers import denoise_container, is_container
from .doubts import NO_VOLUME
from .layouts import Axes, read_axes
from .methods import Method, resolve
from .restoration.inputs import laid_out
from .series import likeness
from .stages import Denoised, denoise_batch
from .units import to_float

Image = TypeVar("Image", NDArray, Tensor)


def denoise(
    image: Image,
    sigma: Any = None,
    method: Method = "auto",
    channel_axis: int | None = None,
    *,
    noise: NoiseChoice | None = None,
    strength: float = 1.0,
    rgb: bool | None = None,
    mask: Any = None,
    despike: bool = False,
    spacing: Sequence[float] | None = None,
    dtype: Any = None,
    axes: str | None = None,
    joint: bool | None = None,
    destripe: Destripe = False,
    fill: bool = False,
    psf: Any = None,
    guide: Any = None,
    out: Any = None,
) -> Image:
    """Denoise an image or a volume. The result has the kind, dtype, shape and units of the input.

    Args:
        image: a NumPy array or a tensor, of any real dtype and range. Integers are rounded and
            saturated; floats are never clipped. Gradients are kept if it requires them. A Dask
            array gives a lazy one, and xarray's keeps its labels. Those on disk are read in pieces.
        sigma: the noise's standard deviation in the data's units: 25 for uint8, 25/255 for [0, 1].
            A number, one for each channel, a map, or None to estimate a map for each channel.
        method: a layer, a file from `save`, or one of "instant", "fast", "best", "volume",
            "monte", "end", "aos", "nonflat-adi", "perona-malik", "tv" and "hyperbolic". The
            default, "auto", is "fast" for an image and "volume" for a volume.
        channel_axis: the axis of the channels. Without it, (H, W) is a grey image, (H, W, 3) and a
            (3, H, W) tensor are colour, a (B, C, H, W) tensor is a batch, and (D, H, W) is a
            volume; a shape that could be either is refused.
        noise: the kind of noise, if you know it: a model from `torchmonte.noise`, or "gaussian",
            "poisson", "speckle" or "rician". What it leaves out is estimated.
        strength: multiplies the noise level, given or estimated. More smooths more.
        rgb: whether three channels are colour. By default the data decides. False also says that
            a single channel is no raw colour mosaic.
        mask: True where the image is valid, in its shape or its spatial shape. NaN, infinity and a
            masked array's holes are added to it. Holes have no effect, and come back unchanged.
        despike: also replace hot pixels and salt and pepper. A sharp star is a spike too.
        spacing: the size of a pixel or voxel along each spatial axis. Its proportions count.
        dtype: the result's dtype, such as "float32" to keep what rounding would lose.
        axes: a letter for each axis, such as "TYX", "YXC" or "NX": Z, Y and X for space, T for
            time, C for channels, bands or directions, and N for unrelated images.
        joint: whether the members along T and C inform each other. By default they do where they
            share enough, but up to five channels stay apart. False denoises each by itself.
        destripe: remove the offsets and gains of single "columns" or "rows". True finds out which
            have any.
        fill: give the holes values, within the range of the valid pixels.
        psf: the blur to undo, as an array or a file with the image's spatial axes, and its centre
            at `size // 2`. The result may leave the input's range.
        guide: an array or a file of the image's spatial shape, with any channels, whose edges
            `fill` follows. So do the papers' methods when they denoise; the learned ones do not.
        out: a Zarr, HDF5 or NumPy array or a memory map of the image's shape, which takes the
            result in its own dtype, and is returned.

    >>> import numpy as np
    >>> denoise(np.full((8, 8, 3), 7, np.uint8), sigma=25).max().item()
    7
    """
    choices = Choices(
        sigma,
        noise,
        strength,
        rgb,
        mask,
        despike,
        spacing,
        dtype,
        axes,
        joint,
        destripe,
        fill,
        psf,
        guide,
    )
    if out is not None or is_container(image):
        return denoise_container(image, channel_axis, method, choices, out, denoise_as)
    data: Any = image if isinstance(image, Tensor | np.ma.MaskedArray) else np.asarray(image)
    result: Image = denoise_as(read_axes(data, "depth", channel_axis, axes), data, method, choices)
    return result


def denoise_as(axes: Axes, image: Any, method: Method, choices: Choices) -> Any:
    """`denoise`, for an array or a tensor whose layout is known."""
    *_, result = denoise_batch_of(axes, image, method, choices)
    warn_of(result.reports)
    return as_given(axes, image, result.image, choices.fill)


def denoise_batch_of(
    axes: Axes, image: Any, method: Method, choices: Choices, **options: Any
) -> tuple[Any, Any, Denoised]:
    """The image as a batch, the mask that goes with that, and what became of it."""
    sigma, mask, spacing = (
        *map(axes.align, (choices.sigma, choices.mask)),
        axes.ordered(choices.spacing),
    )
    choices = replace(choices, sigma=sigma, mask=mask, spacing=spacing, frames=axes.frames)
    choices = replace(choices, **laid_out(axes, choices.psf, choices.guide))
    device = image.device if isinstance(image, Tensor) else CPU
    hidden = np.ma.getmaskarray(image) if isinstance(image, np.ma.MaskedArray) else None
    batch = axes.to_batch(image if hidden is None else np.asarray(image))
    if hidden is not None:
        valid, given = ~axes.to_batch(hidden), holes.check_mask(choices.mask, to_float(batch.real))
        choices = replace(choices, mask=valid if given is None else valid & given.numpy())
    layer = resolve(method, device)
    result = denoise_batch(batch, layer, choices, **options)
    if is_depth_unsaid(axes, choices) and batch.shape[1] and likeness.is_no_volume(batch[0, 0]):
        result.reports[0] = result.reports[0]._replace(notes=(*result.reports[0].notes, NO_VOLUME))
    return batch, choices.mask, result


def is_depth_unsaid(axes: Axes, choices: Choices) -> bool:
    is_volume = axes.letters.replace("C", "") == "ZYX"
    return is_volume and choices.axes is None and choices.spacing is None


def as_given(axes: Axes, image: Any, batch: Any, is_filled: bool = False) -> Any:
    """A batch in the layout of `image`, and masked as that is, unless its holes were filled."""
    result = axes.from_batch(batch)
    if not isinstance(image, np.ma.MaskedArray):
        return result
    hidden = np.ma.getmaskarray(image).copy()
    if is_filled:  # a channel with no valid pixel was not
        hidden &= hidden.all(
            tuple(k for k, a in enumerate(axes.letters) if a in "ZYX"), keepdims=True
        )
    return np.ma.MaskedArray(result, hidden, fill_value=image.fill_value)
