"""Compiling a kernel once for all sizes."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


def kernel(*aligned: str) -> Callable[[Callable[..., None]], Any]:
    """`triton.jit` for a function that is launched.

    Triton would compile it again whenever an integer becomes 1, or an integer or an address becomes
    a multiple of 16. Here only the addresses that are named count, for the sake of vector loads.
    """

    def compiled(function: Callable[..., None]) -> Any:
        arguments = inspect.get_annotations(function).items()
        others = [
            name for name, kind in arguments if kind is not tl.constexpr and name not in aligned
        ]
        return triton.jit(function, do_not_specialize=others)

    return compiled
