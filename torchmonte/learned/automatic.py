"""The default method: one model for images, and another for volumes."""

from functools import cache

from ..core.state import State
from ..layer.driver import Schedule
from ..layer.evolution import Runner
from ..storage.registry import register
from .layer import LearnedMONTE


@cache
def _for_volumes() -> LearnedMONTE:
    return LearnedMONTE.pretrained("volume", learnable=False)


@register
class AutoMONTE(LearnedMONTE):
    """The layer of `method="auto"`: `fast`, which hands volumes to the shipped `volume`.

    Its parameters are those of `fast` alone, so a `state_dict` of either loads into the other.
    """

    def _runner(self, state: State, schedule: Schedule) -> Runner:
        if state.u.ndim == 5 and state.u.shape[2] > 1:
            return _for_volumes()._runner(state, schedule)
        return super()._runner(state, schedule)


def automatic() -> AutoMONTE:
    layer = LearnedMONTE.pretrained("fast", learnable=False)
    layer.__class__ = AutoMONTE
    assert isinstance(layer, AutoMONTE)
    return layer
