"""σ that is estimated only once a step reads it.

A scheme that has no use for σ therefore pays nothing for it, and is not stopped by an estimate of
0, without having to say so.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..core.state import State, floored


class DeferredSigma:
    """The estimate that all the states of one run share."""

    def __init__(self, estimate: Callable[[], Tensor]) -> None:
        self._estimate = estimate
        self._value: Tensor | None = None
        self.was_read = False

    def prepare(self) -> Tensor:
        if self._value is None:
            self._value = floored(self._estimate())
        return self._value

    def read(self) -> Tensor:
        if not self.was_read:
            self.was_read = True
        return self.prepare()


class BlindState(State):
    """A state whose `sigma` may be given as a `DeferredSigma`, and reads as a tensor."""

    def __init__(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    @property
    def sigma(self) -> Tensor:  # type: ignore[override]
        held = self.__dict__["sigma"]
        return held.read() if isinstance(held, DeferredSigma) else held

    def noise_present(self) -> Tensor | None:
        held = self.__dict__["sigma"]
        unread = isinstance(held, DeferredSigma) and not held.was_read
        return None if unread else super().noise_present()
