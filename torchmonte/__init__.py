"""Differentiable PDE image denoising for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import equation, steps
from .arrays import denoise
from .denoiser import Denoiser
from .evolution import Evolution
from .learned import LearnedMONTE
from .noise import estimate_sigma
from .presets import AOS, END, MONTE, TV, Hyperbolic, NonflatADI, PeronaMalik
from .state import State
from .tridiagonal import solve_tridiagonal

if TYPE_CHECKING:
    from . import transforms
    from .batch import denoise_all
    from .fitting import fit
    from .saving import load, save

__version__ = "0.1.0"

__all__ = [
    "AOS",
    "END",
    "MONTE",
    "TV",
    "Denoiser",
    "Evolution",
    "Hyperbolic",
    "LearnedMONTE",
    "NonflatADI",
    "PeronaMalik",
    "State",
    "denoise",
    "denoise_all",
    "equation",
    "estimate_sigma",
    "fit",
    "load",
    "save",
    "solve_tridiagonal",
    "steps",
    "transforms",
]

# These bring in torchvision, image codecs or safetensors, so they load on first use.
_LAZY = {"denoise_all": "batch", "fit": "fitting", "load": "saving", "save": "saving"}


def __getattr__(name: str) -> Any:
    if name == "transforms":
        return import_module(".transforms", __name__)
    if name in _LAZY:
        return getattr(import_module(f".{_LAZY[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
