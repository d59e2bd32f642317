"""Denoising as a torchvision v2 transform."""

import copy
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .data.arrays import denoise
from .data.layouts import read_axes
from .data.methods import Method, resolve
from .data.problem import denoise_batch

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

    >>> import torch
    >>> Denoise("monte", sigma=25)(torch.randint(256, (3, 32, 32), dtype=torch.uint8)).dtype
    torch.uint8
    """

    def __init__(self, layer: Method = "fast", sigma: float | None = None) -> None:
        super().__init__()
        self.layer = layer if isinstance(layer, torch.nn.Module) else copy.deepcopy(resolve(layer))
        self.sigma = sigma

    @torch.no_grad()
    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            return self._picture(inpt)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._tensor(inpt), like=inpt)
        return inpt if isinstance(inpt, tv_tensors.TVTensor) else self._tensor(inpt)

    def _tensor(self, images: Tensor) -> Tensor:
        plain = images.as_subclass(Tensor)
        axes = read_axes(plain, "batch")
        return axes.from_batch(denoise_batch(axes.to_batch(plain), self.sigma, self.layer).image)

    def _picture(self, picture: PIL.Image.Image) -> PIL.Image.Image:
        if picture.mode in _INDEXED:  # palette images are how datasets store their masks
            return picture
        pixels = np.atleast_3d(np.array(picture))
        colour = pixels[..., :-1] if picture.mode in _WITH_ALPHA else pixels
        colour[...] = denoise(colour, self.sigma, self.layer, channel_axis=2)
        result = picture.copy()
        result.frombytes(pixels.tobytes())
        return result
