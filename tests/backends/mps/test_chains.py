"""Systems of many sites, for which no matrix is formed."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.linalg import expm_multiply

import dqme
from benchmarks.mps_models import fermion_chain, one_particle_occupations
from dqme.backends.mps.chain import chain_for
from dqme.backends.mps.operators import build_mpo, real_part
from dqme.compile import SystemSpace
from dqme.compile.local.products import driven_products
from tests.backends.mps.models import boson_bath, c, hop, s
from tests.reference import complex_normal


def test_fermions_between_two_leads_follow_their_one_particle_equations():
    case = fermion_chain(10)
    times = [1, 2]
    result = dqme.solve(case.equation, case.rho0, times, observables=case.observables, bond_dim=20)
    assert result.states is None
    expected = one_particle_occupations(case, times)
    np.testing.assert_allclose(list(result.expect.values()), expected.T, atol=5e-4)


def test_a_greens_function_of_a_long_chain():
    rng = np.random.default_rng(0)
    count = 12
    hopping = np.diag(complex_normal(rng, count - 1), 1) / 2
    h = sum(hopping[i, i + 1] * c[i].dag() * c[i + 1] for i in range(count - 1))
    equation = dqme.embed(h + h.dag())
    rho0 = [(1 + c[i].n) / 3 for i in range(count)]
    values = dqme.correlation(equation, c[6], c[4].dag(), [1.5], rho0=rho0, bond_dim=12)
    propagator = scipy.linalg.expm(-1.5j * (hopping + hopping.conj().T))
    assert values[0] == pytest.approx(propagator[6, 4] / 3, abs=1e-4)


def test_what_an_earlier_run_has_dropped_is_not_read():
    case = fermion_chain(8)
    options = {"observables": case.observables, "bond_dim": 16, "keep_final_state": True}
    state = dqme.solve(case.equation, case.rho0, [0.1], **options).final_state
    with pytest.raises(ValueError, match="longer products"):
        dqme.correlation(case.equation, c[0].n, c[1].n, [1], rho0=state)
    with pytest.raises(ValueError, match="not its whole matrix"):
        state.auxiliary()
    with pytest.raises(ValueError, match="at most 4"):
        dqme.solve(
            case.equation, case.rho0, [1], observables={"n": c[0].n * c[1].n * c[2].n}, bond_dim=8
        )


@pytest.mark.parametrize("modes", [[s[i].minus for i in range(9)], [c[i] for i in range(9)]])
def test_an_entangled_ket(modes):
    rng = np.random.default_rng(1)
    order = [modes[i] for i in (0, 4, 8, 2, 6, 1, 5, 3, 7)]
    h = sum(hop(rng, first, second) for first, second in pairwise(order))
    equation = dqme.embed(h)
    space = SystemSpace(equation.system_modes)
    ket = np.zeros(2**9, complex)
    ket[[0b100100001, 0b010100001, 0b100010010]] = [0.6, 0.48j, -0.64]
    observable = modes[0].dag() * modes[1] + modes[4].dag() * modes[4]
    result = dqme.solve(equation, ket, [0, 0.2], observables={"o": observable}, bond_dim=32)
    kets = ket, expm_multiply(-0.2j * space.matrix(h), ket)
    expected = [np.vdot(each, space.matrix(observable) @ each) for each in kets]
    assert result.expect["o"] == pytest.approx(expected, abs=5e-4)


def test_each_bath_sits_by_its_site_and_the_operator_is_narrow():
    rng = np.random.default_rng(0)
    order = (0, 3, 1, 4, 2)
    h = sum(s[i].z * s[j].z + s[i].x for i, j in pairwise(order))
    equation = dqme.embed(h, [boson_bath(rng, s[i].z) for i in range(5)])
    chain = chain_for(equation, None)
    places = [chain.positions[s[i].mode] for i in order]
    assert places in (sorted(places), sorted(places, reverse=True))
    for i, bath in enumerate(equation.baths):
        modes = equation.dissipatons_of(bath)
        assert all(abs(chain.positions[b] - chain.positions[s[i].mode]) <= 2 for b in modes)
    terms = [(0, chain.place(product)) for _, product in driven_products(equation.rhs)]
    cores = real_part(build_mpo(chain.sites, terms, range(len(chain.sites))))
    assert max(len(core.weights) for core in cores) <= 6


def test_more_modes_than_an_array_has_axes():
    equation = dqme.embed(sum(s[i].x for i in range(70)))
    rho0 = [s[i].ketbra(0, 0) for i in range(70)]
    result = dqme.solve(equation, rho0, [0.05], observables={"z": s[66].z}, bond_dim=6)
    assert result.expect["z"] == pytest.approx(np.cos(0.1), abs=1e-5)
