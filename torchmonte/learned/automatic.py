"""The default method: one model for images, and another for volumes."""

from functools import cache

import torch

from ..core.state import State
from ..core.transfer import CPU
from ..kernels.tracing import is_eager
from ..layer.driver import Schedule
from ..layer.evolution import Runner
from ..storage.registry import register
from .layer import LearnedMONTE


@register
class AutoMONTE(LearnedMONTE):
    """The layer of `method="auto"`: `fast`, which hands volumes to the shipped `volume`.

    Its parameters are those of `fast` alone, so a `state_dict` of either loads into the other.
    """

    def _runner(self, state: State, schedule: Schedule, rgb: bool | None) -> Runner:
        if state.u.ndim == 5 and state.u.shape[2] > 1:
            device = state.u.device if is_eager(state.u) else CPU
            return shared_model("volume", device)._runner(state, schedule, rgb)
        return super()._runner(state, schedule, rgb)


@cache
def shared_model(name: str, device: torch.device) -> LearnedMONTE:
    """A shipped model or "auto", frozen, which moves to each device once. Do not modify it."""
    layer = LearnedMONTE.pretrained("fast" if name == "auto" else name, learnable=False)
    if name == "auto":
        layer.__class__ = AutoMONTE
    with torch.inference_mode(False):
        return layer.to(device)
