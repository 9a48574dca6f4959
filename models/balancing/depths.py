"""Truncations that keep the auxiliary density operators (ADOs) by their Hankel values.

A quantum in a dissipaton of Hankel value σ makes an ADO less important by w = σ/(1 + 1.5σ). The
ADOs with Π w^n ≥ ε are those within the depths ln ε / ln w.
"""

import numpy as np

from dqme.models.densities.arrays import Reals

_LEAST_GAIN = 1.5  # of a tier, however large σ is: the system's dephasing then cuts the memory
_BINS = 400  # into which `count_ados` divides the budget


def depths_for(hankel: Reals, threshold: float, least: int = 1) -> Reals:
    """Return the depths that keep the ADOs of an importance above `threshold`.

    None is below `least`, since a dissipaton that is left out altogether fakes convergence.
    """
    importances = hankel / (1 + _LEAST_GAIN * hankel)
    return np.asarray(np.maximum(np.log(threshold) / np.log(importances), least).round(2))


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
