import numpy as np
import pytest
import qutip
import sympy as sp

from dqme.algebra import BosonDissipaton, Fermion, Levels, Spin
from dqme.compile.local.space import SystemSpace, density_matrix
from dqme.models import FermionBath, embed
from tests.reference import dense_operator

s = Spin("s")
c = Fermion("c")
levels = Levels("d", 3)


def test_matrices_match_the_dense_construction():
    operator = (2 + 1j) * c[0].dag() * Fermion("e") * s.y + levels.ketbra(0, 2) * c[1] + 3
    matrix = SystemSpace(operator.modes).matrix(operator).toarray()
    np.testing.assert_allclose(
        matrix, dense_operator(operator, {m: m.size for m in operator.modes})
    )


KET = np.array([1, 1j]) / np.sqrt(2)


@pytest.mark.parametrize(
    "rho0", [(1 + s.y) / 2, KET, qutip.Qobj(KET), np.outer(KET, KET.conj()).tolist()]
)
def test_every_form_of_a_state(rho0):
    np.testing.assert_allclose(density_matrix(embed(s.z), rho0), [[0.5, -0.5j], [0.5j, 0.5]])


@pytest.mark.parametrize(
    ("rho0", "message"),
    [
        (np.eye(2) / 2, "size 6"),
        (np.ones(6), "trace 1, but has 6"),
        ((1 + s.z) / 2, "says nothing of the mode d"),
        (levels.ketbra(0, 0) * (1 + s.plus) / 2, "Hermitian"),
        (levels.ketbra(0, 0) * (0.5 + s.z), "positive"),
        (np.full(6, np.nan), "finite"),
        (Spin("other").z, "unknown mode"),
        (BosonDissipaton("b").n, "vacuum"),
        (sp.Symbol("p") * s.z, "no symbol"),
        (qutip.basis([2, 3], [0, 1]), "in that order"),
    ],
)
def test_bad_states_are_refused(rho0, message):
    with pytest.raises(ValueError, match=message):
        density_matrix(embed(s.z * levels.ketbra(1, 1)), rho0)


def test_a_state_of_mixed_parity_is_refused_beside_a_lead():
    with pytest.raises(ValueError, match="parity"):
        density_matrix(embed(c.n, FermionBath(c, [1], [1], [1], [1])), KET)
