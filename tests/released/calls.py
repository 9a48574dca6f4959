"""The calls with which release 0.1.0 wrote the files in the folder of that name.

Do not edit them: a sweep recognises `point` by its code and by the globals that it reads.
"""

import numpy as np
import scipy
import sympy as sp

import dqme

s = dqme.Spin("s")
UP = (1 + s.z) / 2


def equation(bias=1.0):
    return dqme.embed(bias * s.z + s.x, dqme.BosonBath(s.z, [0.3 - 0.1j, 0.1], [1, 4]))


def pauli_sum():
    bias = sp.Symbol("bias", real=True) / 3 + sp.cos(dqme.t)
    return dqme.encode(equation(bias), n_max=2).generator


def result():
    return dqme.solve(equation(), UP, [0, 1, 2], observables={"⟨σz⟩": s.z, "c": s.plus}, depth=5)


def long_run(checkpoint):
    """Stored when it was killed near t = 220."""
    driven = equation(1 + sp.cos(0.7 * dqme.t))
    times = np.linspace(0, 1000, 11)
    return dqme.solve(driven, UP, times, observables={"z": s.z}, depth=8, checkpoint=checkpoint)


def point(bias):
    return dqme.solve(equation(bias), UP, [1, 2], observables={"z": s.z}, depth=4)


DRUDE = dqme.Drude(0.1, 1)
BATH = dqme.BosonBath.from_spectral_density(DRUDE, s.z, 1.0, terms=2, method="matsubara")
FREE_BATH = dqme.BosonBath.from_spectral_density(DRUDE, s.z, 1.0, tol=0.1, method="matsubara")
c, k, N = dqme.Fermion("c"), *sp.symbols("k N", integer=True)
CHAIN = dqme.Sum(c[k].n, (k, 0, N - 1))


def with_a_bath(bias):
    driven = dqme.embed(bias * s.z + s.x, BATH)
    return dqme.solve(driven, UP, [1, 2], observables={"z": s.z}, depth=4)


def weight(bath):
    return bath.eta.sum()


def chain_terms(sites):
    return len(CHAIN.subs({N: sites}).terms)


SWEEPS = {
    "sweep_with_a_bath": (with_a_bath, {"bias": [0.0, 0.5]}),
    "sweep_over_baths": (weight, {"bath": [BATH, FREE_BATH]}),
    "sweep_with_a_sum": (chain_terms, {"sites": [3]}),
}


def readable():
    """What a function may read, each with its digest in `digests.json`."""
    x, omega = sp.Symbol("x", real=True), np.arange(1.0, 9)
    bath = dqme.BosonBath(s.z, [0.25 - 0.125j, 0.5], [1, 4 + 1j])
    lead = dqme.FermionBath(c, [0.25, 0.5j], [1 + 1j, 2], [0.5, 0.25], [1 - 1j, 2])
    poles = {"terms": 2, "method": "matsubara"}
    closed = dqme.BosonBath.from_spectral_density(DRUDE, s.z, 1, terminator=True, **poles)
    band = dqme.FermionBath.from_spectral_density(dqme.Lorentzian(0.1, 5), c, 1, mu=0.3, **poles)
    junction = dqme.embed(c.n / 2, [lead, band])
    damped = dqme.embed(s.x + x * s.z, bath) + 0.1 * dqme.dissipator(s.minus)
    names = "embed encode solve steady_state lcu_trotter commutator BosonBath Drude Spin Result"
    return {
        "names": [getattr(dqme, name) for name in names.split()],
        "operators": [s, c, dqme.Boson("a", 3).n, dqme.Levels("l", 3).ketbra(0, 1), x * dqme.rho],
        "densities": [DRUDE + 2 * dqme.Ohmic(1, 2), dqme.SpectralDensity.from_table(omega, omega)],
        "baths": [bath, lead, closed, band, BATH.with_coupling(s.x)],
        "correlated": dqme.CorrelatedBath([s.x, s.z], [[[1], [0.25]], [[0.25], [1]]], [2]),
        "rotating": dqme.RotatingWaveBath(s.minus, [], [], [0.25], [1 + 1j]),
        "bare coupling": dqme.RotatingWaveBath(dqme.Boson("a", 2), [0.1], [1], [0.2], [1]),
        "complex coupling": dqme.RotatingWaveBath(s.x - 1j * s.y, [0.1], [1], [0.2], [1]),
        "equations": [damped, damped.subs({x: 0.3}), dqme.embed(s.x, closed)],
        "by hand": dqme.Equation(dqme.dissipator(s.minus)),
        "observables": [junction, lead.current, band.coupling_energy, bath, bath.coupling_energy],
        "model": dqme.Model(equation(), UP, {"z": s.z}, [0, 1]),
        "encoded": dqme.encode(dqme.embed(s.x, bath), n_max=1),
    }


def fitted():
    """Baths whose digests in `fits.json` hold every bit of a numerical fit."""
    boson, fermion = dqme.BosonBath.from_spectral_density, dqme.FermionBath.from_spectral_density
    omega, loose = np.linspace(0.25, 10, 40), {"terms": 3, "tol": 1.0}
    table = dqme.SpectralDensity.from_table(omega, omega * np.exp(-omega))
    return {
        "default": boson(DRUDE, s.z, 1.0),
        "pade": boson(DRUDE, s.z, 1.0, terminator=True, **loose),
        "ohmic": boson(dqme.Ohmic(0.1, 2), s.z, 0.5, **loose),
        "table": boson(table, s.z, 0.5, **loose),
        "lead": fermion(dqme.Lorentzian(0.1, 5), c, 1.0, mu=0.3, **loose),
    }


def rounding():
    """What differs between processors and between builds of NumPy and SciPy, as fits do."""
    matrix = np.exp(1j * np.arange(3600.0).reshape(60, 60) ** 1.5)
    return [np.__version__, scipy.__version__, np.linalg.svd(matrix @ matrix)[1][::10].tolist()]
