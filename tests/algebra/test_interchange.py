import numpy as np
import openfermion
import pytest
import qutip
import scipy.sparse
import sympy as sp
from qiskit import QuantumCircuit, quantum_info as qi
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import expm

import dqme
from dqme import embed, solve
from dqme.algebra import (
    Boson,
    Equation,
    Fermion,
    Levels,
    Spin,
    as_operator,
    commutator,
    dissipator,
    rho,
)
from tests.reference import complex_normal, dense_operator, hermitian

q = Spin("q")
c = Fermion("c")


def test_openfermion_operators():
    source = openfermion.FermionOperator("0 2^", 1e-12j)
    assert as_operator(source) == 1e-12j * c[0] * c[2].dag()
    up = Fermion("up")
    down = Fermion("down")
    assert as_operator(openfermion.FermionOperator("1^ 0"), [up, down]) == down.dag() * up
    g = sp.Symbol("g")
    assert as_operator(openfermion.QubitOperator("Y0 Z2", g)) == g * q[0].y * q[2].z
    a = Boson("a", 3)
    assert as_operator(openfermion.BosonOperator("0 0^"), [a]) == a.n + 1


def test_qiskit_labels_read_from_the_right():
    source = SparsePauliOp(["ZIY", "III"], [2j, 1e-12])
    assert as_operator(source) == 2j * q[0].y * q[2].z + 1e-12
    symbolic = as_operator(SparsePauliOp(["X"], np.array([2 * Parameter("g")], dtype=object)))
    assert symbolic == symbolic.dag() == 2 * sp.Symbol("g", real=True) * q[0].x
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
    levels = Levels("l", 3)
    z = qutip.sigmaz() & qutip.qeye(3)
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
    with pytest.raises(TypeError, match=r"`source` must be .* of type QuadOperator"):
        as_operator(openfermion.QuadOperator("q0"))


def openfermion_sources():
    rng = np.random.default_rng(2)
    one_body = hermitian(rng, 3)
    pairing = complex_normal(rng, 3, 3)
    coulomb = rng.normal(size=(3, 3))
    return [
        openfermion.InteractionOperator(0.3, one_body, complex_normal(rng, 3, 3, 3, 3)),
        openfermion.QuadraticHamiltonian(
            one_body, pairing - pairing.T, 0.2, chemical_potential=0.7
        ),
        openfermion.DiagonalCoulombHamiltonian(one_body, coulomb + coulomb.T, 0.4),
        openfermion.MajoranaOperator((0, 3), 2j) + openfermion.MajoranaOperator((1, 2, 5), 0.5),
    ]


@pytest.mark.parametrize("source", openfermion_sources(), ids=lambda source: type(source).__name__)
def test_openfermions_tensors_and_majoranas_match_its_own_matrices(source):
    expected = openfermion.get_sparse_operator(openfermion.get_fermion_operator(source)).toarray()
    np.testing.assert_allclose(as_operator(source).to_matrix(), expected, atol=1e-12)


def test_a_tensor_keeps_small_terms_and_idle_orbitals():
    operator = as_operator(openfermion.QuadraticHamiltonian(np.diag([1e-20, 0])))
    assert operator == 1e-20 * c[0].n
    assert operator.modes == (c[0].mode, c[1].mode)


def test_qutip_superoperators():
    rng = np.random.default_rng(3)
    modes = [q, Levels("l", 3)]
    left, right = (qutip.Qobj(complex_normal(rng, 6, 6), dims=[[2, 3]] * 2) for _ in range(2))
    source = qutip.sprepost(left, right)
    expected = np.kron(left.full(), right.full().T)
    for form in (source, qutip.to_choi(source)):
        np.testing.assert_allclose(as_operator(form, modes).to_matrix(modes), expected, atol=1e-12)
    decay = qutip.lindblad_dissipator(qutip.sigmam())
    assert as_operator(decay, q) == dissipator(q.minus)
    with pytest.raises(ValueError, match="in that order"):
        as_operator(source, modes[::-1])
    with pytest.raises(TypeError, match="QuTiP superoperator"):
        Levels("m", 4).operator(decay)


def test_a_qobjevo_brings_its_drives():
    source = qutip.QobjEvo([qutip.sigmaz(), [qutip.sigmax(), lambda t: t**2]])
    assert as_operator(source, q).subs({"t": 3}) == q.z + 9 * q.x


def solved(hamiltonian, rho0, observable, times=(0,)):
    equation = hamiltonian if isinstance(hamiltonian, Equation) else embed(hamiltonian)
    return solve(equation, rho0, times, observables={"o": observable}).expect["o"]


def test_qiskits_qubit_0_is_the_first_mode():
    hamiltonian = as_operator(SparsePauliOp(["IZ", "ZI"], [1, 2]))
    state = qi.Statevector.from_label("01")
    assert solved(hamiltonian, state, as_operator(SparsePauliOp("IZ"))) == pytest.approx([-1])
    assert as_operator(state) == (1 - q[0].z) * (1 + q[1].z) / 4
    assert as_operator(qi.Pauli("-iXZ")) == -1j * q[0].z * q[1].x
    assert as_operator(qi.SparseObservable("1X")) == q[0].x * (1 - q[1].z) / 2
    assert as_operator(qi.Operator.from_label("XZ"), Spin("r")) == Spin("r")[0].z * Spin("r")[1].x


@pytest.mark.parametrize("as_state", [qi.Statevector, qi.DensityMatrix])
@pytest.mark.parametrize("as_observable", [qi.Operator, SparsePauliOp.from_operator])
def test_qiskits_states_and_operators_evolve_as_they_do_there(as_state, as_observable):
    hamiltonian = qi.random_hermitian(8, seed=1)
    observable = qi.random_hermitian(8, seed=2)
    state = as_state(qi.random_statevector(8, seed=3))
    expected = state.evolve(expm(-0.7j * hamiltonian.data)).expectation_value(observable)
    for source in (hamiltonian, SparsePauliOp.from_operator(hamiltonian)):
        found = solved(as_operator(source), state, as_observable(observable), [0.7])
        assert found == pytest.approx([expected], abs=1e-6)


def test_qiskits_subsystems_of_any_size():
    levels = Levels("l", 4)
    assert solved(0 * levels.ketbra(0, 0), qi.Statevector([0, 1, 0, 0]), levels.ketbra(1, 1)) == 1
    assert levels.operator(qi.Operator(np.diag([0, 1, 0, 0]))) == levels.ketbra(1, 1)
    three = Levels("l", 3)
    both = three.ketbra(1, 1) * (1 + q.z) / 2
    assert solved(both, qi.Statevector.from_int(1, (3, 2)), both) == pytest.approx([1])
    with pytest.raises(ValueError, match="in that order"):
        solved(both, qi.Statevector.from_int(1, (2, 3)), both)


@pytest.mark.parametrize(
    ("rho0", "name"),
    [
        (QuantumCircuit(2), "QuantumCircuit"),
        (qi.SuperOp(np.eye(4) / 4), "SuperOp"),
        (qi.PauliList(["II"]), "PauliList"),
        (qutip.operator_to_vector(qutip.fock_dm(2, 0)), "vectorised QuTiP"),
    ],
)
def test_what_is_no_state_is_refused_by_name(rho0, name):
    with pytest.raises(TypeError, match=name):
        solved(q[0].z + q[1].z, rho0, q[0].z)


def rotating(t):
    return (0.5 + 0.3j * t) * np.exp(-1j * t)


LOWERING = qutip.QobjEvo([qutip.sigmam(), rotating])
GRID = np.linspace(0, 2, 21)
DRIVEN = {
    "with its adjoint": LOWERING + LOWERING.dag(),
    "two functions": [[qutip.sigmam(), rotating], [qutip.sigmap(), lambda t: np.conj(rotating(t))]],
    "samples": qutip.QobjEvo(
        [[qutip.sigmam(), rotating(GRID)], [qutip.sigmap(), rotating(GRID).conj()]], tlist=GRID
    ),
}


@pytest.mark.parametrize("hamiltonian", DRIVEN.values(), ids=DRIVEN)
def test_a_driven_qobjevo_runs_as_in_mesolve(hamiltonian):
    times = [0, 1, 2]
    options = {"e_ops": [qutip.sigmay()], "options": {"atol": 1e-10, "rtol": 1e-9}}
    up = qutip.basis(2, 0)
    expected = qutip.mesolve(hamiltonian, up, times, **options).expect[0]
    found = solved(as_operator(hamiltonian, q), up, q.y, times)
    np.testing.assert_allclose(found, expected, atol=1e-6)

    liouvillian = qutip.liouvillian(qutip.QobjEvo(hamiltonian), [0.6 * LOWERING + qutip.sigmaz()])
    expected = qutip.mesolve(liouvillian, up, times, **options).expect[0]
    equation = Equation(as_operator(liouvillian, q))
    assert equation.preserves_trace() and equation.preserves_hermiticity()
    np.testing.assert_allclose(solved(equation, up, q.y, times), expected, atol=1e-6)


def test_the_adjoint_of_a_qobjevo_holds_the_conjugate_function():
    operator = as_operator(LOWERING + LOWERING.dag(), q)
    assert operator == operator.dag()


def test_every_method_reads_a_qiskit_state_alike():
    equation = embed(q[0].z + 2 * q[1].z) + 0.1 * dissipator(q[0].z)
    state = qi.Statevector.from_label("+1")
    options = {"observables": {"first": q[0].z, "second": qi.Pauli("XI")}}
    steps = {"dt": 0.1, "steps": 1}
    for result in (
        solve(equation, state, [0], method="mps", **options),
        dqme.simulate(dqme.reset_trotter(equation, state, **steps), times=[0], **options),
        dqme.simulate(dqme.dilated_trotter(dqme.encode(equation), state, **steps), **options),
    ):
        assert [values[0] for values in result.expect.values()] == pytest.approx([-1, 1])
