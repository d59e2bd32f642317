"""A mask, as the schemes' kernels read it.

In their scratch a hole is NaN. So a difference across the edge of a hole shows itself, a hole stays
one from step to step, and only the first load and the last store read the mask. In the images that
come and go, a hole is 0.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from torch import Tensor

from .arrays import to_arrays
from .jit import intrinsic
from .vector import broadcast, call


class Mask(NamedTuple):
    """It holds addresses, as Numba would count the references to arrays in every row."""

    flags: int  #: bytes, which are 0 at the holes
    starts: int  #: 64-bit integers, which say where the flags of each of the B·C channels start


@contextmanager
def as_mask(valid: Tensor | None, shape: tuple[int, ...]) -> Iterator[Mask | None]:
    """The mask for images of this shape, which lasts as long as the block."""
    if valid is None:
        yield None
        return
    (flags,) = to_arrays(valid.bool().expand(-1, -1, *shape[2:]))
    starts = np.empty(shape[:2], np.int64)
    starts[:] = np.arange(0, flags.size, math.prod(shape[2:])).reshape(flags.shape[:2])
    yield Mask(flags.ctypes.data, starts.ctypes.data)


def _load_flags(builder: Any, pointer: Any, count: Any, lanes: int) -> Any:
    """Emit up to `count` bytes, which unlike floats may start at any address."""
    vector, index = ir.VectorType(ir.IntType(8), lanes), ir.IntType(32)
    address, loaded = builder.bitcast(pointer, vector.as_pointer()), []
    is_whole = builder.icmp_signed(">=", count, count.type(lanes))
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            loaded.append((builder.load(address, align=1), builder.block))
        with part:
            limit = broadcast(builder, builder.trunc(count, index), lanes)
            wanted = builder.icmp_signed("<", limit.type(list(range(lanes))), limit)
            arguments = address, index(1), wanted, vector(None)
            some = call(builder, f"llvm.masked.load.v{lanes}i8.p0", vector, *arguments)
            loaded.append((some, builder.block))
    flags = builder.phi(vector)
    for incoming in loaded:
        flags.add_incoming(*incoming)
    return flags


@intrinsic
def with_holes(_: Any, vector: Any, fill: Any, mask: Any, place: Any) -> Any:
    """`vector`, with `fill` at the holes of a `Mask` or None. `place` is as for `value_or_map`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if mask == types.none:
            return args[0]
        flags, starts = (
            builder.inttoptr(builder.extract_value(args[2], k), ir.IntType(bits).as_pointer())
            for k, bits in enumerate((8, 64))
        )
        channel, offset, count = (builder.extract_value(args[3], k) for k in range(3))
        first = builder.add(builder.load(builder.gep(starts, [channel])), offset)
        own = _load_flags(builder, builder.gep(flags, [first]), count, vector.lanes)
        other = broadcast(builder, context.cast(builder, args[1], fill, vector.dtype), vector.lanes)
        return builder.select(builder.icmp_unsigned("!=", own, own.type(None)), args[0], other)

    return vector(vector, fill, mask, types.UniTuple(types.intp, 3)), emit
