"""The base of the modules that a scheme is put together from."""

from typing import Any, NoReturn

from torch import nn

from ..kernels.schemes import NoKernel


def no_kernel(part: nn.Module, *_: Any) -> NoReturn:
    raise NoKernel(type(part).__name__)


class Part(nn.Module):
    """A module that can tell a kernel, and a model file, what it is.

    `describe(state, steps)` gives a kernel the part's numbers for the coming steps, or raises
    `NoKernel`. It is not inherited: a subclass may compute something else, which a kernel would
    bypass. `configuration()` is what a model file needs.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "describe" not in vars(cls):
            setattr(cls, "describe", no_kernel)  # noqa: B010  (each kind types it differently)

    def configuration(self) -> dict[str, Any]:
        """The arguments that build this part as it is now, but for its coefficients' values."""
        return {}
