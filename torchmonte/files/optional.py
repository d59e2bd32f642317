"""Import the library of a format that is an extra."""

from importlib import import_module
from typing import Any


def library(module: str, format: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        raise ImportError(
            f"{format} files need {name}: pip install 'torchmonte[{extra}]'"
        ) from error
