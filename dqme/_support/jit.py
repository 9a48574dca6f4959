"""Compiling kernels with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile `function` at its first call, and keep the code on disk if there is a place."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Numba's answer when neither the package nor the home is writable
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def subroutine(function: _Function) -> _Function:
    """Compile `function` for kernels alone. It allocates nothing, so it counts no references."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def inline(function: _Function) -> _Function:
    """Compile a subroutine into its caller, as a call would copy every table's description."""
    options = {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True, **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))
