import shutil
from pathlib import Path

import numpy as np
import pytest

import dqme
from tests.solving.format1_runs import RUNS, TIMES, fitted_bath, miscomputed, s, stored_fit

FILES = Path(__file__).parent / "format1"


@pytest.mark.parametrize("run", RUNS)
def test_a_released_checkpoint_resumes(run, tmp_path):
    equation, rho0, options = run()
    path = shutil.copy(FILES / f"{run.__name__}.npz", tmp_path)
    with pytest.raises(ValueError, match="checkpoint of a run with another"):
        dqme.solve(equation, rho0, 1.001 * TIMES, checkpoint=path, **options)
    resumed = dqme.solve(equation, rho0, TIMES, checkpoint=path, **options)
    fresh = dqme.solve(equation, rho0, TIMES, **options)
    np.testing.assert_allclose(resumed.states, fresh.states, atol=1e-7)
    for table in ("expect", "auxiliaries"):
        for name, values in getattr(fresh, table).items():
            np.testing.assert_allclose(getattr(resumed, table)[name], values, atol=1e-7)


def test_one_that_holds_wrong_numbers_warns(tmp_path):
    equation, rho0, options = miscomputed()
    path = shutil.copy(FILES / "miscomputed.npz", tmp_path)
    with pytest.warns(UserWarning, match="was wrong for a complex drive"):
        dqme.solve(equation, rho0, TIMES, checkpoint=path, **options)


def test_one_whose_bath_is_now_fitted_differently_says_how_to_finish(tmp_path):
    equation, rho0, options = fitted_bath()
    path = shutil.copy(FILES / "fitted_bath.npz", tmp_path)
    changed = equation - 1j * dqme.commutator(1e-3 * s.z, dqme.rho)
    with pytest.raises(ValueError, match=r"fitted differently.*fitted\(refit=False\)"):
        dqme.solve(changed, rho0, TIMES, checkpoint=path, **options)
    released = equation.fitted(refit=False)
    assert released.rhs.terms == pytest.approx(stored_fit().rhs.terms, rel=1e-9)
    resumed = dqme.solve(stored_fit(), rho0, TIMES, checkpoint=path, **options)
    fresh = dqme.solve(released, rho0, TIMES, **options)
    np.testing.assert_allclose(resumed.states, fresh.states, atol=1e-7)


def test_the_refusal_of_a_released_fit_names_the_processor(tmp_path):
    _, rho0, options = fitted_bath()
    path = shutil.copy(FILES / "fitted_bath.npz", tmp_path)
    bath = dqme.BosonBath.from_spectral_density(dqme.Drude(0.05 + 1e-10, 1), s.z, 2.0)
    equation = dqme.embed(s.x + s.z, bath).fitted(refit=False)
    with pytest.raises(ValueError, match="kinds of processor"):
        dqme.solve(equation, rho0, TIMES, checkpoint=path, **options)
