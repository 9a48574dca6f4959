"""Compiling kernels with Numba."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import lower_builtin, type_callable
from numpy.typing import NDArray

from dqme._support.kernel_cache import keep_machine_code

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_addresses: dict[Any, int] = {}
_plain_tasks: dict[int, Callable[..., None]] = {}


def kernel(function: _Function) -> _Function:
    """Compile `function` at its first call, and keep the code on disk if there is a place."""
    return _compiled(function, is_kept=True)


def lean_kernel(function: _Function) -> _Function:
    """Make a kernel that allocates nothing. It compiles faster, and leaks nothing if it raises.

    Its own sums keep their order, so that (t + h) − t is the step that was really taken.
    """
    return _compiled(function, is_kept=True, _nrt=False, fastmath={"contract", "nsz"})


def subroutine(function: _Function) -> _Function:
    """Compile `function` for kernels alone. It allocates nothing, so it counts no references."""
    return _compiled(function, is_kept=False, no_cpython_wrapper=True, _nrt=False)


def inline(function: _Function) -> _Function:
    """Compile a subroutine into its caller, as a call would copy every table's description."""
    return _compiled(function, is_kept=False, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def _compiled(function: _Function, *, is_kept: bool, **options: Any) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    compiled: Any = numba.jit(**(_OPTIONS | options))(function)
    # Compile once for all constant arguments, where Numba would for each of their values.
    if template := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda kinds, *rest: template(
            [numba.types.unliteral(kind) for kind in kinds], *rest
        )
    if is_kept:
        keep_machine_code(compiled)
    return cast(_Function, compiled)


def instruction(result: Any, emit: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Compile calls of the decorated function as `emit(builder, *operands)`, of type `result`.

    An array and an index, as the first two arguments, become the address of that element.
    """

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        if operands and isinstance(signature.args[0], numba.types.Array):
            array = context.make_array(signature.args[0])(context, builder, operands[0])
            index = context.cast(builder, operands[1], signature.args[1], numba.types.intp)
            operands = builder.gep(array.data, [index]), *operands[2:]
        value = emit(builder, *operands)
        return context.get_dummy_value() if result == numba.types.void else value

    return lambda function: _lowered(function, result, lower)


def task(function: _Function) -> _Function:
    """Make a lean kernel for `by_address`. It must return nothing, and raise nothing.

    Numba optimises a subroutine anew within each caller, and each caller's caller. A task is
    compiled once, and only if its address is asked for.
    """
    return _compiled(function, is_kept=True, _nrt=False, no_cpython_wrapper=True)


def by_address(function: _Function) -> _Function:
    """Make `function(address, *arguments)` call the task at `address`. Its body is not used."""
    if numba.config.DISABLE_JIT:
        return cast(_Function, lambda address, *arguments: _plain_tasks[address](*arguments))

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        convention = context.call_conv
        kinds = signature.args[1:]
        kind = convention.get_function_type(numba.types.void, kinds)
        callee = builder.inttoptr(operands[0], kind.as_pointer())
        return convention.call_function(builder, callee, numba.types.void, kinds, operands[1:])[1]

    return _lowered(function, numba.types.void, lower)


def address_of(compiled: Any, *arguments: Any) -> int:
    """Return where the machine code of a kernel is, for arguments of the same types as these."""
    if numba.config.DISABLE_JIT:
        _plain_tasks[id(compiled)] = compiled
        return id(compiled)
    # `numba.typeof` takes a millisecond for a large tuple of arrays.
    if (key := (compiled, _layout(arguments))) not in _addresses:
        compiled.compile(kinds := tuple(map(numba.typeof, arguments)))
        code = compiled.overloads[kinds]
        _addresses[key] = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
    return _addresses[key]


def _layout(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.f_contiguous
    return (type(value), *map(_layout, value if isinstance(value, tuple) else ()))


def _lowered(function: _Function, result: Any, lower: Callable[..., Any]) -> _Function:
    def typer(*kinds: Any) -> Any:
        return result

    vars(typer)["__signature__"] = inspect.signature(function)
    type_callable(function)(lambda _: typer)
    lower_builtin(function, numba.types.VarArg(numba.types.Any))(lower)
    vars(function)["__wrapped__"] = lower  # what the machine code is made from
    return function
