"""Layers to and from files. A file names only torchmonte's own classes, and holds no pickle."""

import inspect
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import equation, presets, steps
from .coefficient import Coefficient
from .denoiser import Denoiser
from .learned import LearnedMONTE
from .part import Part
from .storage import archive
from .storage.archive import FilePath

_CLASSES: dict[str, type] = {
    name: kind
    for name, kind in [*vars(equation).items(), *vars(steps).items(), *vars(presets).items()]
    if isinstance(kind, type) and issubclass(kind, Part)
} | {"LearnedMONTE": LearnedMONTE}
# Attributes that users may change after construction.
_SETTINGS = ("steps", "tol", "max_steps", "backend", "spacing", "checkpoint", "tile")


def _describe(value: Any) -> Any:
    """A constructor's argument as JSON. Defaults are spelled out, so later ones do not matter."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if not isinstance(value, Part):
        return list(value) if isinstance(value, range) else value
    name = type(value).__name__
    if _CLASSES.get(name) is not type(value):
        raise TypeError(f"cannot save your own class {name}; save the layer's state_dict() instead")
    args, kwargs = value.built_with
    bound = inspect.signature(type(value).__init__).bind(value, *args, **kwargs)
    bound.apply_defaults()
    arguments = {
        key: _describe(argument)
        for key, argument in bound.arguments.items()
        # What is learnable shows in the tensors, and the other options in the settings.
        if key not in ("self", "args", "kwargs", "options", "learnable", "per_step")
    }
    return {"class": name, "arguments": arguments}


def _build(description: Any) -> Any:
    if not isinstance(description, dict):
        return description
    arguments = {key: _build(value) for key, value in description["arguments"].items()}
    # Building a network draws random numbers, which would disturb the caller's sequence.
    with torch.random.fork_rng(devices=[]):
        return _CLASSES[description["class"]](**arguments)


def _structure(layer: Denoiser) -> dict[str, type]:
    return {name: type(module) for name, module in layer.named_modules()}


def _restore(record: dict[str, Any], tensors: dict[str, Tensor]) -> Denoiser:
    layer: Denoiser = _build(record["layer"])
    for name, value in record["settings"].items():
        setattr(layer, name, tuple(value) if isinstance(value, list) else value)
    for name, value in record["values"].items():
        coefficient: Any = layer.get_submodule(name)
        coefficient.assign(value)
        if (raw := tensors.get(f"{name}.raw")) is not None:
            coefficient.learn(len(raw) if raw.ndim else None)
    widened = {k: t.to(torch.promote_types(t.dtype, torch.float32)) for k, t in tensors.items()}
    layer.load_state_dict(widened, assign=True)
    for name in record["frozen"]:
        layer.get_parameter(name).requires_grad_(False)
    return layer


def save(layer: Denoiser, path: FilePath) -> None:
    """Write a layer, its configuration included, to one safetensors file, atomically.

    That works for the presets and for any combination of torchmonte's own parts.
    """
    if not isinstance(layer, Denoiser):
        raise TypeError(
            f"save takes a torchmonte layer and then a path, not {type(layer).__name__}"
        )
    record = {
        "layer": _describe(layer),
        "settings": {
            name: _describe(vars(layer)[name]) for name in _SETTINGS if name in vars(layer)
        },
        "values": {k: m.fixed for k, m in layer.named_modules() if isinstance(m, Coefficient)},
        "frozen": [name for name, p in layer.named_parameters() if not p.requires_grad],
    }
    if _structure(_build(record["layer"])) != _structure(layer):
        raise ValueError(
            "a part of this layer was replaced after it was built, which the file would lose; "
            "build a torchmonte.Denoiser from the parts, and save that"
        )
    archive.write(path, "model", record, layer.state_dict())


def load(path: FilePath) -> Denoiser:
    """The layer that `save` wrote, on the CPU."""
    with torch.inference_mode(False):  # so that it can be trained, wherever it was loaded
        record, tensors = archive.read(path, "model")
        try:
            return _restore(record, tensors)
        except (KeyError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(
                f"{path} describes a layer that this release cannot build ({error!r}); upgrade "
                "torchmonte"
            ) from error
