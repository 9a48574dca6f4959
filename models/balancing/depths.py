"""Truncations that keep the auxiliary density operators (ADOs) by their Hankel values.

A quantum in a dissipaton of Hankel value σ makes an ADO less important by w = σ/(1 + 1.5σ). The
ADOs with Π w^n ≥ ε are those within the depths ln ε / ln w.
"""

from collections.abc import Iterator, Mapping
from typing import TypeVar

import numpy as np

from dqme.models.densities.arrays import Reals

_LEAST_GAIN = 1.5  # of a tier, however large σ is: the system's dephasing then cuts the memory
_STEP = 10  # by which ε falls from one truncation to the next
_LEAST_GROWTH = 1.5  # a truncation that adds fewer ADOs may hide an error
_DEEPEST = 200
_BINS = 400  # into which `count_ados` divides the budget

_Values = TypeVar("_Values", float, Reals)


def importance(hankel: _Values) -> _Values:
    """Return the factor w by which one quantum of each dissipaton lowers an ADO's importance."""
    return hankel / (1 + _LEAST_GAIN * hankel)


def depths_for(hankel: Reals, threshold: float, least: int = 1) -> Reals:
    """Return the depths that keep the ADOs of an importance above `threshold`.

    None is below `least`, since a dissipaton that is left out altogether fakes convergence.
    """
    return np.asarray(np.maximum(np.log(threshold) / np.log(importance(hankel)), least).round(2))


def count_ados(depths: Reals, is_fermionic: list[bool]) -> float:
    """Return about how many occupations have Σ n/depth ≤ 1, with both sides of a fermion."""
    counts = np.zeros(_BINS + 1)
    counts[0] = 1
    for depth, is_fermion in zip(depths, is_fermionic, strict=True):
        cost = max(int(_BINS / depth), 1)
        ways = np.zeros(_BINS + 1)
        if is_fermion:
            ways[: 3 * cost : cost] = [1, 2, 1][: _BINS // cost + 1]
        else:
            ways[::cost] = 1
        counts = np.convolve(counts, ways)[: _BINS + 1]
    return float(counts.sum())


def ever_finer(
    hankel: Mapping[str, float], is_fermionic: list[bool], least: int
) -> Iterator[dict[str, float]]:
    """Yield values for `depth`, each of which divides ε by 10 or by a power of it."""
    values = np.array(list(hankel.values()))
    threshold = 1.0
    ados = 0.0
    while (depths := depths_for(values, threshold := threshold / _STEP, least)).max() <= _DEEPEST:
        count = count_ados(depths, is_fermionic)
        is_complete = all(is_fermionic) and (2 / depths).sum() <= 1
        if count >= _LEAST_GROWTH * ados or is_complete:
            ados = count
            yield dict(zip(hankel, depths.tolist(), strict=True))
        if is_complete or threshold < np.finfo(float).tiny * _STEP:
            return
