"""Keeping the machine code of kernels between processes.

Numba's own cache looks only at the file of the kernel, so it outlives a change in what the kernel
calls. It also writes into the installed package, where pip leaves it behind. Here machine code is
filed in the user's cache folder, under a digest of all that went into it.

That takes parts of Numba which are not public. Where they have changed, its own cache serves, in a
folder that is named after the state of all the package's files.
"""

import dis
import hashlib
import inspect
import os
import pickle
import re
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite.binding
import numba
import numpy as np

_EXTERNAL = r'(?m)^declare [^@]*@"?(?!llvm\.)([\w.]+)|^@"?([\w.]+)"? = external'
_SHELF_LIFE = 30 * 86400  # seconds for which other versions of a kernel are kept
_NAME_LENGTH = 32  # hexadecimal digits of a digest
_CHECKSUM = hashlib.sha256().digest_size  # bytes, which open each file


def keep_machine_code(compiled: Any) -> None:
    """Give a function of Numba a cache on disk, if there is a place for one."""
    if (folder := cache_folder()) is None:
        return
    try:
        compiled._cache = _own_cache_class()(compiled, folder)
    except Exception:
        _use_public_cache(compiled, folder)


def cache_folder() -> Path | None:
    """Return the package's folder among the user's caches, if the user has a home."""
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR, "dqme")
    variable, default = {
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": ("", "~/Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    # An empty or a relative value counts as none, or the files would follow the working folder.
    places = os.environ.get(variable, ""), os.path.expanduser(default)
    return next((Path(place, "dqme") for place in places if os.path.isabs(place)), None)


def _use_public_cache(compiled: Any, folder: Path) -> None:
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder / f"numba-{_state_of(_package(compiled))}")
    try:
        with suppress(OSError, RuntimeError):  # there is no place to write
            os.makedirs(numba.config.CACHE_DIR, mode=0o700, exist_ok=True)
            compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = users_folder


def _package(compiled: Any) -> str:
    return str(compiled.__module__.partition(".")[0])


@cache
def _state_of(package: str) -> str:
    """Return a digest of the source files of a `package`."""
    digest = hashlib.sha256()
    for root in getattr(sys.modules[package], "__path__", ()):
        for folder, _, names in sorted(os.walk(root, followlinks=True)):
            for name in sorted(name for name in names if name.endswith(".py")):
                digest.update(Path(folder, name).read_bytes())
    return digest.hexdigest()[:_NAME_LENGTH]


@cache
def _own_cache_class() -> type:
    """Return the class of our cache. This fails if Numba has moved what it builds on."""
    from numba.core.caching import CompileResultCacheImpl, NullCache
    from numba.core.runtime import rtsys
    from numba.core.serialize import dumps

    class OwnCache(_MachineCode, NullCache, CompileResultCacheImpl):  # type: ignore[misc]
        runtime = rtsys
        pickled = staticmethod(dumps)

    return OwnCache


class _MachineCode:
    """The files of one kernel: one for each version of its code, signature and processor."""

    # Numba's parts, which `_own_cache_class` supplies.
    rebuild: Any
    reduce: Any
    runtime: Any
    pickled: Any

    def __init__(self, compiled: Any, folder: Path) -> None:
        if not hasattr(compiled._cache, "load_overload"):
            raise TypeError("Numba no longer asks a cache in this way")
        self._unused = compiled._cache  # Numba's cache that keeps nothing
        self._kernel = compiled
        self._folder = folder

    def load_overload(self, *arguments: Any, **named: Any) -> Any:
        try:
            return self._load(*arguments, **named)
        except Exception:
            return self._public().load_overload(*arguments, **named)

    def save_overload(self, *arguments: Any, **named: Any) -> None:
        try:
            self._save(*arguments, **named)
        except OSError:  # without a place to write, each process compiles for itself
            pass
        except Exception:
            self._public().save_overload(*arguments, **named)

    def _public(self) -> Any:
        """Hand the kernel over to Numba's own cache, and return that."""
        self._kernel._cache = self._unused
        _use_public_cache(self._kernel, self._folder)
        return self._kernel._cache

    def _path(self, signature: Any, codegen: Any) -> Path:
        settings = numba.config.OPT, numba.config.BOUNDSCHECK, codegen.magic_tuple()
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        code = list(_ingredients(self._kernel, _package(self._kernel), set()))
        recipe = repr((settings, versions, code, signature, list(_field_names(signature))))
        name = self._kernel.__name__.strip("<>")
        return (
            self._folder
            / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:_NAME_LENGTH]}.kernel"
        )

    def _load(self, signature: Any, target_context: Any) -> Any:
        try:
            stored = self._path(signature, target_context.codegen()).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(stored[_CHECKSUM:]).digest() != stored[:_CHECKSUM]:
            return None
        try:
            symbols, code = pickle.loads(stored[_CHECKSUM:])
        except (ImportError, AttributeError):  # the class of an argument has moved
            return None
        self.runtime.initialize(target_context)
        if not all(map(llvmlite.binding.address_of_symbol, symbols)):
            target_context.refresh()  # loads all that Numba can compile, which outlasts most runs
        return self.rebuild(target_context, code)

    def _save(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            return
        symbols = ["".join(name) for name in re.findall(_EXTERNAL, result.library.get_llvm_str())]
        path = self._path(signature, result.codegen)
        code = self.pickled((symbols, self.reduce(result)))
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
        if setting is not None:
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
