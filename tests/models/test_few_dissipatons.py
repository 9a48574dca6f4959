import numpy as np
import pytest
import qutip
import sympy as sp

import dqme
from tests.reference import complex_normal

s = dqme.Spin("s")
c = dqme.Fermion("c")
COUPLINGS = [s.x, s.y, s.z]


def dynamics(baths, times=(1.0, 3.0), **options):
    return dqme.solve(dqme.embed(0.5 * s.z + 0.3 * s.x, baths), [1, 0], times, **options)


def test_equal_entries_cost_one_dissipaton():
    bath = dqme.CorrelatedBath(COUPLINGS, np.full((3, 3, 1), 0.05 - 0.01j), [1])
    single = dqme.BosonBath(sum(COUPLINGS), [0.05 - 0.01j], [1])
    assert bath.num_dissipatons == 1
    results = [dynamics(b, observables={"J": b.heat_current}, depth=4) for b in (bath, single)]
    np.testing.assert_allclose(results[0].states, results[1].states, atol=1e-8)
    np.testing.assert_allclose(results[0].expect["J"], results[1].expect["J"], atol=1e-8)
    eta = sp.Symbol("eta", positive=True)
    assert dqme.CorrelatedBath(COUPLINGS, np.full((3, 3, 1), eta), [1]).num_dissipatons == 1


def test_the_rank_is_found_for_complex_weights_and_in_any_units():
    vector = complex_normal(np.random.default_rng(0), 3)
    rates = [1 + 1j]
    eta = 0.02 * np.outer(vector.conj(), vector)[:, :, None]
    lowering = sum(x * q for x, q in zip(vector, COUPLINGS, strict=True))
    expected = dynamics(dqme.RotatingWaveBath(lowering, [], [], [0.02], rates), depth=4).states
    for units in (np.ones(3), np.array([1e-9, 1, 1e7])):
        couplings = [q / unit for q, unit in zip(COUPLINGS, units, strict=True)]
        bath = dqme.CorrelatedBath(couplings, eta * np.outer(units, units)[:, :, None], rates)
        assert bath.num_dissipatons == 2
        np.testing.assert_allclose(dynamics(bath, depth=4).states, expected, atol=1e-7)
    weak = np.diag([1, 1e-20, 0])[:, :, None]
    assert dqme.CorrelatedBath(COUPLINGS, weak, [1]).num_dissipatons == 2


def undamped(time):
    return 0.04 * np.exp(-1.3j * time)


def test_an_undamped_mode_costs_two_dissipatons():
    grid = np.linspace(0, 30, 300)
    for C in (undamped, (grid, undamped(grid))):
        bath = dqme.BosonBath.from_correlation_function(C, s.z)
        assert bath.num_dissipatons == 2
        assert bath.correlation(1e4) == pytest.approx(undamped(1e4), rel=1e-8)
    lead = dqme.FermionBath.from_correlation_function((lambda t: undamped(-t) / 4, undamped), c)
    assert lead.num_dissipatons == 1
    assert lead.correlation(50, 1) == pytest.approx(undamped(-50) / 4)


def test_an_undamped_mode_is_found_in_a_file_and_in_any_unit(tmp_path):
    grid = np.linspace(0, 30, 300)
    path = tmp_path / "C.txt"
    np.savetxt(path, np.column_stack([grid, undamped(grid).real, undamped(grid).imag]))
    for C in (path, (grid, undamped(grid))):
        bath = dqme.BosonBath.from_correlation_function(C, s.z, unit=0.5)
        assert bath.correlation(5e3) == pytest.approx(4 * undamped(1e4), rel=1e-8)


def test_undamped_modes_are_found_beside_a_damped_term():
    modes = dqme.BosonBath.from_modes([0.7, 1.3, 9], [0.1, 0.2, 0.01], s.z, 2)
    bath = dqme.BosonBath.from_correlation_function(
        lambda t: modes.correlation(t) + 0.1 * np.exp(-0.5 * t), s.z
    )
    assert bath.num_dissipatons == 7
    assert bath.correlation(500) == pytest.approx(modes.correlation(500), rel=1e-7)


def test_a_thermal_mode_matches_the_oscillator_itself():
    a = qutip.destroy(25)
    times = [0, 2, 6]
    system = (0.5 * qutip.sigmaz() + 0.3 * qutip.sigmax()) & qutip.qeye(25)
    energy = qutip.qeye(2) & 1.3 * a.dag() * a
    hamiltonian = system + energy + (qutip.sigmaz() & 0.2 * (a + a.dag()))
    start = qutip.fock_dm(2, 0) & qutip.thermal_dm(25, 1 / np.expm1(1.3 / 0.8))
    operators = [qutip.sigmaz() & qutip.qeye(25), 1j * qutip.commutator(energy, hamiltonian)]
    expected = qutip.mesolve(hamiltonian, start, times, e_ops=operators).expect
    bath = dqme.BosonBath.from_modes([1.3], [0.2], s.z, 0.8)
    found = dynamics(bath, times, observables={"z": s.z, "J": bath.heat_current}, tol=1e-5).expect
    np.testing.assert_allclose([*found.values()], expected, atol=3e-5)
