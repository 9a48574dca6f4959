"""A balanced basis is the same physics, and needs fewer auxiliary density operators."""

from itertools import islice

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme.algebra.equation import FitRequirements
from dqme.models.balancing import balanced

s = dqme.Spin("s")
c = dqme.Fermion("c")
UP = [1, 0]
TIMES = [0.5, 2]
RUN = FitRequirements(duration=2)
ETA = [0.3 - 0.1j, 0.1 + 0.05j, -0.08 + 0.02j, 0.04j]
GAMMA = [1.0, 1.5 + 0.7j, 1.5 - 0.7j, 0.4 + 2j]
PLUS = ([0.2 + 0.1j, -0.05j, 0.1], [1 - 0.3j, 2 + 0.5j, 0.6])
MINUS = ([0.25, 0.1 - 0.03j], [1 + 0.3j, 2 - 0.5j])


def spin_boson(strength, power=1, unit=1, offset=0):
    density = dqme.Ohmic(np.pi * strength / 2, 10 * unit, power)
    bath = dqme.BosonBath.from_spectral_density(density, s.z, 0)
    return dqme.embed(unit * s.x / 2 + offset, bath)


def with_terminator():
    bath = dqme.BosonBath(0.6 * s.x + 0.3 * s.y + 0.2, ETA, GAMMA)
    bath.terminator = 0.03
    return s.z / 2 + 0.2 * s.x, [bath]


def driven():
    bath = dqme.BosonBath(sp.cos(dqme.t) * s.x + 0.4 * s.z, ETA, GAMMA)
    return s.z / 2 + sp.sin(2 * dqme.t) * s.y, [bath]


def correlated():
    mixing = np.array([[1, 0.4 + 0.2j], [0.4 - 0.2j, 0.7]])
    bath = dqme.CorrelatedBath([s.x, s.z], mixing[:, :, None] * ETA[:3], GAMMA[:3])
    return s.z / 2 + 0.2 * s.y, [bath]


def rotating_beside_a_plain_bath():
    rotating = dqme.RotatingWaveBath((1 + 0.5j) * s.minus, *PLUS, *MINUS)
    return s.z / 2 + 0.2 * s.x, [rotating, dqme.BosonBath(s.z, ETA[:2], GAMMA[:2])]


def leads_and_phonons():
    left = dqme.FermionBath((0.8 + 0.3j) * c, *PLUS, *MINUS, mu=0.3)
    right = dqme.FermionBath.from_spectral_density(dqme.Lorentzian(0.2, 2), c, 0.5, terms=2)
    return 0.4 * c.n, [left, right, dqme.BosonBath(c.n, ETA[:2], GAMMA[:2])]


MODELS = [with_terminator, driven, correlated, rotating_beside_a_plain_bath, leads_and_phonons]


@pytest.mark.filterwarnings("ignore:.*(depth|terms|physical)")
@pytest.mark.parametrize("model", MODELS)
def test_a_uniform_depth_gives_the_same_physics(model):
    hamiltonian, baths = model()
    plain = dqme.embed(hamiltonian, baths).fitted(duration=2)
    mixed = balanced(plain, RUN)
    observables = {"energy": hamiltonian}
    for k, bath in enumerate(baths):
        observables |= {f"heat {k}": bath.heat_current, f"coupling {k}": bath.coupling_energy}

    expected = dqme.solve(plain, UP, TIMES, observables=observables, depth=2, rtol=1e-10).expect
    found = dqme.solve(mixed, UP, TIMES, observables=observables, depth=2, rtol=1e-10).expect

    assert set(mixed.dissipatons).isdisjoint(plain.dissipatons)
    assert mixed.faults() == []
    assert mixed.mirror() is not None
    for name, values in expected.items():
        assert found[name].dtype == values.dtype
        np.testing.assert_allclose(found[name], values, atol=1e-8)


def test_strong_coupling_at_zero_temperature_takes_few_operators():
    plain = spin_boson(0.8).fitted(tol=1e-4, duration=20)
    mixed = balanced(plain, FitRequirements(20), only_if_better=True)
    exact = [0.8999, 0.8517, 0.8059, 0.7481]

    errors = []
    for depth in islice(mixed.depths(), 4, 7):
        result = dqme.solve(mixed, UP, [2, 5, 10, 20], observables={"z": s.z}, depth=depth)
        errors.append(abs(result.expect["z"] - exact).max())

    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-3
    assert result.solver.unknowns < 10_000
