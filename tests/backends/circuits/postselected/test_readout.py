"""Observables and drives beyond plain operators and formulas."""

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import t
from tests.backends.circuits.programs import BATH, HAMILTONIAN, RHO0, S, ideal_counts, small_model

ROTATING = sp.exp(2 * sp.I * t) * S.plus
OBSERVABLES = {
    "rotating": ROTATING + ROTATING.dag() + t,
    "function": (lambda time: 1j + time**2) * S.z,
    "heat": BATH.heat_current,
}


def test_they_are_those_of_the_solver():
    pulse = dqme.drive([0, 1, 0.3], [0, 0.4, 1], interpolation="linear")
    encoded = small_model(HAMILTONIAN + pulse * S.x + (lambda time: abs(time - 0.5)) * S.y)
    program = dqme.dilated_trotter(encoded, RHO0, dt=0.02, steps=50)
    result = dqme.simulate(program, observables=OBSERVABLES, times=[0, 0.5, 1])
    exact = dqme.solve(encoded, RHO0, result.times, observables=OBSERVABLES)
    for name, values in exact.expect.items():
        np.testing.assert_allclose(result.expect[name], values, atol=1e-3)
        assert result.expect[name].dtype == values.dtype


def test_infinitely_many_shots_give_them():
    program = dqme.dilated_trotter(small_model(), RHO0, dt=0.3, steps=2)
    readout = program.readout(OBSERVABLES, times=[0.3, 0.6])
    result = readout.result(list(ideal_counts(readout, lambda p: round(p * 1e14))))
    for name, values in dqme.simulate(program, observables=OBSERVABLES).expect.items():
        assert result.expect[name] == pytest.approx(values[1:], abs=1e-11)
