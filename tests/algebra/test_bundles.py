import pickle

import numpy as np
import sympy as sp

import dqme
from dqme import t
from dqme.algebra.bundles import Bundle

S = dqme.Spin("s")
PULSES = sp.Add(*((k + 2j) * sp.Heaviside(t - k / 4) * sp.cos(k * t) for k in range(1, 10)))
HAMILTONIAN = PULSES * S.plus + (PULSES * S.plus).dag()


def test_a_bundle_stands_for_its_sum_everywhere(tmp_path):
    equation = dqme.embed(HAMILTONIAN)
    plain = dqme.Equation(-1j * dqme.commutator(HAMILTONIAN, dqme.rho))
    assert any(value.has(Bundle) for value in equation.rhs.terms.values())
    assert equation.rhs == plain.rhs == pickle.loads(pickle.dumps(equation)).rhs
    assert equation.hamiltonian.subs({t: 1.3}) == HAMILTONIAN.subs({t: 1.3})
    assert "Heaviside" in str(equation) and equation.mirror() == {}
    matrices = [dqme.sparse_matrix(e, time=1.3).toarray() for e in (equation, plain)]
    np.testing.assert_allclose(*matrices, atol=1e-13)
    np.testing.assert_allclose(
        *(dqme.solve(e, [1, 0], [3]).states for e in (equation, plain)), atol=1e-7
    )
    dqme.encode(equation).generator.save(tmp_path / "pauli.json")
    assert "Heaviside" in (tmp_path / "pauli.json").read_text()
