"""What one step hands to the next."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..kernels.tracing import is_readable
from .checks import Sigma, broadcast_sigma, check_images, check_spacing
from .stencil import Spacing
from .stored import Stored

#: A σ this small counts as no noise. It keeps 1/σ² and its derivatives finite in float32.
SIGMA_FLOOR = 1e-9
#: The guide's name in `State.args`.
GUIDE = "guide"


def is_known_positive(sigma: Tensor) -> bool:
    """Whether Python can see that σ is above its floor everywhere."""
    if not (is_readable(sigma) and sigma.numel()):
        return False
    return (sigma if sigma.numel() == 1 else sigma.amin()).item() > SIGMA_FLOOR


def floored(sigma: Tensor) -> Tensor:
    if is_known_positive(sigma):
        return sigma  # a map can be as large as the image
    return sigma.clamp_min(SIGMA_FLOOR)


@dataclass(frozen=True)
class State:
    """The iterate `u` after `n` steps from the noisy image `u0`.

    Attributes:
        u: the iterate, which is 0 in the holes.
        u0: the noisy image.
        sigma: the noise level. It is positive, and broadcasts against `u`.
        spacing: the size of a pixel along each spatial axis.
        backend: whether kernels may be used.
        n: the steps taken so far.
        dt: the last time step.
        R: the last constraint.
        carry: whatever else the step keeps for itself.
        mask: True at valid pixels, or None if all are. It broadcasts against `u`.
        args: further tensors by name, or None. They reach every part untouched, and those with
            the axes of `u` are cut up with it. One that has a coefficient's name stands in for it,
            and "guide" is the tensor to take the edges from.

    >>> import torch, torchmonte as tm
    >>> step = tm.steps.NonflatExplicit(tm.equation.Equation(tm.equation.Heat()))
    >>> step(tm.State.start(torch.rand(1, 1, 8, 8), sigma=0.1)).n
    1
    """

    u: Tensor
    u0: Tensor
    sigma: Tensor
    spacing: Spacing
    backend: str = "auto"
    n: int = 0
    dt: Tensor | float = 0.0
    R: Tensor | float = 0.0
    carry: Any = None
    mask: Tensor | None = None
    args: Mapping[str, Tensor] | None = None

    @staticmethod
    def start(x: Tensor, sigma: Sigma = 1.0, spacing: Sequence[float] | None = None) -> "State":
        """The state before the first step.

        Args:
            x: a (B, C, H, W) or (B, C, D, H, W) batch.
            sigma: a number, one for each image, or a map.
            spacing: the size of a pixel along each spatial axis.
        """
        check_images(x)
        sigma = floored(broadcast_sigma(sigma, x))
        return State(x, x, sigma, check_spacing(spacing, x.ndim - 2))

    def advanced(self, u: Tensor, count: int = 1, **changes: Any) -> "State":
        """The state `count` steps on.

        Args:
            u: the new iterate.
            count: how many steps led to it.
            **changes: other fields to replace.
        """
        return self.replaced(u=u, n=self.n + count, **changes)

    def given(self, name: str) -> Tensor | None:
        """The tensor of this name in `args`, if there is one."""
        return None if self.args is None else self.args.get(name)

    def edges(self) -> tuple[Tensor, Tensor | None]:
        """The tensor to take the edges from, which is the guide or else `u`, and its mask."""
        guide = self.given(GUIDE)
        if guide is None:
            return self.u, self.mask
        return guide, None if self.mask is None else self.mask.any(1, keepdim=True)

    def replaced(self, **changes: Any) -> "State":
        return type(self)(**{**self._fields(), **changes})

    def _fields(self) -> dict[str, Any]:
        """`vars(self)`, which torch 2.9 cannot trace."""
        return {name: self._held(name) for name in type(self).__dataclass_fields__}

    def _held(self, name: str) -> Any:
        return getattr(self, name)

    def mapped(self, change: Callable[[Tensor], Tensor], **changes: Any) -> "State":
        """The state with `change` applied to each field that broadcasts against the image.

        Args:
            change: a function of one tensor.
            **changes: other fields to replace.
        """

        def changed(value: Any) -> Any:
            is_image_like = isinstance(value, (Tensor, Stored)) and value.ndim == self.u.ndim
            return change(value) if is_image_like else value

        fields = {**self._fields(), "sigma": self.sigma}
        for name, value in fields.items():
            fields[name] = fields["u"] if name == "u0" and self.u0 is self.u else changed(value)
        if self.args is not None:
            fields["args"] = {name: changed(value) for name, value in self.args.items()}
        return State(**{**fields, **changes})

    def noise_present(self) -> Tensor | None:
        """Where σ is above 0; None if that is everywhere, or if nobody has asked what σ is."""
        if is_known_positive(self.sigma):
            return None
        return ~(self.sigma <= SIGMA_FLOOR)  # so that a NaN shows in the result
