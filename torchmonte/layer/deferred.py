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

    _sigma: Tensor | DeferredSigma

    def __init__(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, "_sigma" if name == "sigma" else name, value)

    @property
    def sigma(self) -> Tensor:  # type: ignore[override]
        return self._sigma.read() if isinstance(self._sigma, DeferredSigma) else self._sigma

    def _held(self, name: str) -> Any:
        return self._sigma if name == "sigma" else getattr(self, name)

    def noise_present(self) -> Tensor | None:
        unread = isinstance(self._sigma, DeferredSigma) and not self._sigma.was_read
        return None if unread else super().noise_present()
