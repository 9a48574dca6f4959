"""Correlation functions by SciPy's quadrature, which shares nothing with the package's own."""

from itertools import pairwise

import numpy as np
from scipy.integrate import quad
from scipy.special import expit

from dqme.algebra import Fermion, Spin
from dqme.models import BosonBath, FermionBath

SPIN = Spin("s")
ORBITAL = Fermion("c")


def bosons(J, temperature, **options):
    return BosonBath.from_spectral_density(J, SPIN.z, temperature, **options)


def fermions(J, temperature, **options):
    return FermionBath.from_spectral_density(J, ORBITAL, temperature, **options)


def _integral(function, edges, t, weight):
    return sum(
        quad(function, low, high, weight=weight, wvar=t, epsabs=1e-10, limit=400)[0]
        for low, high in pairwise(edges)
    )


def bosonic_quadrature(J, temperature, times, edges=(1e-9, 0.1, 1, 5, 50, np.inf)):
    def even(w):
        return J(w) / np.tanh(w / (2 * temperature)) if temperature else J(w)

    values = [_integral(even, edges, t, "cos") - 1j * _integral(J, edges, t, "sin") for t in times]
    return np.array(values) / np.pi


def fermionic_quadrature(J, temperature, mu, sigma, times, edges):
    def occupied(w):
        x = sigma * (mu - w)
        return J(w) * (expit(x / temperature) if temperature else x > 0)

    parts = [[_integral(occupied, edges, t, kind) for kind in ("cos", "sin")] for t in times]
    return np.array(parts) @ [1, sigma * 1j] / np.pi


def distance(found, true):
    return np.abs(found - true).max() / np.abs(true).max()
