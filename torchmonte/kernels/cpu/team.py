"""Running a compiled function on torch's own OpenMP threads, without any Python on them.

Those threads spin for a while after each torch operation, so threads of our own would fight them
for the cores. Taking the GIL on them would cost more than a whole step of most schemes.

A band goes to the thread of its rank, as in torch's own loops, so that its rows stay in one core's
cache from one kernel to the next.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

#: The functions that `run_bands` can call. It takes a name, because Numba can cache that.
FUNCTIONS: dict[str, Any] = {}

_ADDRESS, _UNSIGNED, _INDEX = ir.IntType(8).as_pointer(), ir.IntType(32), ir.IntType(64)
_WORKER = ir.FunctionType(ir.VoidType(), [_ADDRESS])
_GOMP_PARALLEL = ir.FunctionType(ir.VoidType(), [_ADDRESS, _ADDRESS, _UNSIGNED, _UNSIGNED])
_QUESTION = ir.FunctionType(_UNSIGNED, [])
#: What `run_bands` needs the addresses of: the start of a team, a thread's rank, and their number.
SYMBOLS = "GOMP_parallel", "omp_get_thread_num", "omp_get_num_threads"
# The fields of the record that the threads share.
_OPENMP, _FAILED, _BANDS, _BOUNDS, _ARGUMENTS = range(5)


def _emit_answer(builder: Any, address: Any, default: int) -> Any:
    """What a function of OpenMP returns, or `default` if its address is 0."""
    answer = cgutils.alloca_once_value(builder, _INDEX(default))
    with builder.if_then(cgutils.is_not_null(builder, address)):
        value = builder.call(builder.inttoptr(address, _QUESTION.as_pointer()), [])
        builder.store(builder.zext(value, _INDEX), answer)
    return builder.load(answer)


def _emit_worker(context: Any, module: Any, compiled: Any, record: Any) -> Any:
    """A function that does a thread's bands. A team may be smaller than was asked for."""
    worker = ir.Function(module, _WORKER, module.get_unique_name("take_bands"))
    worker.linkage = "internal"
    builder = ir.IRBuilder(worker.append_basic_block())
    shared = builder.bitcast(worker.args[0], record.as_pointer())
    fields = [cgutils.gep_inbounds(builder, shared, 0, k) for k in range(len(record.elements))]
    _, of_rank, of_size = cgutils.unpack_tuple(builder, builder.load(fields[_OPENMP]))
    rank, size = _emit_answer(builder, of_rank, 0), _emit_answer(builder, of_size, 1)
    with cgutils.for_range_slice(builder, rank, builder.load(fields[_BANDS]), size) as (band, _):
        bounds = builder.gep(builder.load(fields[_BOUNDS]), [band])
        start, stop = builder.load(bounds), builder.load(builder.gep(bounds, [_INDEX(1)]))
        arguments = start, stop, *cgutils.unpack_tuple(builder, builder.load(fields[_ARGUMENTS]))
        status, _ = context.call_internal_no_propagate(
            builder, compiled.fndesc, compiled.signature, arguments
        )
        failed = builder.zext(status.is_error, _INDEX)
        builder.atomic_rmw("or", fields[_FAILED], failed, "monotonic")
    builder.ret_void()
    return worker


@intrinsic(prefer_literal=True)
def run_bands(_: Any, name: Any, bounds: Any, openmp: Any, threads: Any, arguments: Any) -> Any:
    """Call `FUNCTIONS[name](start, stop, *arguments)` on each band, and say if all went well.

    `openmp` has the addresses of the `SYMBOLS`, or zeros to stay on this thread.
    """
    if not isinstance(name, types.StringLiteral):
        return None
    function, kinds = FUNCTIONS[name.literal_value], (types.int64, types.int64, *arguments)
    function.compile(kinds)
    compiled = function.overloads[kinds]

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        context.add_linking_libs([compiled.library])
        limits = context.make_array(bounds)(context, builder, args[1])
        fields = args[2], _INDEX(0), builder.sub(limits.nitems, _INDEX(1)), limits.data, args[4]
        record = cgutils.make_anonymous_struct(builder, fields)
        worker = _emit_worker(context, builder.module, compiled, record.type)
        shared = cgutils.alloca_once_value(builder, record)
        address, parallel = builder.bitcast(shared, _ADDRESS), builder.extract_value(args[2], 0)
        with builder.if_else(cgutils.is_null(builder, parallel)) as (alone, together):
            with alone:
                builder.call(worker, [address])
            with together:
                start = builder.inttoptr(parallel, _GOMP_PARALLEL.as_pointer())
                size = builder.trunc(args[3], _UNSIGNED)
                builder.call(
                    start, [builder.bitcast(worker, _ADDRESS), address, size, _UNSIGNED(0)]
                )
        failed = builder.load(cgutils.gep_inbounds(builder, shared, 0, _FAILED))
        return cgutils.is_null(builder, failed)

    return types.boolean(name, bounds, openmp, types.int64, arguments), emit
