"""What Numba lacks: a vector of lanes that stays in registers, prefetching and atomic counters.

These are plain LLVM instructions, which LLVM lowers to whatever the processor has. The body of
each function is its plain twin, which runs under `NUMBA_DISABLE_JIT=1`. An index counts through
the whole of an array, whatever its shape.
"""

import ctypes
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from dqme._support.jit import Array, instruction

LANES = 16
"""How many numbers one vector holds."""

Callback = ctypes.CFUNCTYPE(None)
"""A Python function that compiled code can call."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGER = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
_ROUNDED_ONCE = ["contract"]


def aligned_zeros(*shape: int) -> Array:
    """Return an array of zeros that begins on a cache line."""
    memory = np.zeros((size := prod(shape)) + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][:size].reshape(shape)


def _pointer(builder: Any, address: Any, kind: Any = _VECTOR) -> Any:
    return builder.bitcast(address, kind.as_pointer())


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, _INTEGER(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INTEGER, LANES)(None))


def _multiply_add(builder: Any, *operands: Any) -> Any:
    a, b, c = (_broadcast(builder, operand) for operand in operands)
    return builder.fadd(c, builder.fmul(a, b, flags=_ROUNDED_ONCE), flags=_ROUNDED_ONCE)


def _sum(builder: Any, vector: Any) -> Any:
    parts = [builder.extract_element(vector, _INTEGER(lane)) for lane in range(LANES)]
    while half := len(parts) // 2:
        parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
    return parts[0]


def _prefetch(builder: Any, address: Any) -> None:
    byte = ir.IntType(8)
    kind = ir.FunctionType(ir.VoidType(), [byte.as_pointer(), *[_INTEGER] * 3])
    function = builder.module.declare_intrinsic("llvm.prefetch", [byte.as_pointer()], kind)
    read, second_level, data = map(_INTEGER, (0, 2, 1))
    builder.call(function, [_pointer(builder, address, byte), read, second_level, data])


def _advance(builder: Any, address: Any, expected: Any) -> Any:
    following = builder.add(expected, expected.type(1))
    outcome = builder.cmpxchg(address, expected, following, "acq_rel", "acquire")
    return builder.extract_value(outcome, 1)


def _call(builder: Any, address: Any) -> None:
    builder.call(builder.inttoptr(address, ir.FunctionType(ir.VoidType(), []).as_pointer()), [])


@instruction(_LANES, lambda builder: _VECTOR([-0.0] * LANES))
def zero() -> Array:
    """Return a vector of zeros. They are negative, so that adding them can be left out."""
    return -np.zeros(LANES)


@instruction(_LANES, _broadcast)
def fill(value: float) -> Array:
    """Return a vector with `value` in every lane."""
    return np.full(LANES, value)


@instruction(_LANES, lambda builder, at: builder.load(_pointer(builder, at), align=8))
def load(array: Array, index: int) -> Array:
    """Return the vector that begins at `index`."""
    return array.ravel()[index : index + LANES].copy()


@instruction(types.void, lambda builder, at, x: builder.store(x, _pointer(builder, at), align=8))
def store(array: Array, index: int, vector: Array) -> None:
    """Write `vector` from `index` on."""
    array.ravel()[index : index + LANES] = vector


@instruction(_LANES, _multiply_add)
def multiply_add(factor: Array | float, vector: Array, total: Array) -> Array:
    """Return `factor * vector + total`."""
    return np.asarray(factor * vector + total)


@instruction(types.float64, _sum)
def sum_lanes(vector: Array) -> float:
    """Return the sum of the lanes."""
    return float(vector.sum())


@instruction(types.void, _prefetch)
def prefetch(array: Array, index: int) -> None:
    """Start loading `array[index]` into the cache."""


@instruction(types.int64, lambda builder, at: builder.load_atomic(at, "acquire", 8))
def atomic_load(array: Array, index: int) -> int:
    """Return `array[index]`, and see all that its last writer wrote before it."""
    return int(array[index])


@instruction(types.void, lambda builder, at, step: builder.atomic_rmw("add", at, step, "acq_rel"))
def atomic_add(array: Array, index: int, step: int) -> None:
    """Add `step` to `array[index]`."""
    array[index] += step


@instruction(types.boolean, _advance)
def atomic_advance(array: Array, index: int, expected: int) -> bool:
    """Add 1 to `array[index]` if it equals `expected`, and return whether it did."""
    is_expected = bool(array[index] == expected)
    array[index] += is_expected
    return is_expected


@instruction(types.void, _call)
def call(address: int) -> None:
    """Call the `Callback` at `address`."""
    Callback(int(address))()
