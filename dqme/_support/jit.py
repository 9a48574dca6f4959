"""Compiling kernels with Numba, and keeping their machine code between processes.

Numba's own cache looks only at the file of the kernel, so it outlives a change in what the kernel
calls. It also writes into the installed package, where pip leaves it behind. Here machine code is
filed in the user's cache folder, under a digest of all that went into it.
"""

import dis
import hashlib
import inspect
import os
import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import lower_builtin, type_callable
from numba.misc.appdirs import user_cache_dir
from numpy.typing import NDArray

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
_EXTERNAL = r'(?m)^declare [^@]*@"?(?!llvm\.)([\w.]+)|^@"?([\w.]+)"? = external'
_SHELF_LIFE = 30 * 86400  # seconds for which other versions of a kernel are kept
_addresses: dict[Any, int] = {}
_plain_tasks: dict[int, Callable[..., None]] = {}


def kernel(function: _Function) -> _Function:
    """Compile `function` at its first call, and keep the code on disk if there is a place."""
    return _compiled(_Kernel, function)


def lean_kernel(function: _Function) -> _Function:
    """Make a kernel that allocates nothing. It compiles faster, and leaks nothing if it raises.

    Its own sums keep their order, so that (t + h) − t is the step that was really taken.
    """
    return _compiled(_Kernel, function, _nrt=False, fastmath={"contract", "nsz"})


def subroutine(function: _Function) -> _Function:
    """Compile `function` for kernels alone. It allocates nothing, so it counts no references."""
    return _compiled(_Subroutine, function, no_cpython_wrapper=True, _nrt=False)


def inline(function: _Function) -> _Function:
    """Compile a subroutine into its caller, as a call would copy every table's description."""
    return _compiled(_Subroutine, function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def _compiled(kind: type, function: _Function, **options: Any) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    return cast(_Function, kind(function, targetoptions=_OPTIONS | options))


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
    return _compiled(_Kernel, function, _nrt=False, no_cpython_wrapper=True)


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
        return value.dtype, value.ndim, value.flags.c_contiguous
    return (type(value), *map(_layout, value if isinstance(value, tuple) else ()))


def _lowered(function: _Function, result: Any, lower: Callable[..., Any]) -> _Function:
    def typer(*kinds: Any) -> Any:
        return result

    vars(typer)["__signature__"] = inspect.signature(function)
    type_callable(function)(lambda _: typer)
    lower_builtin(function, numba.types.VarArg(numba.types.Any))(lower)
    vars(function)["__wrapped__"] = lower  # what the machine code is made from
    return function


class _Subroutine(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Compile once for all constant arguments, where Numba would for each of their values."""
        return super().get_call_template([numba.types.unliteral(kind) for kind in args], kws)


class _Kernel(_Subroutine):
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, **options)
        self._cache = _MachineCode(self)


class _MachineCode(NullCache, CompileResultCacheImpl):  # type: ignore[misc]
    """The files of one kernel: one for each version of its code, signature and processor."""

    def __init__(self, compiled: _Kernel) -> None:
        self._kernel = compiled

    def _path(self, signature: Any, codegen: Any) -> Path:
        settings = numba.config.OPT, numba.config.BOUNDSCHECK, codegen.magic_tuple()
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        package = self._kernel.__module__.partition(".")[0]
        code = list(_ingredients(self._kernel, package, set()))
        recipe = repr((settings, versions, code, signature, list(_field_names(signature))))
        folder = Path(numba.config.CACHE_DIR or user_cache_dir(), "dqme")
        name = self._kernel.__name__.strip("<>")
        return folder / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:32]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            stored = self._path(sig, target_context.codegen()).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            return None
        try:
            symbols, code = pickle.loads(stored[32:])
        except (ImportError, AttributeError):  # the class of an argument has moved
            return None
        rtsys.initialize(target_context)
        if not all(map(llvmlite.binding.address_of_symbol, symbols)):
            target_context.refresh()  # loads all that Numba can compile, which outlasts most runs
        return self.rebuild(target_context, code)

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            return
        symbols = ["".join(name) for name in re.findall(_EXTERNAL, cres.library.get_llvm_str())]
        path = self._path(sig, cres.codegen)
        code = dumps((symbols, self.reduce(cres)))
        with suppress(OSError):  # without a place to write, each process compiles for itself
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.urandom(8).hex()}")
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
            for other in path.parent.glob(f"{path.name.partition('-')[0]}-*"):
                if other.stat().st_mtime < time.time() - _SHELF_LIFE:
                    other.unlink()


def _ingredients(value: Any, package: str, seen: set[Any]) -> Iterator[Any]:
    """Yield the bytecode and the constants of `value`, and of all that it uses from `package`."""
    for option, setting in sorted(getattr(value, "targetoptions", {}).items()):
        yield option, sorted(setting) if isinstance(setting, set) else setting
    value = inspect.unwrap(value)
    if not isinstance(value, FunctionType):
        if isinstance(value, np.ndarray):
            yield value.dtype, value.shape, value.tobytes()
        else:
            yield getattr(value, "__name__", value), getattr(value, "_fields", None)
    elif value.__module__.partition(".")[0] != package or value in seen:
        yield value.__module__, value.__qualname__
    else:
        seen.add(value)
        codes = [value.__code__]
        names = list[str]()
        for code in codes:
            codes += [item for item in code.co_consts if isinstance(item, CodeType)]
            names += code.co_names
            yield value.__module__, value.__qualname__, code.co_code, code.co_names
            yield [item for item in code.co_consts if not isinstance(item, CodeType)]
        steps = (step for code in codes for step in dis.get_instructions(code))
        loaded = (step.argval for step in steps if step.opname == "LOAD_GLOBAL")
        used = [value.__globals__[name] for name in loaded if name in value.__globals__]
        for item in used:
            if isinstance(item, ModuleType) and item.__name__.partition(".")[0] == package:
                used += [v for k, v in vars(item).items() if k in names and not inspect.ismodule(v)]
        used += [cell.cell_contents for cell in value.__closure__ or ()]
        for item in (*used, *(value.__defaults__ or ())):
            yield from _ingredients(item, package, seen)


def _field_names(kinds: Any) -> Iterator[Any]:
    """Yield the fields of the named tuples among `kinds`, which Numba does not print."""
    for kind in kinds:
        if isinstance(kind, numba.types.BaseNamedTuple):
            yield kind.fields
            yield from _field_names(kind)
