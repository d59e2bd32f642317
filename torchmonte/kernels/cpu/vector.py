"""A vector of floats as a Numba type, with arithmetic.

Kernels are written on vectors, so their speed does not hang on what the loop vectoriser can prove.
LLVM maps a vector onto as many registers as the processor needs. Scalars mix in freely and take
the vector's precision. NaN propagates as usual: the only liberty is the fused multiply-add.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import lower_builtin, models, register_model, type_callable

from .jit import intrinsic


def _has(feature: str) -> bool:
    chosen = getattr(config, "CPU_FEATURES", None)
    return f"+{feature}" in (codegen.get_host_cpu_features() if chosen is None else chosen)


#: One register of AVX-512 or AVX2, or two of NEON's 32. Any wider, and running sums would spill.
LANES = 16 if _has("avx512f") else 8
#: For the stencils; see `wide`. Two registers of AVX-512 are no faster than one.
WIDE_LANES = 16 if _has("avx2") else LANES
LN2 = math.log(2)
Vector = Any

_FUSE = ("contract",)
_INDEX = ir.IntType(32)


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"vector({dtype}, {lanes})")


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    """Emit the lanes of `a` followed by `b`, in the given order."""
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(order))(order))


def broadcast(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    """Emit a vector with `scalar` in every lane."""
    first = builder.insert_element(ir.VectorType(scalar.type, lanes)(None), scalar, _INDEX(0))
    return shuffle(builder, first, first, [0] * lanes)


def suffix(vector: Any) -> str:
    """How LLVM spells a vector type in the name of an intrinsic."""
    return f"v{vector.count}{vector.element.intrinsic_name}"


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call to an LLVM intrinsic."""
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _unary(name: str) -> Callable[..., Any]:
    return lambda builder, x: call(builder, f"llvm.{name}.{suffix(x.type)}", x.type, x)


def _full(model: Any, value: float) -> Any:
    return model.type([value] * model.type.count)


def _bits(builder: Any, x: Any) -> Any:
    width = 32 if x.type.element == ir.FloatType() else 64
    return builder.bitcast(x, ir.VectorType(ir.IntType(width), x.type.count))


def _horner(builder: Any, coefficients: list[float], x: Any) -> Any:
    total = _full(x, coefficients[-1])
    for value in coefficients[-2::-1]:
        total = builder.fadd(builder.fmul(total, x, flags=_FUSE), _full(x, value), flags=_FUSE)
    return total


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _quick_sqrt(builder: Any, x: Any) -> Any:
    if LANES != 16 or x.type != ir.VectorType(ir.FloatType(), 16):
        return _unary("sqrt")(builder, x)
    # One step of Newton's method on an estimate of 14 bits.
    every_lane = ir.IntType(16)(-1)
    inverse = call(builder, "llvm.x86.avx512.rsqrt14.ps.512", x.type, x, x, every_lane)
    root, half = builder.fmul(x, inverse), builder.fmul(inverse, _full(x, 0.5))
    rest = builder.fsub(x, builder.fmul(root, root, flags=_FUSE), flags=_FUSE)
    return builder.fadd(builder.fmul(rest, half, flags=_FUSE), root, flags=_FUSE)


def _or_else(builder: Any, x: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("ord", x, x), x, other)


def _unless_nan(builder: Any, x: Any, witness: Any) -> Any:
    return builder.select(builder.fcmp_ordered("ord", witness, witness), x, _full(x, 0))


def _exp2(builder: Any, x: Any) -> Any:
    degree, mantissa = (6, 23) if x.type.element == ir.FloatType() else (12, 52)
    x = _maximum(builder, _full(x, -60), x)
    x = builder.select(builder.fcmp_ordered("<", _full(x, 60), x), _full(x, 60), x)
    # Adding 1.5·2^mantissa rounds to a whole number, and leaves it in the low bits with its bias.
    magic = _full(x, 1.5 * 2**mantissa + (127 if mantissa == 23 else 1023))
    shifted = builder.fadd(x, magic)
    fraction = builder.fsub(x, builder.fsub(shifted, magic))
    taylor = [LN2**k / math.factorial(k) for k in range(degree + 1)]
    whole = _bits(builder, shifted)
    power = builder.bitcast(builder.shl(whole, _full(whole, mantissa)), x.type)
    return builder.fmul(_horner(builder, taylor, fraction), power, flags=_FUSE)


def _log2(builder: Any, x: Any) -> Any:
    single = x.type.element == ir.FloatType()
    terms, mantissa, real, word = (4, 23, "f4", "i4") if single else (10, 52, "f8", "i8")
    bits = _bits(builder, x)
    shift = _full(bits, mantissa)
    root_half = _full(bits, int(np.array(math.sqrt(0.5), real).view(word)))
    exponent = builder.ashr(builder.sub(bits, root_half), shift)
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), x.type)  # in [√½, √2)
    z = builder.fdiv(builder.fsub(m, _full(x, 1)), builder.fadd(m, _full(x, 1)))
    atanh = _horner(builder, [2 / LN2 / (2 * k + 1) for k in range(terms)], builder.fmul(z, z))
    whole = builder.sitofp(exponent, x.type)
    return builder.fadd(builder.fmul(z, atanh, flags=_FUSE), whole, flags=_FUSE)


def _sign(builder: Any, x: Any) -> Any:
    zero = _full(x, 0)
    positive = builder.select(builder.fcmp_ordered(">", x, zero), _full(x, 1), zero)
    return builder.select(builder.fcmp_ordered("<", x, zero), _full(x, -1), positive)


def _within(builder: Any, x: Any, limit: Any) -> Any:
    beyond = builder.fcmp_ordered(">", _unary("fabs")(builder, x), limit)
    return builder.select(beyond, _full(x, 0), x)


def _larger_magnitude(builder: Any, so_far: Any, x: Any) -> Any:
    # As integers, magnitudes keep their order and NaN comes last.
    magnitude = _unary("fabs")(builder, x)
    larger = builder.icmp_signed(">", _bits(builder, magnitude), _bits(builder, so_far))
    return builder.select(larger, magnitude, so_far)


def _lanewise(emit: Callable[..., Any], arity: int, *functions: Any) -> Any:
    """Teach Numba `functions`, or a new function, on vectors mixed with scalars."""

    def result(*kinds: Any) -> Any:
        vectors = [kind for kind in kinds if isinstance(kind, VectorType)]
        mixable = all(isinstance(kind, VectorType | types.Number) for kind in kinds)
        return vectors[0] if vectors and mixable else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        dtype, lanes = signature.return_type.dtype, signature.return_type.lanes
        operands = [
            arg
            if isinstance(kind, VectorType)
            else broadcast(builder, context.cast(builder, arg, kind, dtype), lanes)
            for arg, kind in zip(args, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    typer = (lambda a: result(a)) if arity == 1 else (lambda a, b: result(a, b))
    mixes = [(VectorType, types.Number), (types.Number, VectorType)] if arity == 2 else []
    functions = functions or (lambda: None,)
    for function in functions:
        type_callable(function)(lambda _: typer)
        for kinds in [(VectorType,) * arity, *mixes]:
            lower_builtin(function, *kinds)(lower)
    return functions[0]


_lanewise(lambda b, x, y: b.fadd(x, y, flags=_FUSE), 2, operator.add, operator.iadd)
_lanewise(lambda b, x, y: b.fsub(x, y, flags=_FUSE), 2, operator.sub, operator.isub)
_lanewise(lambda b, x, y: b.fmul(x, y, flags=_FUSE), 2, operator.mul, operator.imul)
_lanewise(lambda b, x, y: b.fdiv(x, y), 2, operator.truediv)
_lanewise(lambda b, x: b.fneg(x, flags=_FUSE), 1, operator.neg)
_lanewise(_unary("fabs"), 1, abs)
sqrt = _lanewise(_unary("sqrt"), 1)
#: The root of positive normal numbers, to the last bit but one. With AVX-512 it spares the divider.
quick_sqrt = _lanewise(_quick_sqrt, 1)
sign = _lanewise(_sign, 1)
#: The first, or the second where the first is NaN.
or_else = _lanewise(_or_else, 2)
#: The first, or 0 where the second is NaN.
unless_nan = _lanewise(_unless_nan, 2)
#: `2**x`, with x held to ±60 so that sums and products of results stay finite.
exp2 = _lanewise(_exp2, 1)
#: The binary logarithm of positive normal numbers.
log2 = _lanewise(_log2, 1)
#: The larger of two; the second if either is NaN.
maximum = _lanewise(_maximum, 2)
#: `x`, or 0 where its magnitude is above `limit`.
within = _lanewise(_within, 2)
#: `max(so_far, |x|)`, in which a NaN stays for good.
larger_magnitude = _lanewise(_larger_magnitude, 2)


def splat_of(lanes: int) -> Any:
    def splat(_: Any, model: Any, value: Any) -> Any:
        """`value` in every lane, in the precision of an array, pointer or vector."""

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return broadcast(builder, context.cast(builder, args[1], value, model.dtype), lanes)

        return VectorType(model.dtype, lanes)(model, value), emit

    return intrinsic(splat)


splat = splat_of(LANES)


def _across_lanes(combine: Callable[..., Any]) -> Any:
    def typer(_: Any, vector: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
            x = args[0]
            for level in range(vector.lanes.bit_length() - 1):
                swapped = shuffle(builder, x, x, [k ^ 1 << level for k in range(vector.lanes)])
                x = combine(builder, x, swapped)
            return builder.extract_element(x, _INDEX(0))

        return vector.dtype(vector), emit

    return intrinsic(typer)


lane_sum = _across_lanes(lambda builder, a, b: builder.fadd(a, b))
lane_magnitude = _across_lanes(_larger_magnitude)
