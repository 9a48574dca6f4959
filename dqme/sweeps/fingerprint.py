"""Digests that tell whether a function or a value is the same as in an earlier process.

A pickle will not do: its bytes depend on hash seeds, line numbers and a notebook's cell names.
"""

import copyreg
import dis
import hashlib
import importlib.util
import re
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator, MappingView
from contextlib import suppress
from functools import cache, cached_property, partial
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from dqme.algebra.equation import STAND_IN

_RANDOM_NAME = re.compile(re.escape(STAND_IN) + "[0-9a-f]+")


class Likeness(NamedTuple):
    """A stand-in with the digest of a value that has this type and these parts."""

    type_name: str
    parts: list[Any]


def fingerprint(value: Any, rewrite: Callable[[Any], Any] = lambda part: part) -> str:
    """Return a digest of `value` and of all that it refers to.

    A function counts with its code, defaults, closure and the globals that it reads. Code from
    an installed library counts by its name alone. Each part counts as what `rewrite` makes of it.
    """
    return _Walk(rewrite).digest(value)


class Identity(NamedTuple):
    """A `digest`, and the `opaque` types in it, whose values could not be looked into."""

    digest: str
    opaque: list[type]


def identity(value: Any) -> Identity:
    """Return the `fingerprint` with what that leaves out to stay as release 0.2 stored it.

    That is the user's modules which a function imports in its body, the attributes of a function,
    and the parameters of an object that wraps one.
    """
    walk = _ThoroughWalk(lambda part: part)
    return Identity(walk.digest(value), walk.opaque)


class _Walk:
    def __init__(self, rewrite: Callable[[Any], Any]) -> None:
        self._rewrite = rewrite
        self._digests: dict[int, tuple[str, Any]] = {}  # holds the value, so its id is not reused
        self._bath_numbers: dict[str, int] = {}
        self.opaque: list[type] = []

    def digest(self, value: Any) -> str:
        if id(value) not in self._digests:
            self._digests[id(value)] = ("cycle", value)
            seen = self._rewrite(value)
            label, content = (
                seen if isinstance(seen, Likeness) else (type(seen).__name__, self._content(seen))
            )
            if not isinstance(content, bytes):
                content = " ".join(map(self.digest, content)).encode()
            self._digests[id(value)] = (hashlib.sha256(label.encode() + content).hexdigest(), value)
        return self._digests[id(value)][0]

    def _content(self, value: Any) -> bytes | list[Any]:
        """Return the bytes that identify `value`, or its parts."""
        if value is None or type(value) in (bool, int, float, complex, bytes):
            return repr(value).encode()
        if type(value) is str:
            return ascii(_RANDOM_NAME.sub(self._bath_number, value)).encode()
        if type(value) in (tuple, list) or isinstance(value, MappingView):
            return list(value)
        if type(value) in (dict, MappingProxyType):
            return [item for item in value.items() if not _is_written_late(item)]
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return f"{value.dtype}{value.shape}".encode() + value.tobytes()
        if isinstance(value, CodeType):
            arguments = (value.co_argcount, value.co_varnames, value.co_freevars)
            return [value.co_code, value.co_consts, value.co_names, arguments]
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, FunctionType):
            return _function_parts(value)
        if isinstance(value, type):
            if _is_library(value.__module__):
                return _full_name(value)
            members = [m for m in vars(value).items() if m[0] not in _BOOKKEEPING]
            return [value.__bases__, *(m for m in members if not _is_written_late(m))]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        # Decorated functions: `functools.cache`, `staticmethod`, `numba.njit`.
        wrapped = getattr(value, "__wrapped__", None) if callable(value) else None
        if isinstance(function := wrapped or getattr(value, "__func__", None), FunctionType):
            return [function, getattr(value, "__self__", None)]
        if (parts := _object_parts(value)) is None and not isinstance(value, _LOCKS):
            self.opaque.append(type(value))
        return parts or [type(value)]

    def _bath_number(self, match: re.Match[str]) -> str:
        """Baths name their dissipatons at random, so number them as they appear."""
        return f"{STAND_IN}{self._bath_numbers.setdefault(match[0], len(self._bath_numbers))}"


class _ThoroughWalk(_Walk):
    def _content(self, value: Any) -> bytes | list[Any]:
        content = super()._content(value)
        if isinstance(content, bytes) or isinstance(value, type) or not callable(value):
            return content
        if isinstance(value, FunctionType):
            return [*content, *_further_parts(value)]
        is_own = isinstance(value, partial) or not _is_library(type(value).__module__)
        if is_own and hasattr(value, "__wrapped__"):
            return [*content, _object_parts(value)]
        return content


# What Python writes into a class by itself.
_BOOKKEEPING = {"__firstlineno__", "__doc__", "__module__", "_abc_impl"}
_LOCKS = type(threading.Lock()), type(threading.RLock())


def _is_written_late(member: tuple[Any, Any]) -> bool:
    """Whether Python adds this to a class once its annotations are read or an instance is pickled.

    Since Python 3.14 the members of a class are also reached as a plain dict, from the closure of
    the function that makes its annotations.
    """
    name, value = member
    if not isinstance(name, str):
        return False
    is_blank = name in ("__annotations__", "__annotate_func__") and not value
    return is_blank or name in ("__annotations_cache__", "__slotnames__")


def _full_name(code: type | FunctionType) -> list[Any]:
    """Name a library's class or function. Ours may move between modules and stay the same."""
    return [
        "dqme" if str(code.__module__).startswith("dqme.") else code.__module__,
        code.__qualname__,
    ]


def _function_parts(function: FunctionType) -> list[Any]:
    closure = []
    for cell in function.__closure__ or ():
        try:
            closure.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            closure.append(None)
    if _is_library(function.__globals__.get("__name__")):
        made_here = closure if "<locals>" in function.__code__.co_qualname else []
        return [*_full_name(function), made_here]
    instructions = list(_instructions(function.__code__))
    names = {i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    read = [function.__globals__.get(name) for name in sorted(names)]
    modules = [value for value in (*read, *closure) if isinstance(value, ModuleType)]
    read += _members(modules, instructions)
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, read]


def _members(modules: list[ModuleType], instructions: list[dis.Instruction]) -> list[Any]:
    """Return what the `instructions` may read from those `modules` that are the user's."""
    names = sorted({i.argval for i in instructions if i.opcode in dis.hasname})
    found = []
    for module in modules:  # grows, to follow `package.module.name`
        if not _is_library(module.__name__):
            members = [vars(module)[name] for name in names if name in vars(module)]
            modules += [m for m in members if isinstance(m, ModuleType) and m not in modules]
            found += members
    return found


def _further_parts(function: FunctionType) -> list[Any]:
    """Return what a user's function reads from its own attributes and from its own imports."""
    if _is_library(function.__globals__.get("__name__")):
        return []
    instructions = list(_instructions(function.__code__))
    loaded = {i.argval for i in instructions if i.opname == "LOAD_ATTR"}
    stored = {i.argval for i in instructions if i.opname == "STORE_ATTR"}  # such as a counter
    attributes = [item for item in sorted(vars(function).items()) if item[0] in loaded - stored]
    return [*attributes, *_members(list(_imported(function, instructions)), instructions)]


def _imported(function: FunctionType, instructions: list[dis.Instruction]) -> Iterator[ModuleType]:
    """Yield the user's modules that a function imports. No library is loaded for this."""
    steps = [i for i in instructions if i.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname != "IMPORT_NAME":
            continue
        with suppress(Exception):  # it may exist only where the points run, and fails there if not
            package = function.__globals__.get("__package__")
            name = importlib.util.resolve_name("." * level.argval + step.argval, package)
            spec = importlib.util.find_spec(top := name.partition(".")[0])
            places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
            if not _is_library(top) and not any(p.startswith(_library_folders()) for p in places):
                yield __import__(name, fromlist=members.argval)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _object_parts(value: Any) -> list[Any] | None:
    """Return what pickling would keep of `value`, without the properties it has cached."""
    kind = type(value)
    try:
        reducer = copyreg.dispatch_table.get(kind)
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # a lock or an open file has no value to compare
        return None
    if isinstance(reduced, str):
        return [kind, reduced]
    parts = [list(part) if isinstance(part, Iterator) else part for part in reduced]
    if len(parts) > 2 and isinstance(state := parts[2], dict):
        parts[2] = {
            name: attribute
            for name, attribute in state.items()
            if not isinstance(getattr(kind, str(name), None), cached_property)
        } or None
    return parts


def _is_library(module_name: str | None) -> bool:
    package = (module_name or "__main__").partition(".")[0]
    if package == "dqme" or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and file.startswith(_library_folders())


@cache
def _library_folders() -> tuple[str, ...]:
    return (sysconfig.get_path("purelib"), *site.getsitepackages(), site.getusersitepackages())
