"""A small matrix of numbers times a column of vectors."""

from .jit import Pointer, at, inline
from .memory import load, store
from .vector import LANES, splat


@inline
def clear(vectors: Pointer, count: int) -> None:
    for k in range(count):
        store(vectors, k * LANES, splat(vectors, 0))


@inline
def add_product(out: Pointer, matrix: Pointer, vectors: Pointer, rows: int, columns: int) -> None:
    """`out += matrix · vectors`, for a number of rows that 8 divides."""
    for row in range(0, rows, 8):
        m, o = at(matrix, row * columns), at(out, row * LANES)
        # Eight running sums hide the latency of a multiply-add.
        s0, s1, s2, s3 = load(o, 0), load(o, LANES), load(o, 2 * LANES), load(o, 3 * LANES)
        s4, s5, s6, s7 = (
            load(o, 4 * LANES),
            load(o, 5 * LANES),
            load(o, 6 * LANES),
            load(o, 7 * LANES),
        )
        for k in range(columns):
            v, w = load(vectors, k * LANES), at(m, k)
            s0, s1 = s0 + v * w[0], s1 + v * w[columns]
            s2, s3 = s2 + v * w[2 * columns], s3 + v * w[3 * columns]
            s4, s5 = s4 + v * w[4 * columns], s5 + v * w[5 * columns]
            s6, s7 = s6 + v * w[6 * columns], s7 + v * w[7 * columns]
        for k, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            store(o, k * LANES, total)
