"""Layers to and from files. A file names only registered classes, and holds no pickle."""

from typing import Any

import torch
from torch import Tensor, nn

from ..core.coefficient import Coefficient
from ..core.part import Part
from ..storage import archive, registry
from ..storage.archive import FilePath
from .denoiser import Denoiser


def _coefficients(layer: Denoiser) -> dict[str, Coefficient]:
    modules = layer.named_modules(remove_duplicate=False)
    return {path: module for path, module in modules if isinstance(module, Coefficient)}


def _record_of(layer: Denoiser) -> dict[str, Any]:
    """All of a layer but its tensors, as it is now."""
    parameters = layer.named_parameters(remove_duplicate=False)
    return {
        "class": registry.name_of(layer),
        "step": registry.to_record(layer.step),
        "settings": {name: registry.to_record(value) for name, value in layer.settings().items()},
        "coefficients": {path: c.settings() for path, c in _coefficients(layer).items()},
        "frozen": [name for name, parameter in parameters if not parameter.requires_grad],
    }


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """Version 1 held the arguments that a layer was built with, and the values it had since."""
    layer = registry.from_record(record["layer"])
    for path, value in record["values"].items():
        layer.get_submodule(path).assign(value)
    migrated = _record_of(layer)
    migrated["settings"] |= record["settings"]
    if record["settings"]["spacing"] is not None:  # the values suit it as it is
        migrated["settings"]["relative_spacing"] = False
    return migrated | {"frozen": record["frozen"]}


def _restore(record: dict[str, Any], tensors: dict[str, Tensor]) -> Denoiser:
    # A preset's constructor would build its own step, whose parts the user may have replaced.
    kind = registry.class_named(record["class"])
    layer: Denoiser = kind.__new__(kind)
    Denoiser.__init__(layer, registry.from_record(record["step"]))
    for name, value in record["settings"].items():
        vars(layer)[name] = tuple(value) if isinstance(value, list) else value
    coefficients = _coefficients(layer)
    for path, settings in record["coefficients"].items():
        coefficients[path].restore(**settings)
        if (raw := tensors.get(f"{path}.raw")) is not None:
            coefficients[path].learn(len(raw) if raw.ndim else None)
    widened = {k: t.to(torch.promote_types(t.dtype, torch.float32)) for k, t in tensors.items()}
    layer.load_state_dict(widened, assign=True)
    for name in record["frozen"]:
        layer.get_parameter(name).requires_grad_(False)
    return layer


def _rebuilds(record: dict[str, Any], layer: Denoiser) -> bool:
    def structure(of: Denoiser) -> dict[str, type]:
        return {path: type(module) for path, module in of.named_modules(remove_duplicate=False)}

    try:
        with torch.random.fork_rng(devices=[]):
            return structure(_restore(record, layer.state_dict())) == structure(layer)
    except (KeyError, RuntimeError):
        return False


def save(layer: Denoiser, path: FilePath) -> None:
    """Write a layer as it is now, its configuration included, to one safetensors file, atomically.

    That works for the presets and for any combination of torchmonte's own parts.

    Args:
        layer: a preset, a learned model or a `Denoiser`.
        path: the file to write.
    """
    if not isinstance(layer, Denoiser):
        raise TypeError(
            f"save takes a torchmonte layer and then a path, not {type(layer).__name__}"
        )
    record = _record_of(layer)
    if not _rebuilds(record, layer):
        raise ValueError(
            "this layer holds a module or a parameter that its parts do not build, which the file "
            "would lose; save its state_dict() instead"
        )
    archive.write(path, "model", record, layer.state_dict())


def load(path: FilePath) -> Denoiser:
    """The layer that `save` wrote, on the CPU."""
    # It can be trained wherever it was loaded, and building it leaves the random sequence alone.
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        record, tensors, version = archive.read(path, "model")
        try:
            return _restore(_from_version_1(record) if version == 1 else record, tensors)
        except (KeyError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(
                f"{path} describes a layer that this release cannot build ({error!r}); upgrade "
                "torchmonte"
            ) from error


def outline(layer: nn.Module) -> str:
    """The layer's classes, options and fixed values: all that fitting leaves as it is."""
    words = []
    for module in layer.modules():
        if isinstance(module, Coefficient):
            words.append(module.extra_repr() if module.raw is None else module.name)
            continue
        options = module.configuration() if isinstance(module, Part) else {}
        if isinstance(module, Denoiser):
            options = {name: getattr(module, name) for name in ("steps", "tol", "spacing")}
        words.append(type(module).__name__)
        words += [f"{k}={v}" for k, v in options.items() if v and not isinstance(v, nn.Module)]
    return " ".join(words)
