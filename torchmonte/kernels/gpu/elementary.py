"""Functions that Triton lacks. Those of libdevice would not run in the interpreter."""

import triton
import triton.language as tl


@triton.jit
def clamp(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """NaN stays NaN, as in torch."""
    return tl.where(x < low, low, tl.where(x > high, high, x))


@triton.jit
def ratio(x: tl.tensor, scale: tl.tensor) -> tl.tensor:
    return x / tl.where(scale == 0, 1, scale)


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    return 1 - 2 / (tl.exp(2 * clamp(x, -20, 20)) + 1)


@triton.jit
def asinh(x: tl.tensor) -> tl.tensor:
    size = tl.abs(x)
    near = clamp(size, 0, 1e9)  # beyond, the square could overflow, and the 1 is lost in it
    value = tl.log(size + tl.where(size > near, size, tl.sqrt(near * near + 1)))
    return tl.where(x < 0, -value, value)


@triton.jit
def product(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """Of two matrices, and never in TF32."""
    return tl.dot(a, b, input_precision="ieee", out_dtype=a.dtype)


@triton.jit
def ranked(x: tl.tensor, rank: tl.tensor) -> tl.tensor:
    """`x.sort()[rank]`, by bisection on integers that have the order of the floats."""
    if x.dtype == tl.float64:
        keys = x.to(tl.int64, bitcast=True)
        keys = tl.where(keys < 0, keys ^ 0x7FFFFFFFFFFFFFFF, keys)
    else:
        keys = x.to(tl.int32, bitcast=True)
        keys = tl.where(keys < 0, keys ^ 0x7FFFFFFF, keys)
    low, high = tl.min(keys), tl.max(keys)
    while low < high:
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        is_enough = tl.sum((keys <= middle).to(tl.int32)) > rank
        low, high = tl.where(is_enough, low, middle + 1), tl.where(is_enough, middle, high)
    return tl.max(tl.where(keys <= high, x, -float("inf")))
