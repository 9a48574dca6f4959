import json
import random

import numpy as np
import openfermion
import pytest
import sympy as sp

from dqme.algebra import t
from dqme.compile import PauliSum
from tests.reference import complex_normal


def random_sum(seed):
    rng = np.random.default_rng(seed)
    strings = [
        tuple(
            (q, str(letter))
            for q, letter in enumerate(rng.choice(list("IXYZ"), 3))
            if letter != "I"
        )
        for _ in range(8)
    ]
    return PauliSum(dict(zip(strings, complex_normal(rng, 8), strict=True)), 3)


def dense(pauli_sum):
    return pauli_sum.to_sparse().toarray()


@pytest.mark.parametrize("seed", range(3))
def test_arithmetic_matches_matrices(seed):
    a = random_sum(seed)
    b = random_sum(seed + 10)
    x = dense(a)
    y = dense(b)
    np.testing.assert_allclose(
        dense(a * b - 2j * a.dag() + 1), x @ y - 2j * x.conj().T + np.eye(8), atol=1e-12
    )
    np.testing.assert_allclose(dense(a.hermitian_part()), (x + x.conj().T) / 2, atol=1e-12)
    np.testing.assert_allclose(dense(a.antihermitian_part()), (x - x.conj().T) / 2, atol=1e-12)


@pytest.mark.parametrize("unit", [1, 1e-20])
def test_exports_keep_the_qubit_order_and_small_terms(unit):
    pauli_sum = unit * random_sum(0)
    matrix = dense(pauli_sum) / unit
    np.testing.assert_allclose(pauli_sum.to_qiskit().to_matrix() / unit, matrix, atol=1e-12)
    theirs = openfermion.get_sparse_operator(pauli_sum.to_openfermion() / unit, 3).toarray()
    reversed_bits = [int(f"{i:03b}"[::-1], 2) for i in range(8)]
    np.testing.assert_allclose(theirs[np.ix_(reversed_bits, reversed_bits)], matrix, atol=1e-12)


def test_the_empty_sum_exports():
    assert not PauliSum({}, 2).to_qiskit().to_matrix().any()
    assert PauliSum({}, 2).to_sparse().nnz == 0


g = sp.Symbol("g")
w = sp.Symbol("ω\n'", positive=True)
COEFFICIENTS = [
    3,
    0.1,
    1e-300 + 0.3j,
    sp.Rational(5, 21),
    sp.sqrt(2) * sp.I * sp.conjugate(g) + sp.pi,
    sp.Float(0.1) * sp.exp(-((t - w) ** 2)) / 3,
    sp.Piecewise((g, (t > 1) & (t <= 2.5)), (0, True)),
    sp.IndexedBase("h", real=True)[0, 1] * sp.Heaviside(t) * sp.cos(w * t),
]
SYMBOLIC = PauliSum({((q, "Y"), (9, "Z")): c for q, c in enumerate(COEFFICIENTS)}, 10)


def test_symbols_print_and_bind():
    pauli_sum = PauliSum({((0, "X"), (2, "Z")): g * sp.cos(t) / 3, (): 1}, 3)
    assert str(pauli_sum) == "g*cos(t)/3 X0 Z2 + 1"
    assert "X_{0} Z_{2}" in pauli_sum._repr_latex_()
    assert pauli_sum.bind(g=6).free_symbols == set()
    assert pauli_sum.bind(g=6, t=0) == PauliSum({((0, "X"), (2, "Z")): 2, (): 1}, 3)


def test_files_lose_nothing(tmp_path):
    SYMBOLIC.save(tmp_path / "sum.json")
    loaded = PauliSum.load(tmp_path / "sum.json")
    assert loaded.terms == SYMBOLIC.terms
    assert list(map(type, loaded.terms.values())) == list(map(type, SYMBOLIC.terms.values()))
    assert {str(s): s.is_real for s in loaded.free_symbols} == {
        "g": None,
        w.name: True,
        "h[0, 1]": True,
    }


VERSION_1 = """{"format": "dqme.PauliSum", "version": 1, "num_qubits": 2, "terms": [
["", {"re": 0.5, "im": -1.0}],
["X0 Z1", ["Mul", ["Rational", 1, 3], ["Float", 3, -1, 53], ["Symbol", "g", {"commutative": true}]]]
]}"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens(tmp_path, encoding):
    (tmp_path / "sum.json").write_text(VERSION_1, encoding=encoding)
    assert PauliSum.load(tmp_path / "sum.json") == PauliSum(
        {(): 0.5 - 1j, ((0, "X"), (1, "Z")): g / 2}, 2
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n]}", "", "cut short"),
        ('"version": 1', '"version": 2', "newer"),
        ('"version": 1', '"version": 1, "version": 1', "twice"),
        ("dqme.PauliSum", "other", "not a saved Pauli sum"),
        ('"num_qubits": 2', '"num_qubits": 1', "term 2 .* on 1 qubits"),
        ('"num_qubits": 2', '"num_qubits": true', "num_qubits"),
        ("X0 Z1", "X0 Z0", "not a Pauli string"),
        ("X0 Z1", "", "twice"),
        ("0.5", "NaN", "finite"),
        ("0.5", "true", "term 1"),
        ('"Mul"', '"__import__"', "not a known expression"),
        ('["Rational", 1, 3]', '"1/3"', "not a known expression"),
        ('["Rational", 1, 3]', '["Pow", 9, ["Pow", 9, 9]]', "too large"),
        ('["Rational", 1, 3]', '["floor", ["exp", 1000000000]]', "too large"),
        ('["Rational", 1, 3]', '["sin", ["cosh", ["cosh", 1000]]]', "too large"),
        ('["Rational", 1, 3]', '["exp", ["Mul", 1000000000000, ["log", 2]]]', "too large"),
        ('["Rational", 1, 3]', '["Pow", 2, ["Add", 1000000000000, ["pi"]]]', "too large"),
        ('["Rational", 1, 3]', '["true"]', "term 2"),
        ('["Rational", 1, 3]', '["Tuple", 1]', "term 2"),
        pytest.param('["Rational", 1, 3]', "[" * 10**5, "not JSON", id="deep"),
    ],
)
def test_broken_files_are_refused(tmp_path, old, new, message):
    (tmp_path / "sum.json").write_text(VERSION_1.replace(old, new))
    with pytest.raises(ValueError, match=message):
        PauliSum.load(tmp_path / "sum.json")


def test_the_matrix_of_a_file_with_a_billion_qubits_is_refused(tmp_path):
    PauliSum({((10**9 - 1, "X"),): 1}, 10**9).save(tmp_path / "sum.json")
    with pytest.raises(ValueError, match=r"1,000,000,000 qubits needs .* GB"):
        PauliSum.load(tmp_path / "sum.json").to_sparse()


def mutated(tree, rng, parts):
    if not isinstance(tree, list) or not tree or rng.random() < 0.2:
        return rng.choice(parts)
    index = rng.randrange(len(tree))
    return [*tree[:index], mutated(tree[index], rng, parts), *tree[index + 1 :]]


def subtrees(tree):
    yield tree
    for branch in tree if isinstance(tree, list) else ():
        yield from subtrees(branch)


def test_fuzzed_files_load_or_are_refused_by_name(tmp_path):
    path = tmp_path / "sum.json"
    rng = random.Random(0)
    SYMBOLIC.save(path)
    content = json.loads(path.read_text())
    parts = [*subtrees(content["terms"]), None, [], {}, -1, 10**400]
    for _ in range(300):
        path.write_text(json.dumps(content | {"terms": mutated(content["terms"], rng, parts)}))
        try:
            assert str(PauliSum.load(path))
        except ValueError as error:
            assert str(path) in str(error)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "sum.json"
    path.write_text("old")
    with pytest.raises(ValueError, match="cannot be saved"):
        PauliSum({(): sp.Function("f")(t)}, 1).save(path)
    with pytest.raises(ValueError, match="does not exist"):
        SYMBOLIC.save(tmp_path / "missing" / "sum.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_bad_strings_are_refused():
    for string in (((2, "X"),), ((0, "A"),), ((0, "X"), (0, "Z"))):
        with pytest.raises(ValueError, match="Pauli string"):
            PauliSum({string: 1}, 2)
    for label in ("XX", (0, "X")):
        with pytest.raises(TypeError, match="must be a tuple like"):
            PauliSum({label: 1}, 2)


def test_bind_sees_a_term_that_was_changed_in_place():
    g = sp.Symbol("g")
    pauli_sum = PauliSum({(): g}, 1)
    assert pauli_sum.bind(g=2).terms == {(): 2}
    pauli_sum.terms[()] = 3 * g
    assert pauli_sum.bind(g=2).terms == {(): 6}
