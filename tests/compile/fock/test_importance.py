from itertools import islice, pairwise

import numpy as np
import pytest
from scipy.linalg import expm

import dqme
from dqme.compile.fock import FockBasis, ladder, named_depths
from tests.backends.sparse.equations import chain

S = dqme.Spin("s")


def drude(unit=1.0):
    """A slow, strong dissipaton and three fast, weak ones."""
    bath = dqme.BosonBath.from_spectral_density(
        dqme.Drude(2 * unit, unit), S.z, unit, terms=4, method="pade", tol=np.inf
    )
    return dqme.embed(unit * (0.5 * S.z + S.x), bath)


def levels(equation, count, **options):
    return list(islice(ladder(equation, **options), count))


def test_the_levels_are_nested_and_count_their_ados():
    equation = chain(0, sites=2, terms=4)
    found = levels(equation, 5, least=2)
    bases = [FockBasis(equation.dissipatons, None, level.depth) for level in found]
    assert found[0].depth == 2
    assert [level.nodes for level in found] == [basis.size for basis in bases]
    for coarse, fine in pairwise(bases):
        assert coarse.size < fine.size
        assert coarse.moved(np.arange(coarse.size), fine).min() >= 0


def test_conjugate_exponents_share_their_depth():
    bath = dqme.BosonBath(S.z, [0.5, 1e-4, 1e-2], [1 + 1j, 1 - 1j, 30])
    depth = levels(dqme.embed(S.x, bath), 4)[-1].depth
    assert depth["b_0"] == depth["b_1"] > depth["b_2"]


def test_the_ladder_ignores_the_unit_and_the_scales():
    equation = drude()
    rescaled = equation.rescaled({equation.dissipatons[1]: 1e4j})
    assert levels(equation, 6) == levels(drude(1e-9), 6) == levels(rescaled, 6)


def test_a_finite_hierarchy_ends_the_ladder():
    c = dqme.Fermion("c")
    lead = dqme.FermionBath(c, [0.1, 1e-3], [1, 9], [0.1, 1e-3], [1, 9])
    *others, last = ladder(dqme.embed(c.n, lead))
    assert (last.nodes, last.is_complete) == (16, True)
    assert not any(level.is_complete for level in others)
    assert list(ladder(dqme.embed(c.n))) == [(0, 1, True)]


def test_depths_are_given_by_bath_by_dissipaton_or_by_name():
    first = dqme.BosonBath(S.z, [1, 1], [1, 2])
    second = dqme.BosonBath(S.x, [1], [3])
    equation = dqme.embed(S.x, [first, second])
    assert named_depths(equation, {first: 4, second: 4.0}) == 4
    assert named_depths(equation, {"b_1": 1.5, first: 4, equation.dissipatons[2]: 2}) == {
        "b_0": 4,
        "b_1": 1.5,
        "b_2": 2,
    }
    for depth, message in [
        ({first: 4}, "leaves out b_2"),
        ({first: 4, second: -1}, "non-negative"),
        ({first: 4, second: 1e9}, "at most 1000"),
        ({first: 4, second: 1, "s": 1}, "names 's'"),
        ({dqme.BosonBath(S.y, [1], [1]): 1}, "one that `embed` was given"),
    ]:
        with pytest.raises(ValueError, match=message):
            named_depths(equation, depth)
    with pytest.raises(TypeError, match="baths or dissipatons as keys"):
        named_depths(equation, {0: 4})


def test_importance_needs_far_fewer_ados_than_a_uniform_depth():
    equation = drude()
    times = np.linspace(0, 10, 21)

    def states(depth):
        return dqme.solve(equation, S.ketbra(0, 0), times, depth=depth, rtol=1e-6).states

    reference = states(18)
    level = next(level for level in ladder(equation) if level.nodes > 140)
    assert 3 * level.nodes < FockBasis(equation.dissipatons, None, 9).size
    assert abs(states(level.depth) - reference).max() < 1e-3 < abs(states(9) - reference).max()


def test_a_depth_for_each_bath_is_solved_saved_and_repeated(tmp_path):
    first = dqme.BosonBath(S.z, [0.3 - 0.1j], [1])
    second = dqme.BosonBath(S.x, [0.2], [2])
    job = dqme.embed(S.x, [first, second]), S.ketbra(0, 0), [0, 1, 2]
    alone = dqme.solve(dqme.embed(S.x, first), *job[1:], depth=3)
    np.testing.assert_allclose(
        dqme.solve(*job, depth={first: 3, second: 0}).states, alone.states, atol=1e-7
    )

    result = dqme.solve(*job, depth={first: 4, second: 2})
    matrix = dqme.sparse_matrix(job[0], depth={first: 4, second: 2}).toarray()
    assert len(matrix) == 4 * (5 + 3 + 1)
    np.testing.assert_allclose(result.states[2].ravel(), expm(2 * matrix)[:4, 0], atol=1e-7)
    result.save(tmp_path / "result.npz")
    settings = dqme.Result.load(tmp_path / "result.npz").settings
    assert settings["depth"] == {"b_0": 4, "b_1": 2}
    np.testing.assert_array_equal(dqme.solve(*job, **settings).states, result.states)


def trimer():
    """Three sites, of which the last is hardly reached from the first."""
    sites = dqme.Levels("sites", 3)
    hamiltonian = [[0, 1 - 0.4j, 0.02j], [1 + 0.4j, 0.5, 0.03], [-0.02j, 0.03, 3]]
    baths = [dqme.BosonBath(sites.ketbra(i, i), [1.2 - 0.4j], [1]) for i in range(3)]
    return dqme.embed(sites.operator(hamiltonian), baths), sites.ketbra(0, 0), np.linspace(0, 6, 31)


def test_the_bath_of_a_site_that_is_hardly_reached_gets_less_depth():
    equation, *job = trimer()
    states = dqme.solve(equation, *job, depth=1).states
    depth = levels(equation, 6, states=states)[-1].depth
    assert depth["b_0"] == depth["b_1"] > depth["b_2"]
    assert levels(equation, 6, states=1e-9 * states) == levels(equation, 6, states=states)
    assert levels(equation, 6, states=np.nan * states) == levels(equation, 6)


def test_tol_spares_a_far_site_only_if_nothing_is_asked_about_it():
    equation, rho0, times = trimer()
    exact = dqme.solve(equation, rho0, times, depth=22).states
    whole = dqme.solve(equation, rho0, times, tol=1e-4)
    assert whole.settings["depth"]["b_2"] < whole.settings["depth"]["b_0"]
    assert abs(whole.states - exact).max() < 1e-4

    far = {"state": dqme.Levels("sites", 3).ketbra(2, 2)}
    one = dqme.solve(equation, rho0, times, observables=far, tol=1e-4)
    assert one.settings["depth"] == one.depth
    assert abs(one.expect["state"] - exact[:, 2, 2]).max() < 1e-4 * exact[:, 2, 2].real.max()
