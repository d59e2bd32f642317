"""Running a compiled function on torch's own OpenMP threads, without any Python on them.

Those threads spin for a while after each torch operation, so threads of our own would fight them
for the cores. Taking the GIL on them would cost more than a whole step of most schemes.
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
# The fields of the record that the threads share.
_NEXT_BAND, _FAILED, _BANDS, _BOUNDS, _ARGUMENTS = range(5)


def _emit_worker(context: Any, module: Any, compiled: Any, record: Any) -> Any:
    """A function that takes bands until none is left."""
    worker = ir.Function(module, _WORKER, module.get_unique_name("take_bands"))
    worker.linkage = "internal"
    builder = ir.IRBuilder(worker.append_basic_block())
    shared = builder.bitcast(worker.args[0], record.as_pointer())
    fields = [cgutils.gep_inbounds(builder, shared, 0, k) for k in range(len(record.elements))]
    take, work, done = (worker.append_basic_block() for _ in range(3))
    builder.branch(take)
    with builder.goto_block(take):
        band = builder.atomic_rmw("add", fields[_NEXT_BAND], _INDEX(1), "monotonic")
        builder.cbranch(builder.icmp_signed("<", band, builder.load(fields[_BANDS])), work, done)
    builder.position_at_end(work)
    bounds = builder.gep(builder.load(fields[_BOUNDS]), [band])
    start, stop = builder.load(bounds), builder.load(builder.gep(bounds, [_INDEX(1)]))
    arguments = start, stop, *cgutils.unpack_tuple(builder, builder.load(fields[_ARGUMENTS]))
    status, _ = context.call_internal_no_propagate(
        builder, compiled.fndesc, compiled.signature, arguments
    )
    builder.atomic_rmw("or", fields[_FAILED], builder.zext(status.is_error, _INDEX), "monotonic")
    builder.branch(take)
    builder.position_at_end(done)
    builder.ret_void()
    return worker


@intrinsic(prefer_literal=True)
def run_bands(_: Any, name: Any, bounds: Any, parallel: Any, threads: Any, arguments: Any) -> Any:
    """Call `FUNCTIONS[name](start, stop, *arguments)` on each band, and say if all went well.

    `parallel` is the address of `GOMP_parallel`, or 0 to stay on this thread.
    """
    if not isinstance(name, types.StringLiteral):
        return None
    function, kinds = FUNCTIONS[name.literal_value], (types.int64, types.int64, *arguments)
    function.compile(kinds)
    compiled = function.overloads[kinds]

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        context.add_linking_libs([compiled.library])
        limits = context.make_array(bounds)(context, builder, args[1])
        fields = _INDEX(0), _INDEX(0), builder.sub(limits.nitems, _INDEX(1)), limits.data, args[4]
        record = cgutils.make_anonymous_struct(builder, fields)
        worker = _emit_worker(context, builder.module, compiled, record.type)
        shared = cgutils.alloca_once_value(builder, record)
        address = builder.bitcast(shared, _ADDRESS)
        with builder.if_else(cgutils.is_null(builder, args[2])) as (alone, together):
            with alone:
                builder.call(worker, [address])
            with together:
                start = builder.inttoptr(args[2], _GOMP_PARALLEL.as_pointer())
                size = builder.trunc(args[3], _UNSIGNED)
                builder.call(
                    start, [builder.bitcast(worker, _ADDRESS), address, size, _UNSIGNED(0)]
                )
        failed = builder.load(cgutils.gep_inbounds(builder, shared, 0, _FAILED))
        return cgutils.is_null(builder, failed)

    return types.boolean(name, bounds, types.int64, types.int64, arguments), emit
