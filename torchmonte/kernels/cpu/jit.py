"""How kernels are compiled, and the pointers that they address memory with."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic as _intrinsic
from numba.extending import overload
from numpy.typing import NDArray

from . import team
from .cache import AbsentCache, ForgivingCache

Pointer = Any
run_bands: Any = team.run_bands

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _digest_of_sources() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.blake2s(b"".join(map(Path.read_bytes, sources)), digest_size=6).hexdigest()


_SOURCES = _digest_of_sources()


def kernel(function: Callable[..., None]) -> Any:
    """Compile `function(start, stop, ...)` for `pool.run`, with a cache if anywhere is writable."""
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    team.FUNCTIONS[name] = numba.njit(**_NO_WRAPPERS, **_OPTIONS)(function)

    def launch(bounds: NDArray, openmp: tuple, threads: int, arguments: tuple) -> bool:
        return run_bands(name, bounds, openmp, threads, arguments)

    # Numba names a cache file after the function, and watches only the file that defines it.
    launch.__qualname__ = f"{name}_{_SOURCES}"
    dispatcher: Any = numba.njit(**_OPTIONS)(launch)
    try:
        dispatcher._cache = ForgivingCache(launch)
    except RuntimeError:
        dispatcher._cache = AbsentCache()
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """Compile a piece of a kernel."""
    return numba.njit(forceinline=True, **_NO_WRAPPERS, **_OPTIONS)(function)


def method(name: str) -> Callable[..., Any]:
    """A function with which a kernel calls a named tuple's own method. It is chosen at compilation.

    Numba knows no methods of tuples, and cannot cache a kernel that passes functions around.
    """

    def call(owner: Any, *args: Any) -> Any:
        return getattr(owner, name)(*args)

    options: Any = {"forceinline": True, **_OPTIONS}

    @overload(call, jit_options=options, strict=False)
    def _choose(owner: Any, *_: Any) -> Any:
        return getattr(owner.instance_class, name)

    return call


def intrinsic(function: Callable[..., Any]) -> Any:
    """Declare an operation that emits its own LLVM code."""
    return _intrinsic(function)


@intrinsic
def at(_: Any, base: Any, offset: Any) -> Any:
    """A pointer `offset` elements into a contiguous array, or past another pointer.

    Unlike a slice, it costs no reference count and no test for negative indices.
    """

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        start = args[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [args[1]])

    return types.CPointer(base.dtype)(base, types.intp), emit


@intrinsic
def keep_alive(_: Any, array: Any) -> Any:
    """Mark an array's last use. Numba frees it there, whatever pointers still lead into it."""
    return types.void(array), lambda context, *_: context.get_dummy_value()
