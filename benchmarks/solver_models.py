"""The models of the solver benchmark, each for dqme and for QuTiP with the same exponents."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import dqme
from dqme.models.densities import Drude, Lorentzian
from dqme.models.units import kelvin, wavenumber

# The usual seven-site Hamiltonian of the Fenna-Matthews-Olson complex, in 1/cm.
FMO = np.array(
    [
        [200, -87.7, 5.5, -5.9, 6.7, -13.7, -9.9],
        [-87.7, 320, 30.8, 8.2, 0.7, 11.8, 4.3],
        [5.5, 30.8, 0, -53.5, -2.2, -9.6, 6.0],
        [-5.9, 8.2, -53.5, 110, -70.7, -17.0, -63.3],
        [6.7, 0.7, -2.2, -70.7, 270, 81.1, -1.3],
        [-13.7, 11.8, -9.6, -17.0, 81.1, 420, 39.7],
        [-9.9, 4.3, 6.0, -63.3, -1.3, 39.7, 230],
    ]
)


class Case(NamedTuple):
    hamiltonian: dqme.Operator
    baths: list
    rho0: dqme.Operator
    times: np.ndarray
    depth: int


def pade(kind, density, coupling, temperature, terms, **options):
    return kind.from_spectral_density(
        density, coupling, temperature, terms=terms, method="pade", tol=np.inf, **options
    )


def fmo(depth=4):
    sites = dqme.Levels("sites", 7)
    density = Drude(35 * wavenumber, 1 / 0.166)
    baths = [pade(dqme.BosonBath, density, sites.ketbra(i, i), 77 * kelvin, 2) for i in range(7)]
    hamiltonian = sites.operator(FMO * wavenumber)
    return Case(hamiltonian, baths, sites.ketbra(0, 0), np.linspace(0, 1, 101), depth)


def anderson():
    up, down = dqme.Fermion("up"), dqme.Fermion("down")
    baths = [pade(dqme.FermionBath, Lorentzian(0.125, 1), c, 0.125, 3) for c in (up, down)]
    hamiltonian = -0.5 * (up.n + down.n) + up.n * down.n
    return Case(hamiltonian, baths, up.n * down.n, np.linspace(0, 10, 101), 12)


def two_leads():
    up, down = dqme.Fermion("up"), dqme.Fermion("down")
    baths = [
        pade(dqme.FermionBath, Lorentzian(0.0625, 1), c, 0.125, 5, mu=mu)
        for c in (up, down)
        for mu in (0.25, -0.25)
    ]
    hamiltonian = -0.5 * (up.n + down.n) + up.n * down.n
    return Case(hamiltonian, baths, up.n * down.n, np.linspace(0, 10, 101), 3)


def double_impurity():
    up1, down1, up2, down2 = orbitals = [dqme.Fermion(f"c{i}") for i in range(4)]
    n1, n2 = up1.n + down1.n, up2.n + down2.n
    hop = up1.dag() * up2 + down1.dag() * down2
    hamiltonian = -18 * (n1 + n2) + 12 * (up1.n * down1.n + up2.n * down2.n + n1 * n2)
    baths = [pade(dqme.FermionBath, Lorentzian(1, 50), c, 5, 1) for c in orbitals]
    rho0 = up1.n * down1.n * (1 - up2.n) * (1 - down2.n)
    return Case(hamiltonian + 10 * (hop + hop.dag()), baths, rho0, np.linspace(0, 1, 101), 8)


def strong_coupling():
    s = dqme.Spin("s")
    baths = [pade(dqme.BosonBath, Drude(2, 1), s.z, 1, 4)]
    return Case(0.5 * s.z + s.x, baths, (1 + s.z) / 2, np.linspace(0, 10, 101), 16)


def low_temperature():
    s = dqme.Spin("s")
    baths = [pade(dqme.BosonBath, Drude(0.2, 1), s.z, 0.05, 13)]
    return Case(0.5 * s.z + s.x, baths, (1 + s.z) / 2, np.linspace(0, 20, 101), 5)


CASES: dict[str, Callable[[], Case]] = {
    "FMO": fmo,
    "Anderson": anderson,
    "Anderson, two leads": two_leads,
    "double impurity": double_impurity,
    "spin-boson, strong coupling": strong_coupling,
    "spin-boson, low temperature": low_temperature,
}


def solve(case, **options):
    equation = dqme.embed(case.hamiltonian, case.baths)
    return dqme.solve(equation, case.rho0, case.times, depth=case.depth, **options).states


def qutip_solver(case):
    """Return QuTiP's solver for `case`, and its initial state."""
    import qutip
    from qutip.solver.heom import BosonicBath, FermionicBath, HEOMSolver

    from dqme.compile.local.space import SystemSpace

    space = SystemSpace(case.hamiltonian.modes)

    def qobj(operator):
        return qutip.Qobj(space.matrix(operator)).to("csr")

    def twin(bath):
        if isinstance(bath, dqme.FermionBath):
            exponents = bath.eta_plus, bath.gamma_plus, bath.eta_minus, bath.gamma_minus
            return FermionicBath(qobj(bath.coupling), *exponents)
        rates = bath.gamma.real  # Drude exponents are real, so each stays one term
        return BosonicBath(qobj(bath.coupling), bath.eta.real, rates, bath.eta.imag, rates)

    solver = HEOMSolver(qobj(case.hamiltonian), [*map(twin, case.baths)], case.depth)
    return solver, qobj(case.rho0).to("dense")
