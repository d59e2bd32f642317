"""A step under the driver, as a layer."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from ..core import checks, holes, memory, ranges
from ..core.checks import Sigma, require_kind
from ..core.coefficient import Coefficient
from ..core.part import is_stock
from ..core.state import State, floored, is_known_positive
from ..core.stencil import Spacing
from ..kernels.registry import allows_kernels, check_backend
from ..kernels.tracing import is_compiling_for_speed, is_eager, is_exporting, is_readable
from ..noise.estimator import fit_noise
from ..steps.base import EquationStep, Step
from ..storage.registry import is_registered, register
from . import arguments, driver, operators
from .deferred import BlindState, DeferredSigma
from .driver import Schedule
from .evolution import Evolution, Runner, map_images, piece_by_piece
from .slicing import per_channel

# Below this spacing, a time step is over four times as long as it is for pixels of size 1.
_FINEST_SAFE_SPACING = 0.5


class LayerOptions(TypedDict, total=False):
    """The keywords that every preset passes on to `Denoiser`."""

    tol: float
    max_steps: int
    learnable: bool | str | Iterable[str]
    per_step: bool
    backend: str
    spacing: Sequence[float] | None
    checkpoint: bool


@register
class Denoiser(nn.Module):
    """Runs a step from the noisy image, for `steps` steps or until `max |u_new − u| ≤ tol`.

    Called as `layer(x, sigma, mask)`, it maps float (B, C, H, W) or (B, C, D, H, W) tensors,
    nominally in [0, 1], to tensors like them. `sigma` is the noise's standard deviation: a number,
    one value for each image, a map, or None for `estimate_noise`. Where it is 0 the input comes
    back. `mask` is True at valid pixels; the others have no effect, and come back as they were.

    The scheme's coefficients read and assign as attributes, such as `layer.chi`. A call can
    replace any of them, as in `layer(x, sigma, chi=values)`, and take its edges from a `guide`.

    Args:
        step: what to run.
        steps: a fixed count, or None to stop each image on its own.
        tol, max_steps: the stopping test, and a cap on the steps it may take.
        learnable: True, or the names of the coefficients to turn into parameters. Those that are
            parameters already keep their values.
        per_step: give each learnable coefficient a value for each of the `steps`.
        backend: "auto" uses kernels where there are any; "fused" does too, and warns if the scheme
            has none; "torch" never does.
        spacing: the size of a pixel or voxel along each spatial axis. The presets, whose values
            suit pixels of size 1, use only its proportions. A plain `Denoiser` takes it as the
            `h` of its equation, so its time step has to suit it.
        checkpoint: recompute each step in the backward pass, rather than keep its temporaries.
    """

    #: Whether `spacing` is divided by its smallest entry.
    relative_spacing = False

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
        self.step, self._handle = step, operators.handle_for(self)
        self.steps = None if steps is None else int(steps)
        self.tol, self.max_steps = float(tol), int(max_steps)
        self.backend, self.checkpoint = check_backend(backend), checkpoint
        self.spacing = None if spacing is None else tuple(float(h) for h in spacing)
        self._learn(learnable, self.steps if per_step else None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_handle"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_handle": operators.handle_for(self)})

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

    def value_of(self, name: str) -> Tensor:
        """A learnable coefficient with its gradient, as a penalty needs. The attribute has none.

        Args:
            name: the coefficient's name, such as "eta1".
        """
        coefficient = arguments.named(name, self, ValueError)
        if coefficient.raw is None:
            raise ValueError(
                f"{name} is fixed, so it has no gradient; build the layer with learnable=[{name!r}]"
            )
        return coefficient.in_full_precision()

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if (coefficient := self._named(name)) is None:
                raise
            return coefficient.value

    def __setattr__(self, name: str, value: Any) -> None:
        if (coefficient := self._named(name)) is not None:
            coefficient.assign(value)
        elif self._is_fixed_when_built(name):
            raise AttributeError(
                f"assigning {name} would have no effect on this {type(self).__name__}; build a new "
                f"layer with {name}="
            )
        else:
            super().__setattr__(name, value)

    def _is_fixed_when_built(self, name: str) -> bool:
        """Whether `name` is an argument of this layer or of a part, and no attribute of it."""
        if "spacing" not in vars(self) or hasattr(self, name) or not is_registered(type(self)):
            return False
        kinds: list[type] = [Denoiser, *filter(is_registered, map(type, self.modules()))]
        return any(name in inspect.signature(kind).parameters for kind in kinds)

    def settings(self) -> dict[str, Any]:
        """The attributes that a model file holds beside the step."""
        names = "steps", "tol", "max_steps", "backend", "spacing", "relative_spacing", "checkpoint"
        return {name: getattr(self, name) for name in names}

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

    def forward(
        self,
        x: Tensor,
        sigma: Sigma | None = None,
        mask: Tensor | None = None,
        *,
        spacing: Sequence[float] | None = None,
        observer: Callable[[Evolution], None] | None = None,
        advise: bool = True,
        rgb: bool | None = None,
        guide: Tensor | None = None,
        **coefficients: Sigma | None,
    ) -> Tensor:
        """The denoised `x`.

        Args:
            x: a (B, C, H, W) or (B, C, D, H, W) batch.
            sigma: the noise's standard deviation: a number, one for each image, a map, or None to
                estimate a map.
            mask: True at the valid pixels.
            spacing: the size of a pixel along each spatial axis, in place of the layer's.
            observer: a function that is handed the whole run, as an `Evolution`.
            advise: whether to warn of an overflow, and of a layout or a sigma that looks mistaken.
            rgb: whether three channels are colour. False takes them one by one. By default, a
                learned model takes them as colour if their noise is alike.
            guide: a float tensor to take the edges from, with the size of `x` and any number of
                channels. The learned models take none.
            **coefficients: values for this call alone, by name and in the units of the attribute:
                a number, one for each image, or a map that broadcasts against `x`. A value out of
                range is an error. On a GPU and in an exported graph, a tensor is clamped instead.
        """
        if advise:
            _advise(x, sigma)
        args = arguments.gather(self, x, guide, coefficients)
        if observer is None and is_compiling_for_speed() and self._suits_an_operator():
            return self._as_operator(x, sigma, mask, spacing, args, rgb)
        run = self._evolve(x, sigma, mask, spacing, args, rgb, statistics=observer is not None)
        image = _like(run.image, x)
        if advise:
            ranges.warn_if_overflowed(image, x)
        if observer is not None:
            observer(replace(run, image=image))
        return image

    def _suits_an_operator(self) -> bool:
        is_replica = "_is_replica" in vars(self)  # its handle is that of the original
        return self.backend != "torch" and not is_replica and is_stock(self, own_hooks=True)

    def _as_operator(
        self,
        x: Tensor,
        sigma: Sigma | None,
        mask: Tensor | None,
        spacing: Sequence[float] | None,
        args: dict[str, Tensor],
        rgb: bool | None,
    ) -> Tensor:
        checks.check_images(x)
        grid = checks.check_spacing(self.spacing if spacing is None else spacing, x.ndim - 2)
        given = x.to(torch.promote_types(x.dtype, torch.float32))
        level = checks.broadcast_sigma(0.0 if sigma is None else sigma, given)
        tensors = [given, level, *args.values(), *self.parameters()]
        valid = holes.check_mask(mask, given)
        wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
        result, _ = operators.denoise(
            self._handle, tensors, wanted, valid, sigma is None, list(grid), rgb, " ".join(args)
        )
        return _like(result, x)

    def evolve(
        self,
        x: Tensor,
        sigma: Sigma | None = None,
        mask: Tensor | None = None,
        *,
        spacing: Sequence[float] | None = None,
        time_surface: bool = False,
        iterates: bool = False,
        guide: Tensor | None = None,
        **coefficients: Sigma | None,
    ) -> Evolution:
        """As a call, with each image's step count and, on request, time surface and iterates.

        Args:
            x: a (B, C, H, W) or (B, C, D, H, W) batch.
            sigma: the noise's standard deviation: a number, one for each image, a map, or None to
                estimate a map.
            mask: True at the valid pixels.
            spacing: the size of a pixel along each spatial axis, in place of the layer's.
            time_surface: also give the sum of each pixel's time steps.
            iterates: also give the image after every step.
            guide: a tensor to take the edges from, as in a call.
            **coefficients: values for this run alone, as in a call.
        """
        _advise(x, sigma)
        args = arguments.gather(self, x, guide, coefficients)
        run = self._evolve(
            x, sigma, mask, spacing, args, time_surface=time_surface, iterates=iterates
        )
        return replace(run, image=_like(run.image, x))

    def _runner(self, state: State, schedule: Schedule, rgb: bool | None) -> Runner:
        """The driver on this layer's step. A subclass may run it piece by piece."""
        run = partial(driver.run, self.step, schedule)
        return partial(per_channel, run) if rgb is False and state.u.shape[1] == 3 else run

    def _evolve(
        self,
        x: Tensor,
        sigma: Sigma | None,
        mask: Tensor | None,
        spacing: Sequence[float] | None,
        args: dict[str, Tensor],
        rgb: bool | None = None,
        **wanted: bool,
    ) -> Evolution:
        checks.check_images(x)
        if self.steps is None and is_exporting():
            raise ValueError("a tolerance cannot be exported; give the layer a fixed steps=")
        with checks.full_precision(x) as given:
            valid = holes.check_mask(mask, given)
            level: Any = None if sigma is None else checks.broadcast_sigma(sigma, given)
            grid = self._grid(spacing, x.ndim - 2)
            batch = State(given, given, level, grid, self.backend, mask=valid, args=args or None)
            run = partial(self._evolve_at_once, rgb, wanted)
            if self._goes_in_groups(given) and not wanted.get("iterates"):
                budget = memory.pixels_at_once(x.device, self._is_differentiable(batch))
                return piece_by_piece(run, batch, budget)
            return run(batch)

    def _goes_in_groups(self, x: Tensor) -> bool:
        """A user's own part or hook may count on seeing the whole batch, so it does."""
        return is_eager(x) and len(x) > 1 and is_stock(self, own_hooks=True)

    def _evolve_at_once(self, rgb: bool | None, wanted: dict[str, bool], batch: State) -> Evolution:
        """`batch` is as the caller gave it: its holes hold anything, and its σ may be None."""
        x = batch.u
        mask = holes.with_unusable(batch.mask, x) if is_readable(x) else batch.mask
        u0 = holes.zeroed(x, mask)
        batch = arguments.in_range(self, batch.replaced(u=u0, u0=u0, mask=mask))
        schedule = self._schedule(batch, **wanted)
        state = _with_sigma(batch, schedule, self.step)
        return _keep_untouched(self._runner(state, schedule, rgb)(state), state, x, self.step)

    def _is_differentiable(self, batch: State) -> bool:
        return torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in (*_inputs(batch), *_weights(self))
        )

    def _schedule(self, batch: State, **wanted: bool) -> Schedule:
        differentiable, sigma = self._is_differentiable(batch), batch.sigma
        limit = self.max_steps if self.steps is None else self.steps
        skippable = sigma is not None and not differentiable and not wanted.get("iterates")
        if skippable and not is_known_positive(sigma) and is_readable(sigma) and not sigma.any():
            limit = 0
        kernels = allows_kernels(self.backend, *_inputs(batch)) and not wanted.get("time_surface")
        stopping = limit, self.tol, self.steps is None
        return Schedule(*stopping, differentiable, self.checkpoint, kernels, **wanted)

    def _grid(self, spacing: Sequence[float] | None, dimensions: int) -> Spacing:
        grid = checks.check_spacing(self.spacing if spacing is None else spacing, dimensions)
        if self.relative_spacing:
            return checks.proportions(grid)
        if min(grid) < _FINEST_SAFE_SPACING and not torch.compiler.is_compiling():
            checks.warn(
                f"spacing={grid} is taken as it is, which makes each time step "
                f"{min(grid) ** -2:.3g} times as long as for pixels of size 1; if the scheme was "
                "not tuned for that, set layer.relative_spacing = True"
            )
        return grid


def _inputs(batch: State) -> list[Tensor]:
    tensors = batch.u, batch.sigma, *(batch.args or {}).values()
    return [tensor for tensor in tensors if tensor is not None]


def _with_sigma(batch: State, schedule: Schedule, step: Step) -> State:
    """The state before the first step, whose σ is positive, or is estimated when it is read."""
    sigma, mask = batch.sigma, batch.mask
    if sigma is not None:
        if mask is not None and math.prod(sigma.shape[2:]) > 1:
            sigma = sigma.expand(torch.broadcast_shapes(sigma.shape, mask.shape))
            # A stock equation reads σ only at the pixel itself, so any value does in a hole.
            is_pointwise = isinstance(step, EquationStep) and is_stock(step)
            sigma = torch.where(mask, sigma, 1) if is_pointwise else holes.fill(sigma, mask)
        return batch.replaced(sigma=floored(sigma))
    arguments = batch.u, mask, batch.backend
    estimate = DeferredSigma(lambda: fit_noise(*arguments).law().sigma(*arguments))
    if schedule.checkpoint and schedule.differentiable:
        # A step that is recomputed must do the same work both times, and leave no trace.
        estimate.read() if torch.compiler.is_compiling() else estimate.prepare()
    return BlindState(**{**batch._fields(), "sigma": estimate})


def _weights(layer: nn.Module) -> Iterator[Tensor]:
    """The parameters, and the plain tensors that DataParallel and FSDP put in their place."""
    if torch.compiler.is_compiling():
        yield from layer.parameters()
        return
    # `modules()`, and an `isinstance` for each attribute, would show in a short call.
    modules: list[Any] = [layer]
    values: list[Any] = []
    seen = {id(layer), id(None)}
    for module in modules:
        for child in module._modules.values():
            if id(child) not in seen:
                seen.add(id(child))
                modules.append(child)
        values += *module._parameters.values(), *vars(module).values()
    kinds = {kind for kind in set(map(type, values)) if issubclass(kind, Tensor)}
    yield from [value for value in values if type(value) in kinds] if kinds else ()


def _advise(x: Tensor, sigma: Sigma | None) -> None:
    checks.check_images(x)
    checks.warn_if_channels_last(x.shape)
    checks.warn_if_levels(sigma, x)


def _keep_untouched(run: Evolution, start: State, given: Tensor, step: Step) -> Evolution:
    """The run, with the input put back in the holes and wherever σ is 0."""
    present = start.noise_present()
    if start.mask is not None:
        present = start.mask if present is None else present & start.mask
    if present is None or (is_readable(present) and holes.is_full(present)):
        return run

    # A user's step may return a tensor that it keeps.
    put_back = partial(holes.select, present, other=given, overwrite=is_stock(step))
    worked_on = holes.any_by_image(present)
    return replace(
        map_images(run, put_back),
        steps=run.steps * worked_on,
        converged=run.converged | ~worked_on,
        time_surface=None if run.time_surface is None else run.time_surface * present,
    )


def _like(image: Tensor, x: Tensor) -> Tensor:
    """`image` in the dtype of `x`, and channels-last if `x` is."""
    image = image if image.dtype == x.dtype else image.to(x.dtype)
    if x.shape[1] > 1 and x.stride(1) == 1 and image.stride(1) != 1:
        return image.movedim(1, -1).contiguous().movedim(-1, 1)
    return image
