"""Differentiable PDE image denoising for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _released, equation, noise, steps
from .core.state import State
from .core.tridiagonal import solve_tridiagonal
from .data.arrays import denoise
from .layer.denoiser import Denoiser
from .layer.evolution import Evolution
from .layer.saving import load, save
from .learned import LearnedMONTE
from .noise import estimate_noise, estimate_sigma
from .presets import AOS, END, MONTE, TV, Hyperbolic, NonflatADI, PeronaMalik

if TYPE_CHECKING:
    from . import transforms
    from .batch import denoise_all
    from .fitting import fit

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
    "estimate_noise",
    "estimate_sigma",
    "fit",
    "load",
    "noise",
    "save",
    "solve_tridiagonal",
    "steps",
    "transforms",
]

_released.install()

# These bring in image codecs or progress bars, so they load on first use, as torchvision does.
_LAZY = {"denoise_all": "batch", "fit": "fitting"}


def __getattr__(name: str) -> Any:
    if name == "transforms":
        return import_module(".transforms", __name__)
    if name in _LAZY:
        return getattr(import_module(f".{_LAZY[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
