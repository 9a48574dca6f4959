"""Checking and pairing the exponentials of a correlation function Σ η_k e^(−γ_k t)."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import Coefficient
from dqme.algebra.scalars import add, as_coefficient, conjugate, is_number, is_plain, to_plain
from dqme.models.densities.arrays import LARGEST_ENERGY

_DIGITS = 12  # after the first, in which two exponents must agree to be one
_REAL = 1e-13  # of its real part: an imaginary part of an exponent that is round-off


def coefficient_array(values: Any, name: str, ndim: int = 1) -> NDArray[Any]:
    """Return `values` as a read-only array: complex, or of objects if any is exact or symbolic."""
    given = np.array(values, dtype=object, ndmin=1)
    if given.ndim != ndim:
        raise ValueError(f"`{name}` must have {ndim} dimension(s), but has the shape {given.shape}")
    try:
        entries = [as_coefficient(value) for value in given.flat]
    except (TypeError, ValueError) as error:
        raise type(error)(f"`{name}` is not valid: {error}") from None
    plain = all(map(is_plain, entries)) and not any(isinstance(v, sp.Expr) for v in given.flat)
    array = np.array(entries, dtype=complex if plain else object).reshape(given.shape)
    array.flags.writeable = False
    return array


def checked_exponents(
    eta: Any, gamma: Any, suffix: str = "", ndim: int = 1
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the arrays η and γ, refusing unequal lengths and growing exponentials."""
    eta = coefficient_array(eta, f"eta{suffix}", ndim)
    gamma = coefficient_array(gamma, f"gamma{suffix}")
    if eta.shape[-1] != len(gamma):
        raise ValueError(
            f"`eta{suffix}` and `gamma{suffix}` must have the same length, "
            f"but have {eta.shape[-1]} and {len(gamma)}"
        )
    for k, rate in enumerate(gamma.tolist()):
        if is_number(rate) and to_plain(rate).real < 0:
            raise ValueError(
                f"`gamma{suffix}` must not have a negative real part, which makes e^(−γt) grow, "
                f"but gamma{suffix}[{k}] is {rate}"
            )
    _require_at_most(gamma, LARGEST_ENERGY, f"gamma{suffix}")
    _require_at_most(eta, LARGEST_ENERGY**2, f"eta{suffix}")
    return eta, gamma


def _require_at_most(values: NDArray[Any], largest: float, name: str) -> None:
    for value in values.ravel().tolist():
        if is_number(value) and abs(to_plain(value)) > largest:
            raise ValueError(
                f"`{name}` must be at most {largest:g} in size, but holds {value}: "
                "choose a larger unit of energy"
            )


def exponential_sum(eta: NDArray[Any], gamma: NDArray[Any], t: ArrayLike) -> Any:
    """Return Σ η_k e^(−γ_k t), continued to negative times as C(−t) = C(t)*."""
    if not all(map(is_number, eta.ravel().tolist() + gamma.tolist())):
        raise ValueError("a correlation function has values only if its exponents hold no symbol")
    times = np.asarray(t, dtype=float)
    decay = np.exp(-np.multiply.outer(gamma.astype(complex), abs(times)))
    values = np.tensordot(eta.astype(complex), decay, axes=1)
    return np.where(times < 0, values.conj(), values)[()]


class Pair(NamedTuple):
    """An exponent γ, its weight in one sum of exponentials, and the weight of γ* in another."""

    gamma: Coefficient
    direct: Coefficient = 0
    partner: Coefficient = 0


def _identity(gamma: Coefficient) -> Hashable:
    """Return a key that exponents share if they differ by round-off only."""
    if not is_number(gamma):
        return sp.expand(gamma)  # type: ignore[no-any-return]
    number = to_plain(gamma)
    real = number.real + 0.0  # which turns −0 into 0
    imag = number.imag if abs(number.imag) > _REAL * real else 0.0
    return f"{real:.{_DIGITS}e}", f"{imag:.{_DIGITS}e}"


def pair_exponents(
    eta: NDArray[Any], gamma: NDArray[Any], other_eta: NDArray[Any], other_gamma: NDArray[Any]
) -> list[Pair]:
    """Return every distinct exponent among `gamma` and the conjugates of `other_gamma`.

    Equal exponents merge, and a partner that is missing has the weight 0.
    """
    pairs: dict[Hashable, Pair] = {}
    for weight, rate in zip(eta.tolist(), gamma.tolist(), strict=True):
        key = _identity(rate)
        pair = pairs.get(key, Pair(rate))
        pairs[key] = pair._replace(direct=add(pair.direct, weight))
    for weight, rate in zip(other_eta.tolist(), map(conjugate, other_gamma.tolist()), strict=True):
        key = _identity(rate)
        pair = pairs.get(key, Pair(rate))
        pairs[key] = pair._replace(partner=add(pair.partner, weight))
    return list(pairs.values())
