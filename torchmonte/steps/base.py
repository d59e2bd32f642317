"""What the driver expects of a step."""

from typing import NamedTuple

from torch import Tensor, nn

from ..equation import Equation
from ..part import Part, require_kind
from ..state import State


class Request(NamedTuple):
    """What the driver allows a fused kernel to do."""

    kernels: str  #: "cpu" or "triton"
    steps: int  #: the most steps to take at once
    active: Tensor | None  #: (B,), the images still to be advanced; None for all
    differentiable: bool


class Progress(NamedTuple):
    state: State
    change: Tensor | None = None  #: (B,), `max |u_new − u|` in the last step, if it is known
    masked: bool = False  #: whether images that are not active were left as they were


def _may_read_sigma(module: nn.Module) -> bool:
    # Users' own parts do not declare it, so they are assumed to.
    foreign = type(module).__module__.partition(".")[0] not in ("torchmonte", "torch")
    return foreign or getattr(module, "follows_sigma", False)


class Step(Part):
    """Maps a `State` to the next. `forward` is the definition; `fused` is an optional shortcut."""

    #: Whether `forward` itself calls kernels, as `state.backend` allows.
    calls_kernels = False

    @property
    def needs_sigma(self) -> bool:
        """Whether anything in this step may read `state.sigma`."""
        return any(_may_read_sigma(module) for module in self.modules())

    def forward(self, state: State) -> State:
        raise NotImplementedError

    def fused(self, state: State, request: Request) -> Progress | None:
        """Take one or more steps in a kernel, or return None if there is none for this case.

        After the first step `state.u` belongs to the run, and may be overwritten.
        """
        return None


class EquationStep(Step):
    """A step for `∂u/∂t + F·S u = R·(u0 − u)`."""

    def __init__(self, equation: Equation) -> None:
        super().__init__()
        require_kind("equation", equation, Equation)
        self.equation = equation
