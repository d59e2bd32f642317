"""Moving vectors to and from memory.

`load` and `store` move a whole vector, and are for scratch that has `LANES` elements to spare.
Those that take a count touch nothing beyond it and read the missing lanes as 0.
"""

from typing import Any

from llvmlite import ir
from numba import types

from .jit import Pointer, inline, intrinsic
from .vector import LANES, VectorType, broadcast, call, shuffle, suffix

_ALIGN = ir.IntType(32)(4)
_HALF = LANES // 2


def _mask(builder: Any, count: Any, lanes: int) -> Any:
    short = builder.trunc(count, ir.IntType(32))
    lane = ir.VectorType(short.type, lanes)(list(range(lanes)))
    return builder.icmp_signed("<", lane, broadcast(builder, short, lanes))


def _is_whole(builder: Any, count: Any, lanes: int) -> Any:
    # Masked moves are slow without AVX-512, so only the end of a row pays for one.
    return builder.if_else(builder.icmp_signed(">=", count, count.type(lanes)), likely=True)


def _load(builder: Any, pointer: Any, vector: Any, count: Any = None) -> Any:
    address = builder.bitcast(pointer, vector.as_pointer())
    if count is None:
        return builder.load(address, align=4)
    with _is_whole(builder, count, vector.count) as (whole, part):
        with whole:
            full = builder.load(address, align=4), builder.block
        with part:
            name, mask = (
                f"llvm.masked.load.{suffix(vector)}.p0",
                _mask(builder, count, vector.count),
            )
            some = call(builder, name, vector, address, _ALIGN, mask, vector(None)), builder.block
    value = builder.phi(vector)
    value.add_incoming(*full)
    value.add_incoming(*some)
    return value


def _store(builder: Any, pointer: Any, value: Any, count: Any = None) -> None:
    address, lanes = builder.bitcast(pointer, value.type.as_pointer()), value.type.count
    if count is None:
        builder.store(value, address, align=4)
        return
    with _is_whole(builder, count, lanes) as (whole, part):
        with whole:
            builder.store(value, address, align=4)
        with part:
            name, mask = f"llvm.masked.store.{suffix(value.type)}.p0", _mask(builder, count, lanes)
            call(builder, name, ir.VoidType(), value, address, _ALIGN, mask)


def _reader(pointer: Any, lanes: int, *counts: Any) -> Any:
    vector = VectorType(pointer.dtype, lanes)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = builder.gep(args[0], [args[1]])
        return _load(builder, address, context.get_value_type(vector), *args[2:])

    return vector(pointer, types.intp, *counts), emit


def _writer(pointer: Any, value: Any, *counts: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        _store(builder, builder.gep(args[0], [args[1]]), *args[2:])
        return context.get_dummy_value()

    return types.void(pointer, types.intp, VectorType(pointer.dtype, value.lanes), *counts), emit


def loads_of(lanes: int) -> tuple[Any, Any]:
    def load(_: Any, pointer: Any, offset: Any) -> Any:
        return _reader(pointer, lanes)

    def load_some(_: Any, pointer: Any, offset: Any, count: Any) -> Any:
        return _reader(pointer, lanes, types.intp)

    return intrinsic(load), intrinsic(load_some)


load, load_some = loads_of(LANES)


@intrinsic
def store(_: Any, pointer: Any, offset: Any, value: Any) -> Any:
    return _writer(pointer, value)


@intrinsic
def store_some(_: Any, pointer: Any, offset: Any, value: Any, count: Any) -> Any:
    return _writer(pointer, value, types.intp)


@inline
def copy(target: Pointer, source: Pointer, count: int) -> None:
    for k in range(0, count, LANES):
        store_some(target, k, load_some(source, k, count - k), count - k)


@intrinsic
def prefetch(_: Any, pointer: Any, offset: Any) -> Any:
    """Ask for an element's line in the second-level cache. Any address is safe."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), ir.IntType(8).as_pointer())
        to_read, second_level, as_data = map(ir.IntType(32), (0, 2, 1))
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, to_read, second_level, as_data)
        return context.get_dummy_value()

    return types.void(pointer, types.intp), emit


@intrinsic
def first_lanes(_: Any, vector: Any, count: Any) -> Any:
    """`vector` with 0 from lane `count` on."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.select(_mask(builder, args[1], vector.lanes), args[0], args[0].type(None))

    return vector(vector, types.intp), emit


def _interleave(builder: Any, a: Any, b: Any, first: int, side: int = LANES) -> Any:
    """Lanes of `a` and `b` by turns, from lane `first` of each run of `side` lanes."""
    lanes = [k - k % side + first + k % side // 2 + a.type.count * (k % 2) for k in range(LANES)]
    return shuffle(builder, a, b, lanes)


@intrinsic
def load_pairs(_: Any, even: Any, odd: Any) -> Any:
    """A vector whose even and odd lanes come from two places."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        half = ir.VectorType(context.get_value_type(even.dtype), _HALF)
        return _interleave(builder, _load(builder, args[0], half), _load(builder, args[1], half), 0)

    return VectorType(even.dtype)(even, odd), emit


@intrinsic
def store_pairs(_: Any, even: Any, odd: Any, vector: Any) -> Any:
    """The reverse of `load_pairs`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        for parity in (0, 1):
            half = shuffle(builder, args[2], args[2], list(range(parity, LANES, 2)))
            _store(builder, args[parity], half)
        return context.get_dummy_value()

    return types.void(even, odd, vector), emit


def _zip_rounds(builder: Any, rows: list[Any], side: int) -> list[Any]:
    """Transpose each square of `side` lanes that `side` vectors hold."""
    half = side // 2
    for _ in range(side.bit_length() - 1):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = [_interleave(builder, a, b, first, side) for a, b in pairs for first in (0, half)]
    return rows


def _transposed_by_quarters(builder: Any, tile: Any, element: Any) -> list[Any]:
    """Loads put the quarters in place, as shuffles between a register's halves are slow on AVX2."""

    def half(row: int, column: int) -> Any:
        place = builder.gep(tile, [ir.IntType(64)(row * LANES + column)])
        return _load(builder, place, ir.VectorType(element, _HALF))

    rows = []
    for column in (0, _HALF):
        pairs = ((half(k, column), half(k + _HALF, column)) for k in range(_HALF))
        joined = [shuffle(builder, a, b, list(range(LANES))) for a, b in pairs]
        rows += _zip_rounds(builder, joined, _HALF)
    return rows


@intrinsic
def _transpose(_: Any, tile: Any) -> Any:
    """Transpose `LANES` consecutive vectors in place."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = context.get_value_type(VectorType(tile.dtype))
        places = [builder.gep(args[0], [ir.IntType(64)(k * LANES)]) for k in range(LANES)]
        if LANES == 8:
            rows = _transposed_by_quarters(builder, args[0], vector.element)
        else:
            rows = _zip_rounds(builder, [_load(builder, place, vector) for place in places], LANES)
        for place, row in zip(places, rows, strict=True):
            _store(builder, place, row)
        return context.get_dummy_value()

    return types.void(tile), emit


@inline
def gather_tile(tile: Pointer, source: Pointer, pitch: int, rows: int, count: int) -> None:
    """Fill `LANES` vectors with the columns of a matrix; its last row fills the spare lanes."""
    for lane in range(LANES):
        store(tile, lane * LANES, load_some(source, min(lane, rows - 1) * pitch, count))
    _transpose(tile)


@inline
def scatter_tile(target: Pointer, tile: Pointer, pitch: int, rows: int, count: int) -> None:
    """The reverse of `gather_tile`. It leaves the tile transposed."""
    _transpose(tile)
    for lane in range(min(rows, LANES)):
        store_some(target, lane * pitch, load(tile, lane * LANES), count)
