"""The classes that a model file may name, and their description as JSON.

A file can build nothing but what is registered here, so opening one runs no foreign code.
"""

from typing import Any, Protocol, TypeVar, runtime_checkable


@runtime_checkable
class Configurable(Protocol):
    def configuration(self) -> dict[str, Any]:
        """The constructor's arguments that give this object's present structure."""


Kind = TypeVar("Kind", bound=type)

_CLASSES: dict[str, type] = {}


def register(kind: Kind) -> Kind:
    """Let files name a class. Its name is then part of the format."""
    _CLASSES[kind.__name__] = kind
    return kind


def is_registered(kind: type) -> bool:
    return _CLASSES.get(kind.__name__) is kind


def name_of(instance: object) -> str:
    name = type(instance).__name__
    if not is_registered(type(instance)):
        raise TypeError(f"cannot save your own class {name}; save the layer's state_dict() instead")
    return name


def class_named(name: str) -> Any:
    return _CLASSES[name]


def to_record(value: Any) -> Any:
    """A plain value as it is, and an object as its class's name and its arguments."""
    if hasattr(value, "tolist"):  # a NumPy number or a tensor
        return value.tolist()
    if isinstance(value, list | tuple):
        return [to_record(entry) for entry in value]
    if value is None or isinstance(value, str | int | float):
        return value
    name = name_of(value)
    assert isinstance(value, Configurable)
    return {"class": name, "arguments": {k: to_record(v) for k, v in value.configuration().items()}}


def from_record(record: Any) -> Any:
    if not isinstance(record, dict):
        return record
    arguments = {key: from_record(value) for key, value in record["arguments"].items()}
    return class_named(record["class"])(**arguments)
