"""Denoising as a torchvision v2 transform."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .data.arrays import denoise_as
from .data.choices import Choices, Destripe
from .data.layouts import read_axes
from .data.methods import Method, resolve
from .noise.words import NoiseChoice

__all__ = ["Denoise"]

# PIL modes whose last band is alpha, and those whose values are not intensities.
_WITH_ALPHA = ("LA", "RGBA")
_INDEXED = ("1", "P", "PA")


class Denoise(v2.Transform):
    """Denoise the images and videos of a sample; masks, boxes and labels pass through.

    Images keep their type and dtype, and are detached: a learnable layer does not learn here.

    Args:
        layer: a layer, a method's name or a saved model's file.
        sigma: the noise's standard deviation in the images' own units; None estimates it.
        noise, strength, rgb, mask, despike, spacing, dtype: as for `denoise`. A PIL image says
            itself whether it is RGB, and cannot change its dtype.
        destripe, fill, psf, guide: as for `denoise`. One psf or guide serves all samples.
        axes, joint: as for `denoise`, for tensors. Without `axes`, they are (..., C, H, W), and a
            `Video` is (..., T, C, H, W).

    >>> import torch
    >>> Denoise("monte", sigma=25)(torch.randint(256, (3, 32, 32), dtype=torch.uint8)).dtype
    torch.uint8
    """

    #: All options but `sigma`. A transform that version 1 pickled has these defaults.
    choices = Choices()

    def __init__(
        self,
        layer: Method = "auto",
        sigma: float | None = None,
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
    ) -> None:
        super().__init__()
        self.layer = layer if isinstance(layer, torch.nn.Module) else copy.deepcopy(resolve(layer))
        self.sigma = sigma
        self.choices = Choices(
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

    @torch.no_grad()
    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            return self._picture(inpt)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._tensor(inpt), like=inpt)
        return inpt if isinstance(inpt, tv_tensors.TVTensor) else self._tensor(inpt)

    def _tensor(self, images: Tensor) -> Tensor:
        plain = images.as_subclass(Tensor)
        choices = replace(self.choices, sigma=self.sigma)
        layout = read_axes(plain, "batch", axes=choices.axes)
        if isinstance(images, tv_tensors.Video) and choices.axes is None:
            layout = layout._replace(letters=layout.letters.replace("NC", "TC"))
        result: Tensor = denoise_as(layout, plain, self.layer, choices)
        return result

    def _picture(self, picture: PIL.Image.Image) -> PIL.Image.Image:
        if picture.mode in _INDEXED:  # palette images are how datasets store their masks
            return picture
        if self.choices.dtype is not None:
            raise ValueError("a PIL image cannot change its dtype; put v2.ToImage() before Denoise")
        rgb = picture.mode.startswith("RGB") if self.choices.rgb is None else self.choices.rgb
        choices = replace(self.choices, sigma=self.sigma, rgb=rgb)
        pixels = np.atleast_3d(np.array(picture))
        colour = pixels[..., :-1] if picture.mode in _WITH_ALPHA else pixels
        colour[...] = denoise_as(read_axes(colour, channel_axis=2), colour, self.layer, choices)
        result = picture.copy()
        result.frombytes(pixels.tobytes())
        return result
