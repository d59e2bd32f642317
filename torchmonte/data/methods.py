"""From a method's name, or a saved file, to a layer."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

from torch import nn

from .. import presets
from ..layer import saving
from ..layer.denoiser import Denoiser
from ..learned import PRETRAINED, LearnedMONTE
from ..learned.automatic import automatic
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


def load(path: FilePath) -> Denoiser:
    """The layer that `save` wrote, on the CPU.

    Args:
        path: the file. It holds no pickle, so opening it runs no foreign code.
    """
    return saving.load(path)  # importing this module has registered every stock class


@cache
def _named(name: str) -> Denoiser:
    if name == "auto":
        return automatic()
    return LearnedMONTE.pretrained(name, learnable=False) if name in PRETRAINED else PRESETS[name]()


def resolve(method: Method) -> nn.Module:
    """The layer for a method. Named ones are shared between callers: do not modify them."""
    if isinstance(method, nn.Module):
        return method
    if isinstance(method, str) and method.lower() in NAMES:
        return _named(method.lower())
    if isinstance(method, str | os.PathLike) and Path(method).is_file():
        return load(method)
    raise ValueError(
        f"unknown method {method!r}; give one of {', '.join(NAMES)}, a model's file or a layer"
    )
