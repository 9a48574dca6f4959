"""An answer does not move by more than `tol` when the same job is written another way."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import dqme

TOL = 1e-2
S = dqme.Spin("s")
A = dqme.Fermion("a")
B = dqme.Fermion("b")


@dataclass(frozen=True)
class Job:
    """A seeded model with two unlike baths, and the choices that must not matter."""

    seed: int
    is_fermionic: bool
    unit: float = 1.0
    zero: float = 0.0
    start: float = 0.0
    order: int = 1
    extra_times: tuple = ()

    def spin(self, rng):
        x, y, z = rng.normal(size=3) / 2
        hamiltonian = self.unit * (x * S.x + y * S.y + z * S.z + self.zero)
        densities = [
            dqme.Ohmic(rng.uniform(0.01, 0.05), self.unit * rng.uniform(1, 4)),
            dqme.Drude(self.unit * rng.uniform(0.01, 0.04), self.unit * rng.uniform(0.5, 2)),
        ]
        baths = [
            dqme.BosonBath.from_spectral_density(J, q, self.unit * rng.uniform(0.3, 1.5))
            for J, q in zip(densities, (S.z, S.x + 0.4 * S.y), strict=True)
        ]
        return hamiltonian, baths, S.ketbra(0, 0), S.z + 0.5 * S.y

    def orbitals(self, rng):
        first, second, repulsion = rng.uniform(-1, 1, 3)
        hopping = complex(*rng.normal(size=2)) / 2 * A.dag() * B
        levels = (first + self.zero) * A.n + (second + self.zero) * B.n
        hamiltonian = self.unit * (levels + repulsion * A.n * B.n + hopping + hopping.dag())
        baths = []
        for orbital in (A, B):
            height, width, temperature = self.unit * rng.uniform([0.02, 1, 0.3], [0.1, 3, 1])
            centre, mu = self.unit * (rng.uniform(-1, 1, 2) + self.zero)
            J = dqme.Lorentzian(height, width, centre)
            baths.append(dqme.FermionBath.from_spectral_density(J, orbital, temperature, mu=mu))
        return hamiltonian, baths, A.n * (1 - B.n), A.n

    def answer(self, method):
        rng = np.random.default_rng(self.seed)
        hamiltonian, baths, rho0, observable = (self.orbitals if self.is_fermionic else self.spin)(
            rng
        )
        wanted = np.array([0, 1, 3])
        delays = np.union1d(wanted, self.extra_times)
        result = dqme.solve(
            dqme.embed(hamiltonian, baths[:: self.order]),
            rho0,
            self.start + delays / self.unit,
            start=self.start,
            observables={"x": observable},
            tol=TOL,
            method=method,
        )
        return result.expect["x"][np.isin(delays, wanted)]


CHANGES = [
    {"extra_times": (1e-3, 0.05, 0.7, 2.2)},
    {"start": 37.5},
    {"zero": 150.0},
    {"unit": 1e-9},
    {"unit": 3e7},
    {"order": -1},
]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("is_fermionic", [False, True])
@pytest.mark.parametrize(("seed", "method"), [(0, "sparse"), slow(1, "sparse"), slow(2, "mps")])
def test_the_same_job_in_another_form(seed, method, is_fermionic):
    job = Job(seed, is_fermionic)
    expected = job.answer(method)
    for change in CHANGES:
        found = replace(job, **change).answer(method)
        assert abs(found - expected).max() <= TOL * abs(expected).max(), change
