"""Letting a shipped model take the `state_dict` of a release in which it had another size.

All generations of a model have the same parameters but for their shapes. Those are resized in
place, so an optimiser that was built before loading still holds them.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

#: The architectures that `best` has had.
BEST: tuple[dict[str, Any], ...] = (
    {"widths": (48, 64, 48), "depths": (2, 2, 2), "dilations": (1, 2, 4, 1, 2, 1)},
    {"widths": (64, 96, 96), "depths": (2, 2, 2), "dilations": (1, 2, 4, 8, 2, 1)},
)


def _fits(module: nn.Module, stored: Mapping[str, Any], prefix: str) -> bool:
    return all(
        getattr(stored.get(prefix + name), "shape", None) == parameter.shape
        for name, parameter in module.named_parameters()
    )


@torch.inference_mode(False)
def _resize(step: nn.Module, template: nn.Module) -> None:
    for name, parameter in template.named_parameters():
        own = step.get_parameter(name)
        own.grad = None
        # Autograd expects the old shape while an earlier graph lives, unless the dtype changes.
        for dtype in (torch.complex64, own.dtype):
            own.data = own.new_zeros(parameter.shape, dtype=dtype)
    for name, module in template.named_modules():
        for size in ("in_channels", "out_channels", "in_features", "dilations"):
            if hasattr(module, size):
                setattr(step.get_submodule(name), size, getattr(module, size))


def follow(step: Any, stored: Mapping[str, Any], prefix: str) -> None:
    """If `step` is one generation of `best` and `stored` another, turn `step` into that one."""
    if _fits(step, stored, prefix) or step.configuration() not in BEST:
        return
    for architecture in BEST:
        with torch.device("meta"):
            template = type(step)(**architecture)
        if _fits(template, stored, prefix):
            _resize(step, template)
