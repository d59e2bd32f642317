"""The base of the modules that a scheme is put together from, and whether they are stock."""

from typing import Any, NoReturn

from torch import nn

from ..kernels.schemes import NoKernel
from .state import GUIDE, State

# The only classes of torch's that stock layers hold.
_BUILDING_BLOCKS = nn.ModuleList, nn.Sequential, nn.Linear


def no_kernel(part: nn.Module, *_: Any) -> NoReturn:
    raise NoKernel(type(part).__name__)


def require_no_guide(state: State) -> None:
    if state.given(GUIDE) is not None:
        raise NoKernel("a guide")


class Part(nn.Module):
    """A module that can tell a kernel, and a model file, what it is.

    `describe(state, steps)` gives a kernel the part's numbers for the coming steps, or raises
    `NoKernel`. `configuration()` is what a model file needs.
    """

    #: Whether the part itself reads `state.sigma`. Only a stock part is taken at its word.
    reads_sigma = False
    #: Whether it takes its edges from `state.edges()`. A layer with no such part refuses a guide.
    reads_guide = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "forward" in vars(cls) and "reads_guide" not in vars(cls):
            cls.reads_guide = False  # the `forward` that read it has been replaced

    def configuration(self) -> dict[str, Any]:
        """The arguments that build this part as it is now, but for its coefficients' values."""
        return {}


def is_stock(root: nn.Module, own_hooks: bool = False) -> bool:
    """Whether only torchmonte's code runs in a module: no subclass, patched `forward` or hook.

    Only then may a kernel, an operator or a split of the batch stand in for it. `own_hooks` allows
    hooks on the root, for a caller that runs them anyway.
    """
    is_own = type(root).__module__.startswith("torchmonte.")
    return is_own and _is_untouched(root, own_hooks)


def _is_untouched(module: nn.Module, own_hooks: bool = False) -> bool:
    """It recurses by itself, because `modules()` is slow enough to show in a short call."""
    hooks = len(module._forward_hooks) + len(module._forward_pre_hooks)
    hooks += len(module._backward_hooks) + len(module._backward_pre_hooks)
    if "forward" in vars(module) or (hooks and not own_hooks):
        return False
    for child in module._modules.values():
        if child is not None:
            is_own = type(child).__module__.startswith("torchmonte.")
            if not ((is_own or type(child) in _BUILDING_BLOCKS) and _is_untouched(child)):
                return False
    return True


def ignores_sigma(layer: nn.Module) -> bool:
    """Whether a layer is known never to read σ."""
    reads = any(getattr(module, "reads_sigma", False) for module in layer.modules())
    return not reads and is_stock(layer, own_hooks=True)
