"""A batch in the units that layers expect, and its layer as a step of the loop."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from ...core import holes, stencil
from ...core.state import State
from ...layer.weights import on_device
from ..methods import keywords_of, takes_maps
from .loop import Prior

# A range is at most so many standard deviations, or one star would set the noise levels.
_WIDEST, _NARROWEST = 6.0, 1e-6


class UnitRange(NamedTuple):
    """Each channel's valid values become [0, 1]. Three that may be colour share a unit."""

    low: Tensor
    high: Tensor
    unit: Tensor

    @classmethod
    def of(cls, x: Tensor, valid: Tensor | None, rgb: bool | None = False) -> "UnitRange":
        low, high = holes.extremes(x, valid, stencil.axes(x))
        unit = high - low
        unit = unit.amax(1, keepdim=True) if x.shape[1] == 3 and rgb is not False else unit
        return cls(low, high, unit.where(unit > 0, 1))

    def shared(self, frames: int) -> "UnitRange":
        """One for all frames of each series."""
        low, high = (t.unflatten(0, (-1, frames)) for t in (self.low, self.high))
        low, high = (t.repeat_interleave(frames, 0) for t in (low.amin(1), high.amax(1)))
        return UnitRange(low, high, (high - low).where(high > low, 1))

    def applied(self, x: Tensor, valid: Tensor | None) -> Tensor:
        """The holes become 0."""
        return ((x if valid is None else x.where(valid, self.low)) - self.low) / self.unit

    def undone(self, u: Tensor) -> Tensor:
        return u * self.unit + self.low

    def within(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)


def span_of(u: Tensor) -> Tensor:
    """The range that most of each channel of scaled data fills."""
    axes, spread = stencil.axes(u), stencil.rms(u - stencil.mean(u))
    whole = u.amax(axes, keepdim=True) - u.amin(axes, keepdim=True)
    return whole.minimum(_WIDEST * spread).clamp_min(_NARROWEST)


def as_prior(layer: nn.Module, batch: State, rgb: bool | None) -> Prior:
    """It calls the layer as a user would, with no plan or check that would wait for a GPU."""
    offered: dict[str, Any] = {"spacing": batch.spacing or None, "rgb": rgb, "advise": False}
    keywords = {k: v for k, v in offered.items() if k in keywords_of(layer) and v is not None}
    layer, takes_a_map = on_device(layer, batch.u.device), takes_maps(layer)

    def prior(x: Tensor, level: Tensor) -> Tensor:
        level = level if takes_a_map else stencil.rms(level).mean(1, keepdim=True)
        result: Tensor = layer(x, level, **keywords)
        return result

    return prior
