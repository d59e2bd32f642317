"""The base of every module that a saved file can name."""

from typing import Any, TypeVar

from torch import nn

Self = TypeVar("Self", bound="Part")


class Part(nn.Module):
    """A module that remembers the arguments it was built with, so that `save` can record them."""

    built_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls: type[Self], *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        part.__dict__["built_with"] = args, kwargs
        return part


def require_kind(slot: str, part: object, kind: type) -> None:
    if not isinstance(part, kind):
        got = f"the class {part.__name__}" if isinstance(part, type) else type(part).__name__
        raise TypeError(f"{slot} must be an instance of {kind.__name__}, not {got}")


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
