"""From a method's name, or a saved file, to a layer."""

import inspect
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
from torch import nn

from .. import presets
from ..core.transfer import CPU
from ..layer import saving
from ..layer.denoiser import Denoiser
from ..learned import PRETRAINED, LearnedMONTE
from ..learned.automatic import shared_model
from ..storage.archive import FilePath

Method = str | os.PathLike[str] | nn.Module

PRESETS: dict[str, Callable[..., Denoiser]] = {
    "monte": presets.MONTE,
    "end": presets.END,
    "aos": presets.AOS,
    "nonflat-adi": presets.NonflatADI,
    "perona-malik": presets.PeronaMalik,
    "tv": presets.TV,
    "hyperbolic": presets.Hyperbolic,
}
NAMES = ("auto", *PRETRAINED, *PRESETS)
_KEYWORDS = {"mask", "spacing", "observer", "advise", "rgb", "guide"}


def load(path: FilePath) -> Denoiser:
    """The layer that `save` wrote, on the CPU.

    Args:
        path: the file. It holds no pickle, so opening it runs no foreign code.
    """
    return saving.load(path)  # importing this module has registered every stock class


@cache
def _preset(name: str) -> Denoiser:
    return PRESETS[name]()  # its coefficients are plain numbers, so it suits any device


def resolve(method: Method, device: torch.device = CPU) -> nn.Module:
    """The layer for a method. Named ones are shared between callers: do not modify them."""
    if isinstance(method, nn.Module):
        return method
    if isinstance(method, str) and (name := method.lower()) in NAMES:
        return _preset(name) if name in PRESETS else shared_model(name, device)
    if isinstance(method, str | os.PathLike) and Path(method).is_file():
        return load(method)
    raise ValueError(
        f"unknown method {method!r}; give one of {', '.join(NAMES)}, a model's file or a layer"
    )


def is_learned(layer: nn.Module) -> bool:
    return any(isinstance(module, LearnedMONTE) for module in layer.modules())


def takes_maps(layer: nn.Module) -> bool:
    """Whether a module can be trusted with a σ map. Others get one number for each image."""
    return any(isinstance(module, Denoiser) for module in layer.modules())


def has_stock_forward(layer: nn.Module) -> bool:
    return getattr(layer.forward, "__func__", None) is Denoiser.forward


def keywords_of(layer: nn.Module) -> set[str]:
    """Which of `Denoiser.forward`'s keywords a layer takes. Other modules take none."""
    if not isinstance(layer, Denoiser):
        return set()
    if has_stock_forward(layer):
        return _KEYWORDS
    parameters = inspect.signature(layer.forward).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return _KEYWORDS if takes_any else _KEYWORDS & set(parameters)
