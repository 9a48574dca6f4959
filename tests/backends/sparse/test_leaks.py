import numpy as np
import pytest
import qutip

import dqme
from dqme import dissipator

a = dqme.Boson("a", 3)
b = dqme.Boson("b", 2)
s = dqme.Spin("s")
THERMAL = 0.3 * dissipator(a) + 0.1 * dissipator(a.dag())


@pytest.mark.filterwarnings("ignore:the top level")
def test_steady_states_and_spectra_of_pumped_bosons_are_qutips():
    def model(a, b):
        drive = (0.2 + 0.1j) * a + 0.3 * a.dag() * b
        jumps = [0.6 * a, 0.5 * b, 0.2j * a.dag() + 0.1 * b.dag(), 0.1 * a.dag() ** 2 * b.dag()]
        return a.dag() * a + drive + drive.dag(), jumps

    hamiltonian, jumps = model(a, b)
    equation = dqme.embed(hamiltonian) + sum(map(dissipator, jumps))
    A = qutip.destroy(4) & qutip.qeye(3)
    H, c_ops = model(A, qutip.qeye(4) & qutip.destroy(3))
    state = qutip.steadystate(H, c_ops)
    times = [0, 1, 2]
    frequencies = np.array([-1.0, 0.4])
    np.testing.assert_allclose(dqme.steady_state(equation).state, state.full(), atol=1e-10)
    options = {"atol": 1e-11, "rtol": 1e-10}
    expected = qutip.mesolve(H, A * state, times, c_ops, e_ops=A.dag(), options=options).expect[0]
    np.testing.assert_allclose(dqme.correlation(equation, a.dag(), a, times), expected, atol=1e-7)
    expected = qutip.spectrum(H, -frequencies, c_ops, A.dag(), A, solver="pi")
    np.testing.assert_allclose(dqme.spectrum(equation, a, frequencies), expected, atol=1e-7)


@pytest.mark.filterwarnings("ignore:the top level")
def test_a_leak_does_not_hide_a_conserved_number():
    equation = dqme.embed(a.n + 0.1 * s.z * a.n) + THERMAL
    with pytest.raises(ValueError, match="not unique"):
        dqme.steady_state(equation)
    down = dqme.steady_state(equation, rho0=(1 - s.z) / 2 * a.ketbra(0, 0), observables={"n": a.n})
    assert down.expect["n"] == pytest.approx(np.average(range(4), weights=3.0 ** -np.arange(4)))


def test_a_run_gives_the_steady_value_with_a_word_about_the_cutoff():
    with pytest.warns(UserWarning, match=r"top level of Boson\('a', 3\) holds .* 0\.025"):
        result = dqme.solve(dqme.embed(a.n) + THERMAL, a.ketbra(0, 0), [80], observables={"n": a.n})
    assert result.expect["n"] == pytest.approx(0.45, abs=1e-6)


def test_a_top_level_that_nothing_raises_draws_no_warning():
    result = dqme.solve(
        dqme.embed(a.n) + dissipator(a), a.ketbra(3, 3), [0, 1], observables={"n": a.n}
    )
    assert result.expect["n"] == pytest.approx([3, 3 / np.e])
