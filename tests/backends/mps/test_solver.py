import warnings
from contextlib import nullcontext

import numpy as np
import pytest

import dqme
from benchmarks.mps_models import SUB_OHMIC_TIMES, SUB_OHMIC_Z, spin_chain, sub_ohmic
from dqme.backends.mps.evolution import MPSEvolution
from dqme.compile.local.space import density_matrix
from tests.backends.mps.models import MODELS, bosons, by_hand, c, fermions, hop, mixed, s
from tests.reference import dense_states, random_density_matrix

TIMES = [0, 0.4, 1]


def both(equation, rho0, times=TIMES, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the (equation does not|top level|result leaves)")
        return [dqme.solve(equation, rho0, times, method=m, **options) for m in ("mps", "sparse")]


@pytest.mark.parametrize("model", MODELS)
def test_every_kind_of_model_agrees_with_the_sparse_solver(model):
    equation, rho0, observable = model(np.random.default_rng(3))
    options = {"observables": {"o": observable}, "auxiliaries": {"o": observable}, "n_max": 2}
    mps, sparse = both(equation, rho0, **options)
    assert mps.method == "mps"
    assert abs(sparse.expect["o"]).max() > 1e-4
    np.testing.assert_allclose(mps.states, sparse.states, atol=1e-7)
    np.testing.assert_allclose(mps.expect["o"], sparse.expect["o"], atol=1e-7)
    np.testing.assert_allclose(mps.auxiliaries["o"], sparse.auxiliaries["o"], atol=1e-7)


@pytest.mark.parametrize("model", [bosons, fermions, by_hand])
def test_it_is_the_dense_exponential(model):
    equation, rho0, _ = model(np.random.default_rng(5))
    if model is fermions:
        equation = dqme.embed(equation.hamiltonian) + dqme.dissipator(c[0] + 0.5j * c[1])
        rho0 = random_density_matrix(np.random.default_rng(6), 8)  # of mixed parity
    expected = dense_states(equation, density_matrix(equation, rho0), TIMES, 1)
    np.testing.assert_allclose(both(equation, rho0, n_max=1)[0].states, expected, atol=1e-8)


@pytest.mark.parametrize("model", [bosons, fermions])
@pytest.mark.parametrize("first", ["mps", "sparse"])
def test_a_saved_state_goes_on_under_another_equation(model, first):
    equation, rho0, observable = model(np.random.default_rng(4))
    other = equation.rescaled({equation.dissipatons[0]: 2 - 1j})
    if model is fermions:  # a new bond, which puts the sites in another order
        other -= 1j * dqme.commutator(hop(np.random.default_rng(1), c[0], c[1]), dqme.rho)
    else:  # without Hermiticity, conjugate dissipatons get a site each
        other += 0.1j * dqme.Levels("s", 3).ketbra(0, 1) * dqme.rho
    saved = both(equation, rho0, [0.7], n_max=2, keep_final_state=True)
    state = saved[first == "sparse"].final_state
    options = {"observables": {"o": observable}}
    with pytest.warns(UserWarning) if model is bosons else nullcontext():
        mps = dqme.solve(other, state, TIMES, method="mps", **options)
        sparse = dqme.solve(other, saved[1].final_state, TIMES, **options)
    np.testing.assert_allclose(mps.states, sparse.states, atol=1e-7)
    np.testing.assert_allclose(mps.expect["o"], sparse.expect["o"], atol=1e-7)


def test_correlation_functions_have_the_signs_of_the_fermions():
    equation, rho0, current = mixed(np.random.default_rng(2))
    cases = [
        (c[0], c[1].dag(), TIMES, rho0),
        (c[1].dag(), dqme.rho * c[1], TIMES, None),
        (current, current, TIMES, rho0),
        (c[0].n, [c[1].dag(), dqme.rho * c[1]], [[0.3, 0.6], TIMES], rho0),
    ]
    for a, b, times, state in cases:
        mps, sparse = (
            dqme.correlation(equation, a, b, times, rho0=state, n_max=3, method=method)
            for method in ("mps", "sparse")
        )
        assert abs(sparse).max() > 1e-3
        np.testing.assert_allclose(mps, sparse, atol=1e-7)


def test_a_checkpoint_resumes(tmp_path, monkeypatch):
    equation, rho0, _ = mixed(np.random.default_rng(2))
    options = {"method": "mps", "n_max": 2, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(TimeoutError), monkeypatch.context() as patch:
        advance = MPSEvolution.advance

        def interrupted(self, start, times, rtol):
            for stride in advance(self, start, times, rtol):
                yield stride
                if stride.time > 0.3:
                    patch.setattr("time.monotonic", lambda: np.inf)

        patch.setattr(MPSEvolution, "advance", interrupted)
        dqme.solve(equation, rho0, np.linspace(0, 1, 6), time_limit=1e6, **options)
    with np.load(options["checkpoint"]) as file:
        assert 2 <= len(file["values"]) < 6 and file["state_layout"] == 1
    resumed = dqme.solve(equation, rho0, np.linspace(0, 1, 6), **options)
    expected = dqme.solve(equation, rho0, resumed.times, n_max=2)
    np.testing.assert_allclose(resumed.states, expected.states, atol=1e-7)


def test_results_do_not_depend_on_the_unit_of_energy():
    equation, rho0, _ = bosons(np.random.default_rng(3))
    values = [
        dqme.solve(
            dqme.Equation(unit * equation.rhs), rho0, [1 / unit], bond_dim=16, rtol=1e-3
        ).states
        for unit in (2.0**-40, 2.0**40)
    ]
    np.testing.assert_allclose(*values, atol=1e-4)


def test_bonds_and_cutoffs_grow_on_the_sub_ohmic_bath():
    result = dqme.solve(sub_ohmic(), [1, 0], SUB_OHMIC_TIMES, observables={"z": s.z}, bond_dim=14)
    assert result.expect["z"] == pytest.approx(SUB_OHMIC_Z, abs=5e-4)
    cutoffs = result.solver.reached["n_max"]
    assert result.solver.reached["rank"] <= 14
    assert cutoffs["b_2"] >= 6 > 3 >= cutoffs["b_11"]


def test_too_low_a_bond_dimension_is_reported():
    with pytest.warns(UserWarning, match="has not converged at the bond dimension 3"):
        dqme.solve(sub_ohmic(), [1, 0], [3], bond_dim=3)


def test_a_bond_dimension_that_costs_a_percent_is_reported():
    equation, rho0, observables = spin_chain(4)
    times = np.linspace(0, 5, 7)
    expected = dqme.solve(equation, rho0, times, observables=observables, depth=9).expect["z1"]
    with pytest.warns(UserWarning, match="has not converged at the bond dimension 27"):
        low = dqme.solve(equation, rho0, times, observables=observables, bond_dim=27).expect["z1"]
    high = dqme.solve(equation, rho0, times, observables=observables, bond_dim=40).expect["z1"]
    assert abs(high - expected).max() < 1e-3 < abs(low - expected).max()
    with pytest.warns(UserWarning, match="has not converged at the bond dimension 6"):
        result = dqme.solve(
            sub_ohmic(), [1, 0], SUB_OHMIC_TIMES, observables={"z": s.z}, bond_dim=6
        )
    assert abs(result.expect["z"] - SUB_OHMIC_Z).max() > 1e-2


def test_a_search_that_meets_its_tolerance_does_not_doubt_its_bond_dimension():
    equation, rho0, observables = spin_chain(8)
    options = {"observables": {"z": observables["z0"]}, "method": "mps"}
    result = dqme.solve(equation, rho0, [0, 2], tol=0.05, **options)
    with pytest.warns(UserWarning, match="has not converged"):
        dqme.solve(equation, rho0, [0, 2], **options | result.settings)


def test_a_blow_up_is_reported():
    equation = dqme.embed(s.x) - 200 * dqme.dissipator(s.minus)
    with pytest.warns(UserWarning) as caught:
        result = dqme.solve(equation, [1, 0], [0, 10], method="mps")
    assert "blows up" in str(caught[0].message)
    assert np.isnan(result.states[1]).all()


def test_an_observable_beyond_the_cutoff_is_refused():
    b = dqme.BosonDissipaton("b_0")
    with pytest.raises(ValueError, match="is cut off"):
        dqme.solve(
            sub_ohmic(), [1, 0], [1], auxiliaries={"b": b**3 * dqme.rho}, n_max=2, bond_dim=8
        )


def test_a_lone_dissipaton_takes_the_levels_it_needs():
    equation = dqme.embed(s.z + 0.3 * s.x, dqme.BosonBath(s.x, [0.2 - 0.05j], [1]))
    result = dqme.solve(equation, [1, 0], [2], method="mps", tol=1e-5)
    assert result.solver.reached["n_max"]["b_0"] < 15
    expected = dqme.solve(equation, [1, 0], [2], depth=12).states
    np.testing.assert_allclose(result.states, expected, atol=1e-5)


def test_a_drive_on_a_single_site():
    equation = dqme.embed(s.z + 3 * dqme.drive(np.cos) * s.x) + 0.1 * dqme.dissipator(s.minus)
    mps, sparse = both(equation, [1, 0], [3])
    np.testing.assert_allclose(mps.states, sparse.states, atol=1e-6)


def test_a_strongly_displaced_dissipaton_gets_all_its_levels():
    equation = dqme.embed(s.x + 0.5 * s.z, dqme.BosonBath(s.z, [0.5 - 0.02j], [0.1]))
    expected = dqme.solve(equation, [1, 0], [5, 10], depth=60).states
    np.testing.assert_allclose(
        dqme.solve(equation, [1, 0], [5, 10], bond_dim=12).states, expected, atol=2e-4
    )


def dephasing(eta, gamma, times):
    """A spin in a slow bath, and its exact ⟨σx⟩."""
    decay = np.exp(-4 * eta.real * (gamma * times + np.expm1(-gamma * times)) / gamma**2)
    return dqme.embed(s.z, dqme.BosonBath(s.z, [eta], [gamma])), decay * np.cos(2 * times)


def test_a_slow_strong_bath_leaves_no_revival():
    times = np.linspace(0, 10, 41)
    equation, expected = dephasing(2 - 0.1j, 0.1, times)
    result = dqme.solve(equation, (1 + s.x) / 2, times, observables={"x": s.x}, bond_dim=12)
    np.testing.assert_allclose(result.expect["x"], expected, atol=1e-3)


def test_a_dissipaton_that_runs_out_of_levels_is_reported():
    times = np.linspace(0, 10, 11)
    equation, expected = dephasing(2 - 0.01j, 0.01, times)
    with pytest.warns(UserWarning, match="filled 100 levels"):
        dqme.solve(equation, (1 + s.x) / 2, times, method="mps", tol=1e-2)
    result = dqme.solve(
        equation, (1 + s.x) / 2, times, observables={"x": s.x}, bond_dim=12, n_max=300
    )
    np.testing.assert_allclose(result.expect["x"], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("eta", "gamma", "rtol"),
    [([1 - 0.3j], [0.5], 1e-11), ([0.2, 0.1], [0.01 + 1j, 0.01 - 1j], 1e-4)],
)
def test_numerical_errors_fill_no_levels(eta, gamma, rtol):
    equation = dqme.embed(0.5 * s.x, dqme.BosonBath(s.z, eta, gamma))
    times = np.linspace(0, 10, 41)
    result = dqme.solve(equation, [0.6, 0.8j], times, bond_dim=12, rtol=rtol)
    assert result.solver.reached["n_max"]["b_0"] < 60
    expected = dqme.solve(equation, [0.6, 0.8j], times, depth=60, rtol=1e-13).states
    np.testing.assert_allclose(result.states, expected, atol=20 * rtol)


def test_a_search_that_outgrows_the_sparse_solver_goes_on_in_an_mps():
    equation = dqme.embed(sum(s[i].x for i in range(18))) + dqme.dissipator(s[0].minus)
    rho0 = [s[i].ketbra(0, 0) for i in range(18)]
    result = dqme.solve(equation, rho0, [0.1], observables={"z": s[9].z}, tol=1e-2)
    assert result.method == "mps"
    assert result.expect["z"] == pytest.approx(np.cos(0.2), abs=1e-3)


def test_a_dissipaton_that_is_raised_in_pairs_grows():
    b = dqme.BosonDissipaton("b")
    rho = dqme.rho
    rhs = -1j * (1 + 0.1 * b**2 + 0.1 * b.dag() ** 2) * dqme.commutator(s.x + s.z, rho)
    equation = dqme.Equation(rhs - 0.5 * b.n * rho)
    expected = dqme.solve(equation, [1, 0], [2], n_max=30).states
    np.testing.assert_allclose(
        dqme.solve(equation, [1, 0], [2], bond_dim=12).states, expected, atol=2e-4
    )
