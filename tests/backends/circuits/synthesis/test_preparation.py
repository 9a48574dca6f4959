import math
from functools import reduce

import numpy as np
import pytest
import sympy as sp
from qiskit.quantum_info import Statevector

from dqme.algebra import Boson, BosonDissipaton, Equation, Fermion, Levels, Spin, commutator, rho
from dqme.backends.circuits.postselected.initial import initial_state
from dqme.backends.circuits.postselected.projection import amplitudes
from dqme.backends.circuits.running.aer import run_on_aer
from dqme.backends.circuits.synthesis.preparation import prepare
from dqme.compile import encode
from dqme.models import embed
from tests.backends.circuits.programs import assert_parallel
from tests.reference import complex_normal, fermionic_twin, random_density_matrix


def closed(operators, **options):
    return encode(Equation(-1j * commutator(sum(operators), rho)), **options)


def large_amplitudes(circuit, indices):
    from qiskit_aer.library import SaveMatrixProductState

    circuit = circuit.copy()
    circuit.append(SaveMatrixProductState(circuit.num_qubits, label="state"), circuit.qubits)
    return amplitudes(run_on_aer(circuit, "matrix_product_state").data()["state"], indices)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 7, 9, 12, 40, 128])
@pytest.mark.parametrize("seed", range(4))
def test_any_sparse_state_is_prepared(size, seed):
    rng = np.random.default_rng([size, seed])
    indices = rng.choice(128, size, replace=False).tolist()
    vector = np.zeros(128, complex)
    vector[indices] = complex_normal(rng, size) if seed else rng.normal(size=size)
    circuit = prepare([{i: vector[i] for i in indices}], 7)
    assert set(circuit.count_ops()) <= {"x", "ry", "cx"} | ({"rz"} if seed else set())
    assert_parallel(Statevector(circuit).data, vector)


def test_a_tiny_amplitude_is_kept():
    state = Statevector(prepare([{0: 1, 3: 1e-11j, 5: 0.5}], 3)).data
    assert state[3] / state[0] == pytest.approx(1e-11j, rel=1e-3, abs=0)


def test_one_excitation_over_many_qubits_takes_few_gates():
    state = {1 << qubit: complex(1 + qubit, 2) for qubit in range(30)}
    circuit = prepare([state], 30)
    assert circuit.count_ops()["cx"] < 10 * 30
    assert_parallel(large_amplitudes(circuit, list(state)), list(state.values()), atol=1e-9)


@pytest.mark.parametrize("code", ["binary", "gray", "unary"])
def test_a_mixed_state_in_every_boson_code(code):
    a = Boson("a", 2)
    s = Spin("s")
    b = BosonDissipaton("b")
    equation = Equation(-1j * commutator(a.n + s.z, rho) - b.n * rho)
    encoded = encode(equation, n_max=2, boson_code=code)
    product = (0.25 * a.ketbra(1, 1) + 0.75 * a.ketbra(2, 2)) * (1 + 0.6 * s.y - 0.3 * s.z) / 2
    for rho0 in (random_density_matrix(np.random.default_rng(1), 6), product):
        circuit = initial_state(encoded, rho0).circuit
        assert_parallel(Statevector(circuit).data, encoded.state(rho0))


@pytest.mark.parametrize("code", ["jordan-wigner", "bravyi-kitaev"])
def test_correlated_fermions_in_every_code(code):
    c = [Fermion(f"c{i}") for i in range(5)]
    hop = (0.1 + 0.2j) * c[1].dag() * c[3]
    middle = (0.25 + hop + hop.dag()) * (0.2 + 0.6 * c[2].n)
    encoded = closed([mode.n for mode in c], fermion_code=code)
    for rho0 in (c[0].n * middle * (0.9 - 0.8 * c[4].n), (1 + 0.5 * (c[3] + c[3].dag())) / 32):
        circuit = initial_state(encoded, rho0).circuit
        assert_parallel(Statevector(circuit).data, encoded.state(rho0))


def test_a_pure_state_is_prepared_once_on_each_side():
    encoded = closed([Spin(f"s{i}").z for i in range(4)])
    ket = complex_normal(np.random.default_rng(2), 16)
    ket /= np.linalg.norm(ket)
    circuit = initial_state(encoded, ket).circuit
    assert_parallel(Statevector(circuit).data, encoded.state(ket))
    assert circuit.count_ops()["cx"] <= 2 * 2 * 16


@pytest.mark.parametrize("code", ["jordan-wigner", "bravyi-kitaev"])
def test_a_product_state_of_a_large_system(code):
    fermions = [Fermion(f"c{i}") for i in range(60)]
    s = Spin("s")
    sites = [Levels(f"site{i}", 3) for i in range(20)]
    encoded = closed(
        [s.z, *(c.n for c in fermions), *(x.ketbra(1, 1) for x in sites)], fermion_code=code
    )
    factors = [(1 + 0.8 * s.y) / 2, *(c.n for c in fermions[1:]), *(x.ketbra(2, 2) for x in sites)]
    start = initial_state(encoded, reduce(lambda a, b: a * b, factors) / 2)
    assert start.circuit.num_qubits == 202
    assert len(start.circuit) < 500
    rest = {c.mode: 1 for c in fermions[1:]} | {x.mode: 2 for x in sites}
    indices = [
        encoded.layout.index(
            rest | {s.mode: i, fermions[0].mode: n}, rest | {s.mode: j, fermions[0].mode: n}
        )
        for n, i, j in np.ndindex(2, 2, 2)
    ]
    found = large_amplitudes(start.circuit, indices)
    assert np.linalg.norm(found) == pytest.approx(1)
    assert_parallel(found, [1, -0.8j, 0.8j, 1] * 2, atol=1e-9)
    assert start.log_overlap == pytest.approx(-math.log(2**61 * 3**20 * 0.82 * 0.5))


@pytest.mark.parametrize("size", [2, 40])
def test_what_is_no_state_is_refused_at_any_size(size):
    spins = [Spin(f"s{i}") for i in range(size)]
    encoded = closed([s.z for s in spins])
    z = spins[1].z
    mixed = 0.5**size
    for rho0, message in [
        ((1 + z) / 2, "trace 1"),
        (z, "trace 1"),
        (mixed * (1 + 2 * z), "positive"),
        (mixed * (1 + 0.5j * z), "Hermitian"),
        (mixed * (1 + sp.Symbol("p") * z), "symbol"),
        (mixed * (1 + Spin("other").z), "other"),
    ]:
        with pytest.raises(ValueError, match=message):
            initial_state(encoded, rho0)


def test_a_state_of_mixed_parity_is_refused():
    with pytest.raises(ValueError, match="even and odd"):
        initial_state(encode(fermionic_twin(0).equation), np.full(4, 0.5))


def test_a_list_of_factors_whose_fermions_take_turns():
    a, b, c, d = map(Fermion, "abcd")

    def bonding(first, second):
        hop = (0.3 + 0.4j) * first.dag() * second
        return (first.n + second.n) / 2 - first.n * second.n + hop + hop.dag()

    encoded = encode(embed(a.n + b.n + c.n + d.n))
    circuit = initial_state(encoded, [bonding(a, c), bonding(b, d)]).circuit
    expected = encoded.state(bonding(a, c) * bonding(b, d))
    np.testing.assert_allclose(Statevector(circuit).data, expected, atol=1e-12)
