import numpy as np
import pytest
import sympy as sp
from scipy.sparse.linalg import expm_multiply

import dqme
from dqme._support.memory import TooLargeError
from dqme.algebra import (
    Boson,
    BosonDissipaton,
    Equation,
    Fermion,
    Levels,
    Spin,
    commutator,
    dissipator,
    rho,
)
from dqme.compile import BosonCode, PauliSum, compare_encodings, encode
from dqme.models import BosonBath, FermionBath, embed
from tests.reference import dense_states, hermitian, random_density_matrix

s = Spin("s")
b = BosonDissipaton("b")
c = Fermion("c")


def evolve(encoded, rho0, time):
    return expm_multiply(-1j * time * encoded.generator.to_sparse(), encoded.state(rho0))


def left_action(operator, **options):
    """The Pauli sum of ρ ↦ operator·ρ."""
    return encode(Equation(-sp.I * operator * rho), **options).generator


class Reversed(BosonCode):
    def word(self, level):
        return 3 - level


@pytest.mark.parametrize("code", ["binary", "gray", "unary", Reversed()])
def test_every_boson_code_gives_the_dense_dynamics(code):
    rng = np.random.default_rng(0)
    a = Boson("a", 2)
    drive = (0.3 + 0.2j) * s.plus * a
    bath = BosonBath(s.operator(hermitian(rng, 2)), [0.3 - 0.1j], [0.8])
    equation = embed(s.y + a.n + drive + drive.dag(), bath) + 0.2 * dissipator(a)
    rho0 = random_density_matrix(rng, 6)
    encoded = encode(equation, n_max=2, boson_code=code)
    expected = dense_states(equation, rho0, [0.7], n_max=2)[0]
    np.testing.assert_allclose(encoded.reduced(evolve(encoded, rho0, 0.7)), expected, atol=1e-11)


@pytest.mark.parametrize("code", ["jordan-wigner", "bravyi-kitaev"])
def test_every_fermion_code_gives_the_dense_dynamics(code):
    hop = (0.3 + 0.7j) * c[0].dag() * c[1]
    lead = FermionBath(c[0] + 0.5j * c[1], [0.2 + 0.1j], [1 + 1j], [0.3], [1 - 1j])
    equation = embed(hop + hop.dag() + c[0].n * c[1].n, [lead, BosonBath(c[1].n, [0.2j], [1])])
    parity = np.array([1, -1, -1, 1])
    rho0 = random_density_matrix(np.random.default_rng(0), 4) * np.equal.outer(parity, parity)
    encoded = encode(equation, n_max=1, fermion_code=code)
    expected = dense_states(equation, rho0, [0.9], n_max=1)[0]
    np.testing.assert_allclose(encoded.reduced(evolve(encoded, rho0, 0.9)), expected, atol=1e-11)

    def value(observable, time):
        vector = evolve(encoded, rho0, time)
        top, trace = (
            sum(w * vector[i] for i, w in encoded.readout(o).items()) for o in (observable, 1)
        )
        return top / trace

    slope = (value(c[0].n + c[1].n, 0.9001) - value(c[0].n + c[1].n, 0.8999)) / 2e-4
    assert value(lead.current, 0.9) == pytest.approx(slope, abs=1e-8)


def test_exact_coefficients():
    assert left_action(c[0].n / 3 + c[1].n / 7).terms[()] == sp.Rational(5, 21)
    assert left_action(b.dag() * s.z, n_max=2).terms[(0, "Z"), (2, "X"), (3, "X")] == sp.sqrt(2) / 4


def test_jordan_wigner_string():
    strings = {"XZX": 1, "YZY": 1, "XZY": sp.I, "YZX": -sp.I}
    expected = PauliSum({tuple(enumerate(text)): c for text, c in strings.items()}, 6) / 4
    assert left_action(c[0].dag() * c[2] + 0 * c[1].n) == expected


def test_tiny_energies_survive():
    hop = 1e-10 * c[0].dag() * c[1]
    encoded = encode(embed(hop + hop.dag()))
    state = encoded.reduced(evolve(encoded, c[0].n * (1 - c[1].n), np.pi / 2 * 1e10))
    assert state[1, 1] == pytest.approx(1)


def test_cancelled_strings_leave_no_round_off():
    exact = left_action(s.z * (b.n + b + b.dag()), n_max=7)
    assert left_action(0.1 * s.z * (b.n + b + b.dag()), n_max=7).terms.keys() == exact.terms.keys()


def test_binding_is_by_name_and_equals_compiling():
    z, a, eta = sp.symbols("z a eta", real=True)
    equation = embed(z * s.z + a * s.x, BosonBath(s.z, [eta - sp.I * a], [1]))
    encoded = encode(equation, n_max=2)
    values = {"z": 1, "a": 0.3, "eta": 0.5}
    direct = encode(equation.subs(values), n_max=2).generator.to_sparse()
    for bound in (encoded.bind(**values), encoded.bind({z: 1}).bind(a=0.3, eta=0.5)):
        assert abs(bound.generator.to_sparse() - direct).max() < 1e-14
        assert bound.equation == equation.subs(values)
    still = encoded.bind(z=1, a=0, eta=0.5)
    assert still.reduced(evolve(still, [1, 0], 3))[0, 0] == pytest.approx(1)
    assert encoded.generator.free_symbols == {z, a, eta}


def test_arrays_bind_and_are_copied():
    g = sp.IndexedBase("g")
    values = np.array([1.0, 2.0])
    bound = encode(embed(g[0] * s.x + g[1] * s.z)).bind(g=values)
    values[:] = 0
    assert bound.equation == embed(s.x + 2 * s.z)
    assert bound.generator.terms[(0, "Z"),] == 2


def test_layout():
    equation = embed(
        Levels("l", 3).ketbra(0, 0) * c.n,
        [BosonBath(c.n, [1, 1], [1, 2]), FermionBath(c, [1], [1], [1], [1])],
    )
    encoded = encode(equation, n_max={"b_0": 1, b[1]: 4})
    side = ["l {} bit 0", "l {} bit 1", "c {}", "b_2 {}"]
    assert encoded.layout.labels == (
        *(label.format(name) for name in ("left", "right") for label in side),
        *("b_0", "b_1 bit 0", "b_1 bit 1", "b_1 bit 2"),
    )
    assert encoded.layout.qubits(c, "right") == range(6, 7)
    assert "9-11" in str(encoded)
    assert r"b\_1" in encoded.layout._repr_latex_()


def test_hundreds_of_qubits_need_no_vector():
    encoded = encode(embed(s.x, BosonBath(s.z, np.ones(300), np.arange(1, 301))), n_max=3)
    assert encoded.amplitudes((1 - s.z) / 2) == {0b11: 1}
    assert len(str(encoded).splitlines()) < 30
    for build in (lambda: encoded.state([1, 0]), encoded.generator.to_sparse):
        with pytest.raises(TooLargeError, match=r"602 qubits needs .* GB"):
            build()


def test_comparison():
    rows = compare_encodings(Equation(-1j * s.z * b * rho), n_max=3)
    assert [(row.boson_code, row.qubits, row.terms, row.max_weight) for row in rows] == [
        ("binary", 4, 8, 3),
        ("gray", 4, 8, 3),
        ("unary", 6, 12, 3),
    ]
    assert rows[2].one_norm == pytest.approx(1 + 2**0.5 + 3**0.5)
    assert "one norm" in str(rows)


DAMPED = Equation(-1j * commutator(s.x, rho) - sp.Symbol("g") * b.n * rho)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: encode(DAMPED), "needs a truncation"),
        (lambda: encode(DAMPED, n_max=0), "at least 1"),
        (lambda: encode(DAMPED, n_max={"x": 2}), "names 'x'"),
        (lambda: encode(DAMPED, n_max=1, boson_code="grey"), "'gray'"),
        (lambda: encode(DAMPED, n_max=1).bind(h=1), "`h` is not a free symbol"),
        (lambda: encode(DAMPED, n_max=1).generator.to_qiskit(), "unbound: g"),
        (lambda: encode(DAMPED, n_max=1).reduced(np.ones(4)), "entries"),
        (lambda: encode(DAMPED, n_max=1).readout(b**2), "more quanta"),
        (lambda: encode(Equation(rho)), "mode of the system"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_symbol_binds_by_its_name_whatever_its_assumptions():
    generator = left_action(sp.Symbol("g", real=True) * s.z)
    assert generator.bind({sp.Symbol("g"): 2}).terms == {((0, "Z"),): 2}
    with pytest.raises(TypeError, match="`values` must be a dict"):
        generator.bind([2])


@pytest.mark.parametrize("code", ["binary", "unary"])
def test_an_astronomical_cutoff_is_refused_at_once(code):
    with pytest.raises(ValueError, match=r"1,000,000,001 levels needs .* GB"):
        left_action(b.dag(), n_max=10**9, boson_code=code)


class Permuted(dqme.BosonCode):
    def __init__(self, words):
        self.words = words

    def word(self, level):
        return self.words[level]

    def __eq__(self, other):  # the worst case: all instances are equal
        return isinstance(other, Permuted)

    def __hash__(self):
        return 0


def test_two_instances_of_one_code_do_not_share_their_strings():
    model = dqme.models.spin_boson()
    for words in (0, 1, 2, 3), (2, 0, 1, 3):
        encoded = encode(model.equation, n_max=3, boson_code=Permuted(words))
        vector = expm_multiply(-5j * encoded.generator.to_sparse(), encoded.state(model.rho0))
        assert np.diag(encoded.reduced(vector)) @ [1, -1] == pytest.approx(-0.1809, abs=2e-4)
