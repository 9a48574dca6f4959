import numpy as np
import pytest
import scipy.sparse

import dqme
from dqme.backends.circuits import qsvt
from dqme.backends.circuits.propagators.resolvents.inversion import Inversion
from dqme.backends.circuits.propagators.resolvents.lanczos import (
    hermitian_norm,
    smallest_singular_value,
)
from tests.backends.circuits.programs import RHO0, S, exact_states, small_model


@pytest.mark.parametrize(("gap", "error"), [(0.7, 0.1), (0.1, 1e-8), (0.003, 1e-3)])
def test_the_phases_invert(gap, error):
    inversion = Inversion(gap, error)
    x = np.geomspace(gap, 1, 50)
    y = np.sqrt(1 - x**2)
    top = np.exp(1j * inversion.phases[0])
    bottom = 0
    for turn in np.exp(1j * inversion.phases[1:]):
        top, bottom = (x * top + y * bottom) * turn, (y * top - x * bottom) / turn
    assert abs(top.real * x / inversion.scale - 1).max() <= 1.01 * error


@pytest.mark.parametrize("size", [1, 3, 150])
def test_the_bounds_on_a_spectrum_hold_and_are_close(size):
    matrix = np.random.default_rng(size).normal(size=(size, size, 2)) @ [1, 1j]
    bound = smallest_singular_value(scipy.sparse.csr_array(matrix))
    assert 0.8 < bound / np.linalg.norm(matrix, -2) <= 1
    hermitian = matrix + matrix.conj().T
    assert (
        1 <= hermitian_norm(scipy.sparse.csr_array(hermitian)) / np.linalg.norm(hermitian, 2) < 1.1
    )


def test_the_success_does_not_fall_with_time():
    times = [4, 40]
    results = [dqme.simulate(qsvt(small_model(), RHO0, time)) for time in times]
    assert results[0].log10_success - results[1].log10_success < 1
    np.testing.assert_allclose([r.states[-1] for r in results], exact_states(times), atol=5e-3)


def test_an_equation_that_grows_is_followed():
    encoded = dqme.encode(dqme.Equation(-dqme.dissipator(S.minus)))
    with pytest.warns(dqme.UnphysicalWarning):
        result = dqme.simulate(qsvt(encoded, [1, 0], 3), observables={"up": (1 + S.z) / 2})
    assert result.expect["up"][-1] == pytest.approx(np.exp(3), abs=1e-2)


@pytest.mark.slow
def test_amplification_raises_the_success_of_the_gates():
    plain = qsvt(dqme.encode(dqme.Equation(dqme.dissipator(S.z))), RHO0, 0.5, tol=0.5)
    assert dqme.amplify(plain).resources().log10_success > np.log10(0.9)
    amplified = dqme.amplify(plain, rounds=1)
    by_gates = dqme.simulate(amplified, method="statevector")
    by_blocks = dqme.simulate(amplified)
    np.testing.assert_allclose(by_gates.states, by_blocks.states, atol=1e-9)
    assert by_gates.log10_success == pytest.approx(by_blocks.log10_success)
    angle = np.arcsin(10 ** (dqme.simulate(plain).log10_success / 2))
    assert 10**by_gates.log10_success == pytest.approx(np.sin(3 * angle) ** 2)
