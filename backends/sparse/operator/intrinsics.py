"""What Numba lacks: a vector of lanes that stays in registers, prefetching and atomic counters.

These are plain LLVM instructions, which LLVM lowers to whatever the processor has.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 16
"""How many nodes of the hierarchy one vector holds."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address of `array[index]`, given as the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(array.data, [index])


def _multiply_add(builder: Any, total: Any, factor: Any, vector: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), factor, ir.IntType(32)(0))
    everywhere = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
    product = builder.fmul(everywhere, vector, flags=["contract"])
    return builder.fadd(total, product, flags=["contract"])


@_intrinsic
def zero_lanes(_: Any) -> Any:
    """Return a vector of zeros."""
    return _LANES(), lambda *_: _VECTOR(None)


@_intrinsic
def gather_lanes(_: Any, array: Any, index: Any, factor: Any, total: Any) -> Any:
    """Return `total + factor * array[index : index + LANES]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        vector = builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)
        return _multiply_add(builder, arguments[3], arguments[2], vector)

    return _LANES(array, index, types.float64, total), emit


@_intrinsic
def deposit_lanes(_: Any, array: Any, index: Any, factor: Any, vector: Any) -> Any:
    """Do `array[index : index + LANES] += factor * vector`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        address = builder.bitcast(address, _VECTOR.as_pointer())
        total = _multiply_add(builder, builder.load(address, align=8), *arguments[2:])
        builder.store(total, address, align=8)

    return types.void(array, index, types.float64, vector), emit


@_intrinsic
def atomic_load(_: Any, array: Any, index: Any) -> Any:
    """Return `array[index]`, and see all that its last writer wrote before it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, arguments), "acquire", 8)

    return types.int64(array, index), emit


@_intrinsic
def atomic_increment(_: Any, array: Any, index: Any) -> Any:
    """Add 1 to `array[index]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.atomic_rmw("add", address, ir.IntType(64)(1), "acq_rel")

    return types.void(array, index), emit


@_intrinsic
def atomic_advance(_: Any, array: Any, index: Any, expected: Any) -> Any:
    """Add 1 to `array[index]` if it equals `expected`, and return whether it did."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        following = builder.add(arguments[2], ir.IntType(64)(1))
        outcome = builder.cmpxchg(address, arguments[2], following, "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(array, index, types.int64), emit


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]` into the cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, integer, integer, integer])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        address = builder.bitcast(_address(context, builder, signature, arguments), byte)
        builder.call(function, [address, integer(0), integer(2), integer(1)])  # read, L2, data

    return types.void(array, index), emit
