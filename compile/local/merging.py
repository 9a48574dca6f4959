"""Adding up the drives that act alike, such as the pulses of a train."""

from collections.abc import Iterable

import numpy as np
import sympy as sp

from dqme.algebra import Monomial
from dqme.compile.local.products import Drive, Product

_DIGITS = 14  # to which two ratios of coefficients agree if they are the same but for round-off


def fewest_drives(terms: Iterable[tuple[Drive, Product]]) -> list[tuple[Drive, Product]]:
    """Return the same sum with one drive for each distinct coefficient, if that makes fewer.

    Coefficients that differ by a constant factor count as one.
    """
    terms = list(terms)
    coefficients: dict[tuple[Monomial, Monomial], dict[Drive, complex]] = {}
    for drive, (value, ket, bra) in terms:
        if drive != 1:
            coefficients.setdefault((ket, bra), {})[drive] = value
    count = len({drive for parts in coefficients.values() for drive in parts})
    sums: dict[tuple[object, ...], Drive] = {}
    merged = [term for term in terms if term[0] == 1]
    for (ket, bra), parts in coefficients.items():
        values = np.array([*parts.values()], dtype=complex)
        scale = values[0] / abs(values[0]) * abs(values).max()
        key = (*parts, *np.round(values / scale, _DIGITS).tolist())
        if key not in sums:
            if len(sums) + 1 >= count:
                return terms
            sums[key] = _weighted_sum(parts, values / scale)
        merged.append((sums[key], Product(complex(scale), ket, bra)))
    return merged


def _weighted_sum(drives: Iterable[Drive], weights: Iterable[complex]) -> Drive:
    """Return Σ weight·drive, without SymPy's slow search for what could be simplified."""
    summands = [
        sp.Mul(sp.Float(part), *unit, *sp.Mul.make_args(drive), evaluate=False)
        for drive, weight in zip(drives, weights, strict=True)
        for part, unit in ((weight.real, ()), (weight.imag, (sp.I,)))
        if part
    ]
    return sp.Add(*summands, evaluate=False)
