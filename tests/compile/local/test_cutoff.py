import numpy as np
import pytest
import qutip
import scipy.linalg

import dqme
from dqme import dissipator, rho

a = dqme.Boson("a", 3)
s = dqme.Spin("s")
PUMPED = dqme.embed(a.n) + 0.3 * dissipator(a) + 0.1 * dissipator(a.dag())


def test_the_matrix_is_qutips():
    jump = (0.3 + 0.1j) * a.dag() ** 2 * s.minus + 0.2 * a.dag() + 0.4 * s.z * a
    A = qutip.destroy(4)
    minus = qutip.sigmam()
    z = qutip.sigmaz()
    twin = (0.3 + 0.1j) * (A.dag() ** 2 & minus) + 0.2 * (A.dag() & qutip.qeye(2)) + 0.4 * (A & z)
    stacked = qutip.lindblad_dissipator(twin).full().reshape(8, 8, 8, 8)  # by columns
    matrix = dqme.sparse_matrix(dqme.Equation(dissipator(jump))).toarray()
    np.testing.assert_allclose(matrix, stacked.transpose(1, 0, 3, 2).reshape(64, 64), atol=1e-14)


@pytest.mark.parametrize("code", ["binary", "unary"])
def test_the_pauli_sum_keeps_the_trace(code):
    encoded = dqme.encode(PUMPED, boson_code=code)
    step = scipy.linalg.expm(-100j * encoded.generator.to_sparse().toarray())
    vector = step @ encoded.state(a.ketbra(0, 0))
    values = [sum(w * vector[i] for i, w in encoded.readout(o).items()) for o in (1, a.n)]
    assert values == pytest.approx([1, 0.45])


def test_terms_with_dissipatons_keep_the_trace():
    b = dqme.BosonDissipaton("b")
    f = dqme.FermionDissipaton("f")
    c = dqme.Fermion("c")
    lowered = f * rho
    odd = a.dag() * lowered * c.dag() * a - c.dag() * a * a.dag() * lowered
    equation = dqme.Equation(b * dissipator(a.dag()) + 0.7j * odd + odd.dag())
    assert equation.preserves_trace()
    rows = dqme.sparse_matrix(equation, n_max=1).toarray()[:64].reshape(8, 8, -1)
    assert abs(rows).max() > 1
    assert abs(np.trace(rows)).max() < 1e-14


def test_a_jump_is_cut_off_alike_on_states_of_odd_parity():
    c = dqme.Fermion("c")
    ladder, matrix = (
        dqme.sparse_matrix(dqme.Equation(dissipator(pump * c)).odd_parity()).toarray()
        for pump in (a.dag(), a.operator(qutip.create(4)))
    )
    np.testing.assert_allclose(ladder, matrix, atol=1e-14)
