"""The models of the MPS benchmark, with independent answers where there are any."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import dqme
from benchmarks.solver_models import FMO
from dqme.models.units import kelvin, wavenumber

SUB_OHMIC_FILE = Path(__file__).parent / "data" / "sub-ohmic-exponents.csv"
SUB_OHMIC_TIMES = [1, 2, 4, 6, 8, 10]
SUB_OHMIC_Z = [0.714684, 0.474471, 0.411411, 0.411210, 0.409179, 0.409813]  # mpsqd at rank 32

# A model of a pigment's vibrations, not a measurement: frequency in 1/cm, and Huang-Rhys factor.
VIBRATIONS = {
    46: 0.011,
    68: 0.011,
    117: 0.009,
    180: 0.022,
    202: 0.011,
    285: 0.011,
    480: 0.008,
    750: 0.01,
}


class Case(NamedTuple):
    equation: dqme.Equation
    rho0: object
    observables: dict


def sub_ohmic():
    """A spin with 12 exponentials for `Ohmic(0.15π, 5, s=0.5)` at T = 0."""
    s = dqme.Spin("s")
    columns = np.loadtxt(SUB_OHMIC_FILE, delimiter=",", skiprows=1)
    eta, gamma = columns.view(complex).T
    return dqme.embed(s.x / 2, dqme.BosonBath(s.z, eta, gamma))


def fermion_chain(length):
    """Hopping 1 between two biased leads of two Padé terms each, with every second site filled."""
    c = dqme.Fermion("c")
    hopping = sum(c[i].dag() * c[i + 1] for i in range(length - 1))
    leads = []
    for end, mu in (c[0], 1), (c[length - 1], -1):
        fit = dqme.FermionBath.from_spectral_density(
            dqme.Lorentzian(0.5, 4, center=mu), end, 1, mu=mu, terms=2, method="pade", tol=np.inf
        )
        exponents = fit.eta_plus, fit.gamma_plus, fit.eta_minus, fit.gamma_minus
        leads.append(dqme.FermionBath(end, *exponents))
    rho0 = [c[i].n if i % 2 else 1 - c[i].n for i in range(length)]
    equation = dqme.embed(-hopping - hopping.dag(), leads)
    return Case(equation, rho0, {f"n{i}": c[i].n for i in range(length)})


def one_particle_occupations(case, times):
    """The occupations of `fermion_chain`, from the closed equations of its two-point functions.

    C is ⟨c†c⟩, X pairs a site with an exponential of a lead, and Y pairs two exponentials.
    """
    n = len(case.rho0)
    leads = case.equation.baths
    plus, minus, gamma = (
        np.array([value for lead in leads for value in getattr(lead, name)], dtype=complex)
        for name in ("eta_plus", "eta_minus", "gamma_plus")
    )
    h = -np.eye(n, k=1) - np.eye(n, k=-1)
    k = len(gamma)
    ends = np.eye(n)[np.repeat([0, n - 1], k // 2)]
    width = (plus + minus.conj())[:, None]

    def slope(_, y):
        C, X, Y = (
            part.reshape(rows, -1)
            for part, rows in zip(np.split(y, [n * n, n * (n + k)]), (n, k, k), strict=True)
        )
        inflow = ends.T @ X
        mixing = -width * (ends @ X.conj().T)
        dC = 1j * (h @ C - C @ h) + inflow + inflow.conj().T
        dX = -gamma[:, None] * X - 1j * X @ h + plus[:, None] * ends - width * (ends @ C) + Y @ ends
        dY = -np.add.outer(gamma, gamma.conj()) * Y + mixing + mixing.conj().T
        return np.concatenate([dC.ravel(), dX.ravel(), dY.ravel()])

    start = np.append(np.diag(np.arange(n) % 2), np.zeros(k * (n + k), complex))
    solution = solve_ivp(slope, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-11)
    return solution.y[: n * n : n + 1].real.T


def structured_fmo():
    """FMO at 77 K. Each site has two Padé terms of a Drude bath, and eight damped vibrations."""
    sites = dqme.Levels("sites", 7)
    temperature = 77 * kelvin
    drude = dqme.BosonBath.from_spectral_density(
        dqme.Drude(35 * wavenumber, 1 / 0.05),
        sites.ketbra(0, 0),
        temperature,
        terms=2,
        method="pade",
        tol=np.inf,
    )
    eta = [*drude.eta]
    gamma = [*drude.gamma]
    for frequency, huang_rhys in VIBRATIONS.items():
        omega = frequency * wavenumber
        occupation = 1 / np.expm1(omega / temperature)
        eta += [huang_rhys * omega**2 * (occupation + 1), huang_rhys * omega**2 * occupation]
        gamma += [1 / 0.5 + 1j * omega, 1 / 0.5 - 1j * omega]
    projectors = {f"P{i + 1}": sites.ketbra(i, i) for i in range(7)}
    baths = [dqme.BosonBath(projector, eta, gamma) for projector in projectors.values()]
    return Case(dqme.embed(sites.operator(FMO * wavenumber), baths), projectors["P1"], projectors)


def spin_chain(length):
    """An XX chain that starts with a domain wall. Each spin dephases in a bath of its own."""
    s = dqme.Spin("s")
    h = sum(s[i].x * s[i + 1].x + s[i].y * s[i + 1].y for i in range(length - 1)) / 2
    baths = [dqme.BosonBath(s[i].z, [0.1 - 0.025j], [1]) for i in range(length)]
    rho0 = [(1 + (1 if 2 * i < length else -1) * s[i].z) / 2 for i in range(length)]
    return Case(dqme.embed(h, baths), rho0, {f"z{i}": s[i].z for i in range(length)})
