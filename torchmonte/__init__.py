"""Differentiable PDE image denoising for PyTorch."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from . import _released
from .kernels import forking

if TYPE_CHECKING:
    from . import equation, noise, steps, transforms
    from .batch import denoise_all
    from .core.checks import ResultWarning
    from .core.state import State
    from .core.tridiagonal import solve_tridiagonal
    from .data.arrays import denoise
    from .data.methods import load
    from .deployment.onnx import export_onnx
    from .diagnosis.arrays import diagnose
    from .fitting import fit
    from .layer.denoiser import Denoiser
    from .layer.evolution import Evolution
    from .layer.saving import save
    from .learned import LearnedMONTE
    from .noise import estimate_noise, estimate_sigma
    from .presets import AOS, END, MONTE, TV, Hyperbolic, NonflatADI, PeronaMalik

__version__ = "0.2.0"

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
    "ResultWarning",
    "State",
    "denoise",
    "denoise_all",
    "diagnose",
    "equation",
    "estimate_noise",
    "estimate_sigma",
    "export_onnx",
    "fit",
    "load",
    "noise",
    "save",
    "solve_tridiagonal",
    "steps",
    "transforms",
]

# Each name is imported on first use, so that the command's help does not wait for torch.
_NAMES = {
    ".batch": ["denoise_all"],
    ".core.checks": ["ResultWarning"],
    ".core.state": ["State"],
    ".core.tridiagonal": ["solve_tridiagonal"],
    ".data.arrays": ["denoise"],
    ".data.methods": ["load"],
    ".deployment.onnx": ["export_onnx"],
    ".diagnosis.arrays": ["diagnose"],
    ".fitting": ["fit"],
    ".layer.denoiser": ["Denoiser"],
    ".layer.evolution": ["Evolution"],
    ".layer.saving": ["save"],
    ".learned": ["LearnedMONTE"],
    ".noise": ["estimate_noise", "estimate_sigma"],
    ".presets": ["AOS", "END", "MONTE", "TV", "Hyperbolic", "NonflatADI", "PeronaMalik"],
}

_released.install()
forking.install()


def __getattr__(name: str) -> Any:
    for module, names in _NAMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(module, __name__), name))
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
