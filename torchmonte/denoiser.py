"""A step under the driver, as a layer."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, TypedDict

import torch
from torch import Tensor

from . import evolution
from .coefficient import Coefficient
from .evolution import Evolution, Plan
from .kernels import backend as backends
from .noise import estimate_sigma
from .part import Part, require_kind
from .state import (
    SIGMA_FLOOR,
    Sigma,
    State,
    broadcast_sigma,
    check_images,
    check_spacing,
    full_precision,
    warn_if_levels,
)
from .steps.base import Step


class Options(TypedDict, total=False):
    """The keywords that every preset passes on to `Denoiser`."""

    tol: float
    max_steps: int
    learnable: bool | str | Iterable[str]
    per_step: bool
    backend: str
    spacing: Sequence[float] | None
    checkpoint: bool


class Denoiser(Part):
    """Runs a step from the noisy image, for `steps` steps or until `max |u_new − u| ≤ tol`.

    Called as `layer(x, sigma)`, it maps float (B, C, H, W) or (B, C, D, H, W) tensors, nominally
    in [0, 1], to tensors like them. `sigma` is the noise's standard deviation: a number, one value
    for each image, a map, or None to estimate it. Where it is 0 the input comes back.

    The scheme's coefficients read and assign as attributes, such as `layer.chi`.

    Args:
        step: what to run.
        steps: a fixed count, or None to stop each image on its own.
        tol, max_steps: the stopping test, and a cap on the steps it may take.
        learnable: True, or the names of the coefficients to turn into parameters.
        per_step: give each learnable coefficient a value for each of the `steps`.
        backend: "auto" uses kernels where there are any; "fused" does too, and warns if the scheme
            has none; "torch" never does.
        spacing: the size of a pixel or voxel along each spatial axis.
        checkpoint: recompute each step in the backward pass, rather than keep its temporaries.
    """

    def __init__(
        self,
        step: Step,
        steps: int | None = None,
        *,
        tol: float = 0.01,
        max_steps: int = 100,
        learnable: bool | str | Iterable[str] = False,
        per_step: bool = False,
        backend: str = "auto",
        spacing: Sequence[float] | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        require_kind("step", step, Step)
        for name, count in (("steps", 0 if steps is None else steps), ("max_steps", max_steps)):
            if not isinstance(count, Integral) or int(count) < 0:
                raise ValueError(f"{name} must be a whole number, 0 or more, not {count!r}")
        if not tol >= 0:
            raise ValueError(f"tol must be 0 or more, not {tol}")
        if per_step and steps is None:
            raise ValueError("per_step needs a fixed number of steps; pass steps=")
        self.step = step
        self.steps = None if steps is None else int(steps)
        self.tol, self.max_steps = float(tol), int(max_steps)
        self.backend, self.checkpoint = backends.check(backend), checkpoint
        self.spacing = None if spacing is None else tuple(float(h) for h in spacing)
        self._learn(learnable, self.steps if per_step else None)

    def _coefficients(self) -> list[Coefficient]:
        return [module for module in self.modules() if isinstance(module, Coefficient)]

    def _learn(self, learnable: bool | str | Iterable[str], steps: int | None) -> None:
        known = [coefficient.name for coefficient in self._coefficients()]
        if isinstance(learnable, bool):
            names = known if learnable else []
        else:
            names = [learnable] if isinstance(learnable, str) else list(learnable)
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"cannot learn {unknown}: this scheme's coefficients are {known}")
        for coefficient in self._coefficients():
            if coefficient.name in names:
                coefficient.learn(steps)

    def _named(self, name: str) -> Coefficient | None:
        if name.startswith("_") or "_modules" not in self.__dict__:
            return None
        found = [coefficient for coefficient in self._coefficients() if coefficient.name == name]
        if len(found) > 1:
            raise AttributeError(f"several parts have a {name}; reach each through layer.step")
        return found[0] if found else None

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if (coefficient := self._named(name)) is None:
                raise
            return coefficient.value

    def __setattr__(self, name: str, value: Any) -> None:
        if (coefficient := self._named(name)) is None:
            super().__setattr__(name, value)
        else:
            coefficient.assign(value)

    def __repr__(self) -> str:
        if type(self) is Denoiser:
            return super().__repr__()
        return f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        coefficients = self._coefficients()
        fields = [coefficient.extra_repr() for coefficient in coefficients]
        fields.append(f"tol={self.tol:g}" if self.steps is None else f"steps={self.steps}")
        if learnable := [c.name for c in coefficients if c.raw is not None]:
            fields.append(f"learnable={learnable}")
        return ", ".join(fields)

    def forward(self, x: Tensor, sigma: Sigma | None = None) -> Tensor:
        warn_if_levels(sigma, x)
        return self._evolve(x, sigma, self.spacing, statistics=False).image

    def evolve(
        self,
        x: Tensor,
        sigma: Sigma | None = None,
        *,
        spacing: Sequence[float] | None = None,
        time_surface: bool = False,
        iterates: bool = False,
    ) -> Evolution:
        """As a call, with each image's step count and, on request, time surface and iterates."""
        warn_if_levels(sigma, x)
        spacing = self.spacing if spacing is None else spacing
        return self._evolve(x, sigma, spacing, time_surface=time_surface, iterates=iterates)

    def _run(self, state: State, noisy: Tensor, plan: Plan) -> Evolution:
        return evolution.run(self.step, state, noisy, plan)

    def _evolve(
        self, x: Tensor, sigma: Sigma | None, spacing: Sequence[float] | None, **wanted: bool
    ) -> Evolution:
        check_images(x)
        if self.steps is None and torch.compiler.is_exporting():
            raise ValueError("a tolerance cannot be exported; give the layer a fixed steps=")
        with full_precision(x) as u0:
            if sigma is None:
                sigma = estimate_sigma(u0, backend=self.backend) if self.step.needs_sigma else 1.0
            level, grid = broadcast_sigma(sigma, u0), check_spacing(spacing, x.ndim - 2)
            state = State(u0, u0, level.clamp_min(SIGMA_FLOOR), grid, self.backend)
            differentiable = torch.is_grad_enabled() and any(
                tensor.requires_grad for tensor in (u0, level, *self.parameters())
            )
            limit = self.max_steps if self.steps is None else self.steps
            plan = Plan(
                limit, self.tol, self.steps is None, differentiable, self.checkpoint, **wanted
            )
            run = self._run(state, level != 0, plan)
        return replace(run, image=_like(run.image, x))


def _like(image: Tensor, x: Tensor) -> Tensor:
    """`image` in the dtype of `x`, and channels-last if `x` is."""
    image = image.to(x.dtype)
    if x.shape[1] > 1 and x.stride(1) == 1 and image.stride(1) != 1:
        return image.movedim(1, -1).contiguous().movedim(-1, 1)
    return image
