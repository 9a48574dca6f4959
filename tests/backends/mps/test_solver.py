import warnings

import numpy as np
import pytest

import dqme
from tests.backends.mps.models import MODELS

TIMES = [0, 0.4, 1]


def both(equation, rho0, times=TIMES, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the (equation does not|top level|result leaves)")
        return [dqme.solve(equation, rho0, times, method=m, **options) for m in ("mps", "sparse")]


@pytest.mark.parametrize("model", MODELS)
def test_every_kind_of_model_agrees_with_the_sparse_solver(model):
    equation, rho0, observable = model(np.random.default_rng(3))
    options = {"observables": {"o": observable}, "auxiliaries": {"o": observable}, "n_max": 2}
    train, sparse = both(equation, rho0, **options)
    assert train.method == "mps"
    assert abs(sparse.expect["o"]).max() > 1e-4
    np.testing.assert_allclose(train.states, sparse.states, atol=1e-7)
    np.testing.assert_allclose(train.expect["o"], sparse.expect["o"], atol=1e-7)
    np.testing.assert_allclose(train.auxiliaries["o"], sparse.auxiliaries["o"], atol=1e-7)
