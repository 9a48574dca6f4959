import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import rho
from tests.backends.sparse.equations import lopsided, spin_bath
from tests.reference import dense_generator


def reordered_reference(equation):
    """The dense generator of `lopsided`, from (c, s, b, f, g; c, s, f, g) to the nodes' order."""
    dense, _ = dense_generator(equation, 2)
    order = np.arange(len(dense)).reshape(4, 3, 4, 4, 4).transpose(1, 2, 4, 0, 3).ravel()
    return dense[np.ix_(order, order)]


def test_any_equation_equals_the_dense_construction():
    equation = lopsided(0)
    dense = reordered_reference(equation)
    np.testing.assert_allclose(dqme.sparse_matrix(equation, n_max=2).toarray(), dense, atol=1e-14)

    levels = np.indices((3, 2, 2, 2, 2)).sum(axis=0).ravel()
    kept = np.repeat(levels <= 3, 16)
    both = dqme.sparse_matrix(equation, n_max=2, depth=3).toarray()
    np.testing.assert_allclose(both, dense[np.ix_(kept, kept)], atol=1e-14)


def test_the_pauli_sum_has_the_same_spectrum():
    s, bath = spin_bath()
    encoded = dqme.encode(dqme.embed(s.x + 0.3 * s.y, [bath]), n_max=3)
    ours = np.poly(dqme.sparse_matrix(encoded).toarray())
    np.testing.assert_allclose(
        ours, np.poly(-1j * encoded.generator.to_sparse().toarray()), atol=1e-6
    )


def test_a_driven_equation_needs_a_time():
    s = dqme.Spin("s")
    equation = dqme.Equation(sp.exp(sp.I * dqme.t) * s.plus * rho * s.z)
    expected = np.exp(0.5j) * np.kron([[0, 1], [0, 0]], np.diag([1, -1]))
    np.testing.assert_allclose(dqme.sparse_matrix(equation, time=0.5).toarray(), expected)
    with pytest.raises(ValueError, match="needs a `time`"):
        dqme.sparse_matrix(equation)
