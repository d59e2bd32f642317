"""A small matrix of numbers times a matrix of vectors, with the running sums in registers."""

from typing import Any

from numba import types
from numba.core import cgutils

from .jit import Pointer, at, inline, intrinsic
from .memory import store
from .vector import LANES, VectorType, broadcast, splat

#: `product` works on this many rows, which is as many sums as AVX2 has registers to spare.
ROWS = 12


@inline
def clear(vectors: Pointer, count: int) -> None:
    for k in range(count):
        store(vectors, k * LANES, splat(vectors, 0))


def _block(rows: int, vectors: int, adds: bool, transposed: bool = False) -> Any:
    """`out = numbers · weights`, or `+=`, for a block of `rows` by `vectors`.

    Each of the three is a pointer and the distance between its rows. `depth` is the inner size.
    Numbers that are stored `transposed` lie side by side, which spares the loop their addresses.
    """

    def typer(_: Any, out: Any, numbers: Any, weights: Any, depth: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            vector = context.get_value_type(VectorType(out[0].dtype))
            index = context.get_value_type(types.intp)

            def address(matrix: int, row: Any, column: Any) -> Any:
                start, pitch = cgutils.unpack_tuple(builder, args[matrix])
                return builder.gep(start, [builder.add(builder.mul(row, pitch), column)])

            def vector_at(matrix: int, row: Any, v: int) -> Any:
                return builder.bitcast(address(matrix, row, index(v * LANES)), vector.as_pointer())

            sums = {}
            for r in range(rows):
                for v in range(vectors):
                    so_far = (
                        builder.load(vector_at(0, index(r), v), align=4) if adds else vector(None)
                    )
                    sums[r, v] = cgutils.alloca_once_value(builder, so_far)
            with cgutils.for_range(builder, args[3]) as loop:
                row = [builder.load(vector_at(2, loop.index, v), align=4) for v in range(vectors)]
                for r in range(rows):
                    place = (loop.index, index(r)) if transposed else (index(r), loop.index)
                    number = broadcast(builder, builder.load(address(1, *place)))
                    for v, weight in enumerate(row):
                        term = builder.fmul(number, weight, flags=("contract",))
                        total = builder.fadd(builder.load(sums[r, v]), term, flags=("contract",))
                        builder.store(total, sums[r, v])
            for (r, v), total in sums.items():
                builder.store(builder.load(total), vector_at(0, index(r), v), align=4)
            return context.get_dummy_value()

        matrix = types.Tuple([out[0], types.intp])
        return types.void(matrix, matrix, matrix, types.intp), emit

    return intrinsic(typer)


add_9_by_1 = _block(9, 1, adds=True)
_add_1, _add_2, _add_3 = (_block(rows, n, adds=True) for rows, n in ((8, 1), (4, 2), (4, 3)))
_12_by_1, _6_by_2, _4_by_3 = (_block(ROWS // n, n, adds=False) for n in (1, 2, 3))
_add_transposed_1, _add_transposed_2, _add_transposed_3 = (
    _block(rows, n, adds=True, transposed=True) for rows, n in ((8, 1), (4, 2), (4, 3))
)


@inline
def add_product(out: Pointer, left: Pointer, right: Pointer, sizes: tuple) -> None:
    """`out += left · right`, for a number of rows that 8 divides.

    The sizes are the inner one, the count of the rows of `left` and the distance between them, and
    the width of the other two, which is a multiple of `LANES`.
    """
    depth, rows, pitch, width = sizes
    vectors = _vectors_at_once(width)
    for k in range(0, width, vectors * LANES):
        for row in range(0, rows, 8 if vectors == 1 else 4):
            target, own = (at(out, row * width + k), width), (at(left, row * pitch), pitch)
            if vectors == 3:
                _add_3(target, own, (at(right, k), width), depth)
            elif vectors == 2:
                _add_2(target, own, (at(right, k), width), depth)
            else:
                _add_1(target, own, (at(right, k), width), depth)


@inline
def add_transposed(out: Pointer, matrix: tuple, vectors: Pointer, rows: int, columns: int) -> None:
    """`out += matrixᵀ · vectors`, for a column of vectors and a number of rows that 8 divides."""
    for row in range(0, rows, 8):
        own = at(matrix[0], row), matrix[1]
        _add_transposed_1((at(out, row * LANES), LANES), own, (vectors, LANES), columns)


@inline
def add_outer_products(out: Pointer, left: Pointer, right: Pointer, sizes: tuple) -> None:
    """`out += leftᵀ · right`, whose rows are rounded up to a multiple of 8.

    The sizes are the count of the rows of both, the width of `left` and the distance between its
    rows, and the width of the other two, which is a multiple of `LANES`.
    """
    depth, rows, pitch, width = sizes
    vectors = _vectors_at_once(width)
    for k in range(0, width, vectors * LANES):
        for row in range(0, rows, 8 if vectors == 1 else 4):
            target, own = (at(out, row * width + k), width), (at(left, row), pitch)
            if vectors == 3:
                _add_transposed_3(target, own, (at(right, k), width), depth)
            elif vectors == 2:
                _add_transposed_2(target, own, (at(right, k), width), depth)
            else:
                _add_transposed_1(target, own, (at(right, k), width), depth)


@inline
def _vectors_at_once(width: int) -> int:
    count = width // LANES
    return 3 if count % 3 == 0 else 2 if count % 2 == 0 else 1


@inline
def product(out: Pointer, numbers: Pointer, weights: Pointer, sizes: tuple) -> None:
    """`out = numbers · weights`, for `ROWS` rows.

    The sizes are the distance between the rows of `numbers`, the inner size, and the width of the
    other two, which is a multiple of `LANES`.
    """
    pitch, depth, width = sizes
    vectors = _vectors_at_once(width)
    for k in range(0, width, vectors * LANES):
        right = at(weights, k), width
        for row in range(0, ROWS, ROWS // vectors):
            target, left = (at(out, row * width + k), width), (at(numbers, row * pitch), pitch)
            if vectors == 3:
                _4_by_3(target, left, right, depth)
            elif vectors == 2:
                _6_by_2(target, left, right, depth)
            else:
                _12_by_1(target, left, right, depth)
