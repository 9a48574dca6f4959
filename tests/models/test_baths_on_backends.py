"""Nonlinear couplings, matrices and superconductors on qubits and on an MPS."""

import numpy as np
import pytest
from qiskit import qasm2

import dqme

S = dqme.Spin("s")
C = dqme.Fermion("c")
FIXED = {"terms": 1, "tol": np.inf}


def nonlinear():
    bath = dqme.BosonBath(0, [0.2 - 0.02j], [1])
    hamiltonian = S.x + S.y * bath.field + S.z * bath.field**2
    return dqme.embed(hamiltonian, bath), [1, 0], S.z, {"n_max": 3}


def matrix_lead():
    J = [[0.2, 0.1j], [-0.1j, 0.3]]
    rows = [[lambda w, x=x: x / (1 + w * w) for x in row] for row in J]
    lead = dqme.FermionBath.from_spectral_density(rows, [C[0], C[1]], 1, mu=0.3, **FIXED)
    return dqme.embed(C[0].n * C[1].n, lead), [0, 1, 0, 0], lead.current, {}


def superconductor():
    band = dqme.Lorentzian(0.3, 1)
    lead = dqme.SuperconductingLead(band, 0.5, (C[0], C[1]), 1, phase=0.7, **FIXED)
    return dqme.embed(C[0].n * C[1].n, lead), [1, 0, 0, 0], lead.current, {}


def complex_correlations():
    J = dqme.Brownian(0.1, 1, 1)
    matrix = [[1, 1j], [-1j, 1]]
    bath = dqme.CorrelatedBath.from_spectral_density(J, [S.x, S.y], 1, correlations=matrix, **FIXED)
    return dqme.embed(S.z, bath), [1, 0], S.z, {"n_max": 1}


@pytest.mark.slow
@pytest.mark.parametrize("model", [nonlinear, matrix_lead, superconductor, complex_correlations])
def test_the_mps_and_a_circuit_agree_with_the_sparse_solver(model):
    equation, start, observable, limits = model()
    observables = {"x": observable}
    options = limits or {"depth": 4}
    exact = dqme.solve(equation, start, [0.4], observables=observables, **options).expect["x"]
    assert abs(exact) > 0.01
    mps = dqme.solve(equation, start, [0.4], observables=observables, bond_dim=32, **limits)
    assert mps.expect["x"] == pytest.approx(exact, abs=1e-4)

    program = dqme.dilated_trotter(dqme.encode(equation, **limits), start, dt=0.05, steps=8)
    simulated = dqme.simulate(program, observables=observables, times=[0.4])
    assert simulated.expect["x"] == pytest.approx(exact, rel=0.05)
    assert qasm2.loads(program.to_qasm(version=2)).num_qubits == program.circuit.num_qubits


@pytest.mark.parametrize("model", [nonlinear, matrix_lead])
def test_what_has_no_formula_for_such_a_bath_is_refused(model):
    equation, start, _, _ = model()
    with pytest.raises(ValueError, match="integrate its `energy_current`"):
        dqme.absorbed_energy(equation, start, [1], equation.baths[0], [1], depth=2)
    with pytest.raises(ValueError, match="pseudomodes"):
        dqme.reset_trotter(equation, start, dt=0.1, steps=1)
