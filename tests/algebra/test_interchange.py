import numpy as np
import openfermion
import pytest
import qutip
import scipy.sparse
import sympy as sp
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from dqme.algebra import Boson, Equation, Fermion, Levels, Spin, as_operator, commutator, rho
from tests.reference import complex_normal, dense_operator

q, c = Spin("q"), Fermion("c")


def test_openfermion_operators():
    source = openfermion.FermionOperator("0 2^", 1e-12j)
    assert as_operator(source) == 1e-12j * c[0] * c[2].dag()
    up, down = Fermion("up"), Fermion("down")
    assert as_operator(openfermion.FermionOperator("1^ 0"), [up, down]) == down.dag() * up
    g = sp.Symbol("g")
    assert as_operator(openfermion.QubitOperator("Y0 Z2", g)) == g * q[0].y * q[2].z
    a = Boson("a", 3)
    assert as_operator(openfermion.BosonOperator("0 0^"), [a]) == a.n + 1


def test_qiskit_labels_read_from_the_right():
    source = SparsePauliOp(["ZIY", "III"], [2j, 1e-12])
    assert as_operator(source) == 2j * q[0].y * q[2].z + 1e-12
    symbolic = as_operator(SparsePauliOp(["X"], np.array([2 * Parameter("g")], dtype=object)))
    assert symbolic.subs({"g": 3}) == 6 * q[0].x


@pytest.mark.parametrize(
    "convert", [np.asarray, np.ndarray.tolist, sp.Matrix, qutip.Qobj, scipy.sparse.csr_array]
)
def test_matrices(convert):
    matrix = complex_normal(np.random.default_rng(0), 2, 2)
    for mode in (q, Levels("l", 2), Boson("a", 1)):
        np.testing.assert_allclose(
            dense_operator(mode.operator(convert(matrix)), {mode.mode: 2}), matrix
        )


def test_a_symbolic_matrix_stays_exact():
    g = sp.Symbol("g")
    assert q.operator(sp.Matrix([[0, g], [sp.Rational(1, 3), 0]])) == g * q.plus + q.minus / 3


def test_a_matrix_on_several_modes_is_in_the_order_given():
    modes = [c[1], Levels("l", 3), c[0]]
    matrix = complex_normal(np.random.default_rng(1), 12, 12)
    sizes = {mode.mode: mode.mode.size for mode in modes}
    np.testing.assert_allclose(
        dense_operator(as_operator(matrix, modes), sizes), matrix, atol=1e-12
    )


def test_refusals():
    with pytest.raises(ValueError, match="index 2"):
        as_operator(openfermion.FermionOperator("2"), [c[0]])
    with pytest.raises(ValueError, match="must be Fermions"):
        as_operator(openfermion.FermionOperator("0"), q)
    with pytest.raises(ValueError, match="differ"):
        as_operator(np.eye(4), [q, q])
    with pytest.raises(TypeError, match="`modes` must be given"):
        as_operator(np.eye(2))


def test_a_qobj_in_another_tensor_order_is_refused():
    levels, z = Levels("l", 3), qutip.sigmaz() & qutip.qeye(3)
    assert as_operator(z, [q, levels]) == q.z
    assert as_operator(z & qutip.qeye(2), [Levels("m", 6), q]).modes[1] == q.mode
    equation = Equation(commutator(q.x + levels.ketbra(0, 0), rho))
    for attempt in (lambda: equation.resolve(z), lambda: as_operator(z, [levels, q])):
        with pytest.raises(ValueError, match=r"\[3, 2\] of the modes l, q, in that order"):
            attempt()
    with pytest.raises(ValueError, match="in that order"):
        as_operator(z & qutip.qeye(2), [Levels("m", 4), levels])


def test_an_observable_may_be_nested_lists():
    assert Equation(q.x * rho).resolve([[0, -1j], [1j, 0]]) == q.y * rho


def test_other_kinds_of_operator_are_refused_by_name():
    with pytest.raises(TypeError, match=r"`source` must be .* of type MajoranaOperator"):
        as_operator(openfermion.MajoranaOperator((0, 1)))
