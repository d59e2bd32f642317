"""A user's kernel and guide: read, checked, and laid out for a batch."""

import os
from typing import Any

import numpy as np
from torch import Tensor

from ... import files
from ..layouts import Axes

# A kernel's sum is at least this share of the sum of its magnitudes.
_LEAST_SUM = 0.2
# One that was laid out for an FFT has this many times as much in its corners as in its middle, and
# this share of all.
_CORNERED, _MOST = 4, 0.4


def as_array(name: str, value: Any) -> Any:
    """A tensor as it is, and an array or a file as an array. A file's holes become NaN."""
    if isinstance(value, str | os.PathLike):
        if not os.path.isfile(value):
            raise FileNotFoundError(f"the {name} {str(value)!r} is no file; give an image or .npy")
        picture = files.read(value, any_array=True)
        pages, valid = picture.colour, picture.stacks[0].valid()
        if valid is None and (pages == pages[:, :1]).all():  # grey, though stored in colour
            pages = pages[:, :1]
        pages = np.moveaxis(pages if valid is None else np.where(valid, pages, np.nan), 1, -1)
        value = pages.squeeze(tuple(axis for axis in (0, 3) if pages.shape[axis] == 1))
    elif isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    array = value.as_subclass(Tensor) if isinstance(value, Tensor) else np.asarray(value)
    is_real = not array.is_complex() if isinstance(array, Tensor) else array.dtype.kind in "biuf"
    if not (is_real and array.ndim and 0 not in array.shape):
        given = f"{array.dtype} of shape {tuple(array.shape)}" if array.ndim else repr(value)
        raise TypeError(f"{name} must be an array of real numbers or a file's name, not {given}")
    return array


def _check_kernels(kernel: Any) -> None:
    values = kernel.detach().cpu().double().numpy() if isinstance(kernel, Tensor) else kernel
    if not np.isfinite(values).all():
        raise ValueError("the psf holds NaN or infinity; set those entries to 0")
    sizes = values.shape[2:]
    middle = tuple(slice(n // 4, n - n // 4) for n in sizes)
    for own in values.astype(float).reshape(-1, *sizes):
        if not own.sum() > _LEAST_SUM * np.abs(own).sum():
            raise ValueError(
                f"the psf sums to {own.sum():.3g}, and its magnitudes to {np.abs(own).sum():.3g}; "
                "give the picture of one bright point on a background of 0"
            )
        turned = np.fft.fftshift(own)[middle].sum()
        if turned > max(_CORNERED * own[middle].sum(), _MOST * own.sum()):
            raise ValueError(
                "the psf has its light in its corners, as one laid out for an FFT does; its centre "
                "belongs at index size // 2 of each axis, where numpy.fft.fftshift puts it"
            )


def laid_out(axes: Axes, psf: Any, guide: Any) -> dict[str, Any]:
    """Those that are given, by name, for the batch of an image with these axes."""
    given = ("psf", psf, _kernel_for), ("guide", guide, _guide_for)
    return {name: lay_out(axes, value) for name, value, lay_out in given if value is not None}


def _kernel_for(axes: Axes, psf: Any) -> Any:
    """(B or 1, C or 1, ...), from a kernel with the image's spatial axes and perhaps its others."""
    space, channels = _only(axes, "ZYX"), _only(axes, "C")
    as_in_a_file = Axes(space.shape + channels.shape, space.letters + channels.letters)
    for own in space, _only(axes, "CZYX"), as_in_a_file, axes:
        pairs = zip(own.letters, own.shape, psf.shape, strict=False)
        if len(own.shape) == psf.ndim and all(a in "ZYX" or n in (1, full) for a, full, n in pairs):
            break
    else:
        raise ValueError(
            f"the psf has the shape {tuple(psf.shape)}, and the image the spatial shape "
            f"{space.shape}; give a psf with as many axes. Stacked pages are a volume with "
            "axes='ZYX' (--volume), and separate pictures with axes='NYX' (--axes NYX)"
        )
    if any(
        a in "ZYX" and n > full
        for a, full, n in zip(own.letters, own.shape, psf.shape, strict=True)
    ):
        raise ValueError(
            f"the psf of shape {tuple(psf.shape)} is larger than the image of {own.shape}; crop it "
            "around its centre, or check the order of its axes"
        )
    kernel = _as_batch(own, psf)
    _check_kernels(kernel)
    return kernel


def _guide_for(axes: Axes, guide: Any) -> Any:
    """(B or 1, G, ...), from a guide with the image's spatial axes and any number of channels."""
    space, plain = _only(axes, "ZYX"), _only(axes, "NTZYX")
    layouts = [axes, plain, space]
    for sizes, letters in space, plain:
        for at in len(sizes), len(sizes) - len(space.shape):
            layouts.append(Axes((*sizes[:at], 1, *sizes[at:]), f"{letters[:at]}C{letters[at:]}"))
    for own in layouts:
        pairs = zip(own.letters, own.shape, guide.shape, strict=False)
        fits = all(a == "C" or n == full or (n == 1 and a in "NT") for a, full, n in pairs)
        if len(own.shape) == guide.ndim and fits:
            return _as_batch(own, guide)
    raise ValueError(
        f"the guide has the shape {tuple(guide.shape)}, and the image the spatial shape "
        f"{space.shape}; give a guide of that shape, with or without channels"
    )


def _only(axes: Axes, letters: str) -> Axes:
    own = [k for k, letter in enumerate(axes.letters) if letter in letters]
    return Axes(tuple(axes.shape[k] for k in own), "".join(axes.letters[k] for k in own))


def _as_batch(axes: Axes, value: Any) -> Any:
    """With one row for all images, or with one for each."""
    sizes = list(zip(axes.letters, axes.shape, value.shape, strict=True))
    if any(a in "NT" and n > 1 for a, _, n in sizes):
        shape = [full if a in "NT" else n for a, full, n in sizes]
        value = value.expand(shape) if isinstance(value, Tensor) else np.broadcast_to(value, shape)
    return axes.to_batch(value)
