"""A number of a scheme, fixed or learnable, that cannot leave its valid range."""

import math
from collections.abc import Callable
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..kernels.schemes import NoKernel, Number, Scaled
from ..kernels.tracing import is_readable
from . import stencil
from .state import State

# A learnable value starts this far inside a bound, clear of the kink that reflection has there.
_MARGIN = 8e-6


class Range(NamedTuple):
    """The values in `[low, high]`, learned linearly below `unit` and logarithmically above it.

    A narrow range has a low `pace`, so that one learning rate suits all coefficients. Saved
    parameters mean what they do through these numbers: changing one needs a new format version.
    """

    low: float
    high: float
    unit: float
    pace: float = 1.0

    def to_raw(self, value: float) -> float:
        return math.asinh(value / self.unit) / self.pace

    def to_value(self, raw: Tensor) -> Tensor:
        low, high, unit, pace = self
        folded = reflect(raw, self.to_raw(low), self.to_raw(high))
        value = unit * torch.sinh(folded if pace == 1 else pace * folded)
        if _is_known_within(value, low, high):
            return value
        return value + (value.clamp(low, high) - value).detach()  # rounding may overstep


@lru_cache(64)
def _known_value(valid: Range, dtype: torch.dtype, *raw: float) -> Tensor:
    """Working out a fitted layer's values would take as long as its steps."""
    with torch.inference_mode(False):
        return valid.to_value(torch.tensor(raw, dtype=dtype, device="cpu"))


NON_NEGATIVE = Range(0.0, 1e6, 0.1)
POSITIVE = Range(1e-6, 1e6, 0.01)
EXPONENT = Range(0.0, 1e4, 0.5)
FRACTION = Range(0.0, 1.0, 0.5, 0.125)
POSITIVE_FRACTION = Range(1e-3, 1.0, 0.5, 0.125)
BELOW_ONE = Range(0.0, 0.9999, 0.5, 0.125)


def _is_known_within(values: Tensor, low: float, high: float) -> bool:
    """Then nothing has to hold them in, which would cost both passes a dozen operations."""
    return is_readable(values) and all(low < value < high for value in values.flatten().tolist())


def reflect(x: Tensor, low: float, high: Tensor | float) -> Tensor:
    """Fold `x` into `[low, high]`. Unlike a clamp or a sigmoid, it never kills the gradient."""
    period, above = 2 * (high - low), x - low if low else x  # each operation is a launch on a GPU
    if isinstance(high, float) and _is_known_within(x, low, high):
        distance = above
    else:
        offset = above - period * (above / period).round().detach()
        distance = offset * (1 - 2 * (offset < 0))  # unlike `abs`, this has a slope at 0
    return low + distance if low else distance


class Coefficient(nn.Module):
    """Called with a `State`, it gives the value for the coming step.

    The value is a plain number until `learn` is called, and `unit · sinh(pace · reflect(raw))`
    from then on. A tensor of its name in `state.args` takes the place of either. A `sigma_power` of
    1 or −1 makes it a multiple of σ or of 1/σ.
    """

    raw: nn.Parameter | None
    fixed: float

    def __init__(self, name: str, value: float, valid: Range, sigma_power: int = 0) -> None:
        super().__init__()
        self.name, self.valid, self.sigma_power = name, valid, sigma_power
        #: A further limit on a learnable value, which may depend on other coefficients.
        self.confine: Callable[[Tensor], Tensor] | None = None
        self.register_parameter("raw", None)
        self.assign(value)

    @property
    def reads_sigma(self) -> bool:
        return self.sigma_power != 0

    def assign(self, value: float) -> None:
        if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
            value = value.item()
        if not isinstance(value, Real):
            raise TypeError(
                f"{self.name} must be a number, not {type(value).__name__}; to fit it, pass "
                f"learnable=[{self.name!r}], and give a map to the call, as in "
                f"layer(x, sigma, {self.name}=values)"
            )
        self.check(float(value))
        self.fixed = float(value)
        if self.raw is not None:
            low, high, raw = map(self.valid.to_raw, (*self.valid[:2], self.fixed))
            nn.init.constant_(self.raw, min(max(raw, low + _MARGIN), high - _MARGIN))

    def check(self, value: float, slack: float = 0.0, remedy: str = "") -> None:
        low, high = self.valid[:2]
        if not low - slack <= value <= high + slack:
            raise ValueError(f"{self.name} must lie in [{low:g}, {high:g}], not {value:g}{remedy}")

    def learn(self, steps: int | None = None) -> None:
        """Become learnable, with one value or one for each of `steps` steps. Learned ones stay."""
        if self.raw is None:
            self.raw = nn.Parameter(torch.empty(() if steps is None else (steps,)))
            self.assign(self.fixed)
        elif steps is not None and (self.raw.ndim == 0 or len(self.raw) < steps):
            known = self.raw.detach().reshape(-1)
            self.raw = nn.Parameter(torch.cat([known, known[-1].expand(steps - len(known))]))
        self.raw.requires_grad_()

    def settings(self) -> dict[str, Any]:
        """All that a model file needs besides `raw`. `restore` takes these as keywords."""
        return {
            "name": self.name,
            "value": self.fixed,
            "valid": list(self.valid),
            "sigma_power": self.sigma_power,
        }

    def restore(self, name: str, value: float, valid: list[float], sigma_power: int) -> None:
        self.name, self.valid, self.sigma_power = name, Range(*valid), sigma_power
        self.assign(value)

    def values(self, like: Tensor) -> Tensor:
        """The value, or every step's, in the dtype and on the device of `like`."""
        if self.raw is None:
            return like.new_full((), self.fixed)
        raw = self.raw.to(like.device, like.dtype)
        if is_readable(raw) and not (raw.requires_grad and torch.is_grad_enabled()):
            value = (
                _known_value(self.valid, raw.dtype, *raw.reshape(-1).tolist()).view_as(raw).clone()
            )
        else:
            value = self.valid.to_value(raw)
        return value if self.confine is None else self.confine(value)

    @property
    def value(self) -> Tensor | float:
        """The value in the papers' units, for reading: a detached tensor if it is learnable."""
        return self.fixed if self.raw is None else self.in_full_precision().detach()

    def in_full_precision(self) -> Tensor:
        """A learnable coefficient's values, with their gradient."""
        assert self.raw is not None
        return self.values(self.raw.to(torch.promote_types(self.raw.dtype, torch.float32)))

    def over(self, state: State, count: int) -> Tensor:
        """The values for the next `count` steps."""
        values = self.values(state.u)
        if values.ndim == 0:
            return values.expand(count)
        if state.n + count > len(values):
            raise ValueError(f"{self.name} has values for {len(values)} steps only; take no more")
        return values[state.n : state.n + count]

    def forward(self, state: State) -> Tensor | float:
        value: Tensor | float | None = state.given(self.name)
        if value is None:
            value = self.fixed if self.raw is None else self.over(state, 1)[0]
        return value * state.sigma**self.sigma_power if self.sigma_power else value

    def extra_repr(self) -> str:
        return f"{self.name}={self._text()}{('', '·σ', '/σ')[self.sigma_power]}"

    def _text(self) -> str:
        if self.raw is None:
            return f"{self.fixed:g}"
        if self.raw.is_meta:
            return "..."
        values = torch.as_tensor(self.value, device="cpu").double().round(decimals=5)
        text = ", ".join(f"{value:.4g}" for value in values.flatten().tolist())
        return f"[{text}]" if values.ndim else text


def scaled(coefficient: Coefficient, state: State, steps: int) -> Scaled:
    """A coefficient as a kernel takes it, for the coming steps."""
    factor: Number
    if (given := state.given(coefficient.name)) is None:
        factor = coefficient.fixed if coefficient.raw is None else coefficient.over(state, steps)
    elif given.numel() == 1:
        factor = given.reshape(1).expand(steps)
    else:
        return Scaled(1.0, stencil.as_rows(coefficient(state), state.u))
    if not coefficient.sigma_power:
        return Scaled(factor)
    return Scaled(factor, stencil.as_rows(state.sigma**coefficient.sigma_power, state.u))


def number_or_map(coefficient: Coefficient, state: State, steps: int) -> Scaled:
    """As `scaled`, for a kernel in which the coefficient cannot follow σ."""
    if coefficient.sigma_power:
        raise NoKernel(f"{coefficient.name} follows sigma")
    return scaled(coefficient, state, steps)


def number(coefficient: Coefficient, state: State, steps: int) -> Number:
    """As `number_or_map`, for a kernel that takes one value for the whole batch."""
    factor, values = number_or_map(coefficient, state, steps)
    if values is not None:
        raise NoKernel(f"{coefficient.name} is not one number")
    return factor
