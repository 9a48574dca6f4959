"""The models of the solver benchmark, each for dqme and for QuTiP with the same exponents."""

import math
from bisect import bisect
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sympy as sp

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


class Drive(NamedTuple):
    """The term `formula` · `operator` of H, and how QuTiP is given that formula."""

    operator: dqme.Operator
    formula: sp.Expr
    function: Callable
    max_step: float = 0


class Case(NamedTuple):
    hamiltonian: dqme.Operator
    baths: list
    rho0: dqme.Operator
    times: np.ndarray
    depth: int | None
    drive: Drive | None = None
    jumps: tuple = ()
    is_stiff: bool = False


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
    up = dqme.Fermion("up")
    down = dqme.Fermion("down")
    baths = [pade(dqme.FermionBath, Lorentzian(0.125, 1), c, 0.125, 3) for c in (up, down)]
    hamiltonian = -0.5 * (up.n + down.n) + up.n * down.n
    return Case(hamiltonian, baths, up.n * down.n, np.linspace(0, 10, 101), 12)


def two_leads():
    up = dqme.Fermion("up")
    down = dqme.Fermion("down")
    baths = [
        pade(dqme.FermionBath, Lorentzian(0.0625, 1), c, 0.125, 5, mu=mu)
        for c in (up, down)
        for mu in (0.25, -0.25)
    ]
    hamiltonian = -0.5 * (up.n + down.n) + up.n * down.n
    return Case(hamiltonian, baths, up.n * down.n, np.linspace(0, 10, 101), 3)


def double_impurity():
    up1, down1, up2, down2 = orbitals = [dqme.Fermion(f"c{i}") for i in range(4)]
    n1 = up1.n + down1.n
    n2 = up2.n + down2.n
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


def driven_spin(terms, end):
    s = dqme.Spin("s")
    baths = [pade(dqme.BosonBath, Drude(0.1, 1), s.z, 0.5, terms)]
    drive = Drive(s.z, sp.cos(0.7 * dqme.t), lambda t: math.cos(0.7 * t))
    return Case(s.z + s.x, baths, (1 + s.z) / 2, np.linspace(0, end, 101), 6, drive)


def pulse_train(count=100, width=0.02):
    """Square π pulses, unevenly spaced."""
    s = dqme.Spin("s")
    baths = [pade(dqme.BosonBath, Drude(0.1, 1), s.z, 0.5, 4)]
    starts = 0.2 * (np.arange(count) + np.random.default_rng(0).uniform(0.1, 0.8, count))
    height = np.pi / 2 / width
    edges = np.add.outer(starts, [0, width]).ravel().tolist()
    steps = [(-1) ** k * height * sp.Heaviside(dqme.t - edge) for k, edge in enumerate(edges)]
    drive = Drive(s.x, sp.Add(*steps), lambda t: height * (bisect(edges, t) % 2), width / 2)
    return Case(s.z, baths, (1 + s.x) / 2, np.linspace(0, 0.2 * count, 101), 4, drive)


def spin_chain(sites=8):
    spins = [dqme.Spin(f"s{i}") for i in range(sites)]
    hamiltonian = sum(s.x for s in spins) + sum(a.z * b.z for a, b in pairwise(spins))
    up = np.eye(2**sites)[0]
    jumps = tuple(0.1**0.5 * s.minus for s in spins)
    return Case(hamiltonian, [], up, np.linspace(0, 10, 101), None, jumps=jumps)


def fmo_excitons():
    """FMO in the eigenbasis of its Hamiltonian, where each coupling is a dense matrix."""
    energies, vectors = np.linalg.eigh(FMO * wavenumber)
    levels = dqme.Levels("excitons", 7)
    density = Drude(35 * wavenumber, 1 / 0.166)
    sites = [levels.operator(np.outer(row, row)) for row in vectors]
    baths = [pade(dqme.BosonBath, density, site, 77 * kelvin, 2) for site in sites]
    return Case(levels.operator(np.diag(energies)), baths, sites[0], np.linspace(0, 1, 101), 4)


def fast_bath():
    """A hundred periods, with decay rates of up to a thousand times the frequency."""
    s = dqme.Spin("s")
    bath = dqme.BosonBath(s.x, [0.005 - 0.002j, 0.02, 0.2, 2], [0.5, 10, 100, 1000])
    return Case(s.z / 2, [bath], (1 + s.z) / 2, np.linspace(0, 200 * np.pi, 101), 3, is_stiff=True)


CASES: dict[str, Callable[[], Case]] = {
    "FMO, site basis": fmo,
    "Anderson": anderson,
    "Anderson, two leads": two_leads,
    "double impurity": double_impurity,
    "spin-boson, strong coupling": strong_coupling,
    "spin-boson, low temperature": low_temperature,
    "driven spin, 2 terms": partial(driven_spin, 2, 300),
    "driven spin, 5 terms": partial(driven_spin, 5, 30),
    "pulse train": pulse_train,
    "8 spins, Lindblad": spin_chain,
    "FMO, exciton basis": fmo_excitons,
    "fast bath": fast_bath,
}


def equation_of(case):
    hamiltonian = case.hamiltonian + (case.drive.formula * case.drive.operator if case.drive else 0)
    return sum(map(dqme.dissipator, case.jumps), dqme.embed(hamiltonian, case.baths))


def solve(case, **options):
    return dqme.solve(equation_of(case), case.rho0, case.times, depth=case.depth, **options).states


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

    hamiltonian = qobj(case.hamiltonian)
    if case.drive:
        hamiltonian = qutip.QobjEvo([hamiltonian, [qobj(case.drive.operator), case.drive.function]])
    if not case.baths:
        solver = qutip.MESolver(hamiltonian, [*map(qobj, case.jumps)])
        return solver, qutip.Qobj(case.rho0).proj()
    return HEOMSolver(hamiltonian, [*map(twin, case.baths)], case.depth), qobj(case.rho0).to(
        "dense"
    )
