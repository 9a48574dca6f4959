"""Steady states and spectra of an MPS, against the Bethe ansatz, Friedel and Landauer.

Run as `python -m benchmarks.mps_steady [fixed] [search]`, with one BLAS thread. The part `fixed`
gives the exponentials and the bond dimension, and the part `search` only `tol`.
"""

import argparse
import resource
import time
import warnings
from itertools import pairwise

import numpy as np

import dqme
from benchmarks.mps import row, table

UP = dqme.Fermion("up")
DOWN = dqme.Fermion("down")
DOUBLE_OCCUPANCY = {1: 0.179283, 2: 0.123219, 3: 0.085533, 4: 0.062081}  # by the Bethe ansatz
CHAIN_CURRENT = 0.123864  # by Landauer's formula


def wide_band(c, slowest=0.005, fastest=5000, spacing=1.4):
    """Return a lead with J = 1 at T = 0 as exponentials, and the Lindblad terms that go with it.

    The Fermi function is (1 − sign ω)/2, and its constant half is white noise. The rest is the
    trapezoid rule for sign ω = (2/π) ∫ ω γ/(ω² + γ²) d ln γ, which errs by 4 exp(−π²/spacing).
    """
    rates = np.exp(np.arange(np.log(slowest), np.log(fastest), spacing))
    weights = -1j * spacing * rates / np.pi
    # The outermost terms also stand for all the slower ones and all the faster ones.
    weights[[0, -1]] /= 1 - np.exp(-spacing)
    white_noise = dqme.dissipator(c) + dqme.dissipator(c.dag())
    return dqme.FermionBath(c, weights, rates, weights, rates), white_noise


def anderson(u, **exponentials):
    """Return the symmetric Anderson model with U = πuJ, with fixed `exponentials` if given."""
    hamiltonian = np.pi * u * (UP.n - 0.5) * (DOWN.n - 0.5)
    if not exponentials:
        leads = [dqme.FermionBath.from_spectral_density(1, c, 0) for c in (UP, DOWN)]
        return dqme.embed(hamiltonian, leads)
    leads, white_noise = zip(*(wide_band(c, **exponentials) for c in (UP, DOWN)), strict=True)
    return dqme.embed(hamiltonian, leads) + sum(white_noise)


def chain(length=8):
    """Return a chain between two biased leads, and the current from the left one."""
    sites = [dqme.Fermion("c")[i] for i in range(length)]
    hopping = sum(a.dag() * b + b.dag() * a for a, b in pairwise(sites))
    left = dqme.FermionBath.from_spectral_density(0.5, sites[0], 0.2, mu=0.5)
    right = dqme.FermionBath.from_spectral_density(0.5, sites[-1], 0.2, mu=-0.5)
    return dqme.embed(hopping, [left, right]), left.current


def steady(equation, observable, **options):
    state = dqme.steady_state(equation, observables={"o": observable}, **options)
    return state.expect["o"], state.errors.get("o", np.nan), state.settings


def friedel(equation, **options):
    values = dqme.spectral_function(equation, UP, [0], **options)
    error = np.nan if values.errors is None else values.errors[0]
    return np.pi * values[0], np.pi * error, values.settings


def report(name, exact, job, *arguments, **options):
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value, error, settings = job(*arguments, **options)
    seconds = time.process_time() - began
    row(
        name,
        settings.get("method", "sparse"),
        f"{value:.6f}",
        f"{abs(value / exact - 1):.2%}",
        f"{error / exact:.2%}",
        f"{seconds:.1f}",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "; ".join(str(warning.message) for warning in caught),
    )


def run(exponentials, chain_fit, spectrum_tol, **options):
    table("quantity", "method", "value", "error", "stated", "seconds", "peak MB", "warnings")
    for u, exact in DOUBLE_OCCUPANCY.items():
        model = anderson(u, **exponentials)
        report(f"⟨n↑n↓⟩ at u = {u}", exact, steady, model, UP.n * DOWN.n, **options)
    report("πA(0) at u = 2", 1, friedel, anderson(2, **exponentials), **options | spectrum_tol)
    equation, current = chain()
    equation = equation.fitted(tol=chain_fit) if chain_fit else equation
    report("the chain's current", CHAIN_CURRENT, steady, equation, current, **options)


def fixed():
    run({"spacing": 1.4}, 3e-3, {}, bond_dim=60, rtol=1e-4)


def search():
    run({}, None, {"tol": 2e-2}, tol=1e-2, time_limit=300)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fixed, search)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    chosen = parser.parse_args().parts
    friedel(anderson(0, spacing=5), bond_dim=18)  # compiles or loads the kernels
    for name in chosen:
        parts[name]()
