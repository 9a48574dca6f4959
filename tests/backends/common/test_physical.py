import numpy as np
import pytest

from dqme.backends.common.physical import UnphysicalWarning, warn_if_unphysical
from dqme.backends.common.result import Result
from tests.reference import complex_normal


def with_coherences(*values):
    states = np.array([[[0.5, c], [np.conj(c), 0.5]] for c in values])
    return Result(np.arange(len(values), dtype=float), {}, states)


@pytest.mark.parametrize("coherence", [0.7j, np.nan, np.inf, 1e300])
def test_the_first_unphysical_time_and_the_cure_are_named(coherence):
    with pytest.warns(UnphysicalWarning, match="t = 2,.*n_max"):
        warn_if_unphysical(with_coherences(0.5, 0.52, coherence, 48))


def test_error_bars_excuse_a_sampled_value():
    values = np.array([1.3, 1.3])
    errors = np.array([0.1, 0.01])
    with pytest.warns(UnphysicalWarning, match="t = 1, where 'z' is 1.3"):
        warn_if_unphysical(
            Result(np.arange(2.0), {"z": values}, errors={"z": errors}), ranges={"z": (-1, 1)}
        )


@pytest.mark.parametrize(
    ("spectrum", "worst"), [([-0.06, 0.5, 0.56], "-0.06"), ([-0.04, -0.04, 1.08], "1.08")]
)
def test_an_eigenvalue_just_out_of_range_is_found(spectrum, worst):
    basis = np.linalg.qr(complex_normal(np.random.default_rng(0), 3, 3))[0]
    states = np.array([basis * row @ basis.conj().T for row in ([-0.04, 0.5, 0.54], spectrum)])
    with pytest.warns(UnphysicalWarning, match=f"t = 1, .* eigenvalue {worst}"):
        warn_if_unphysical(Result(np.arange(2.0), {}, states))
