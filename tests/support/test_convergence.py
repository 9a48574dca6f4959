import numpy as np
import pytest

from dqme._support.convergence import remainder, settle


def sums(changes):
    return [np.array([value]) for value in np.cumsum([0, *changes])]


@pytest.mark.parametrize("ratio", [0.01, 0.3, 0.6, 0.9])
@pytest.mark.parametrize("count", [2, 3, 6])
def test_the_rest_of_a_geometric_series_is_covered(ratio, count):
    rest = ratio**count / (1 - ratio)
    assert rest <= remainder(sums(ratio ** np.arange(count)), 1 / 3)


def test_a_series_that_converges_only_as_a_power_is_nearly_covered():
    changes = 1 / np.arange(1, 11) ** 2
    rest = np.pi**2 / 6 - changes.sum()
    assert remainder(sums(changes), 1 / 3) == pytest.approx(rest, rel=0.15)


def test_a_series_that_gains_at_every_second_step_is_covered():
    changes = [1, 1e-6, 0.4, 1e-6]
    assert remainder(sums(changes), 1 / 3) >= 0.16 / 0.6


@pytest.mark.parametrize("changes", [[], [1e-9], [0.03, 0.04], [1, 0.04, 0.04], [np.nan, 0]])
def test_the_error_is_unknown_until_the_changes_shrink(changes):
    assert remainder(sums(changes), 1 / 3) == np.inf


def test_round_off_shows_no_trend():
    assert remainder(sums([1e-16, 3e-16]), 1 / 3, resolution=1e-15) == pytest.approx(3e-16)


def test_a_quadrature_is_refined_until_it_settles():
    def trapezoids(most):
        for power in range(1, most):
            x = np.linspace(0, 1, 2**power + 1)
            yield np.trapezoid(np.exp(x), x)

    limit = settle(trapezoids(20), 1 / 4, lambda value: 1e-6 * value)
    assert limit.is_settled and abs(limit.values - (np.e - 1)) <= limit.error <= 2e-6
    assert not settle(trapezoids(5), 1 / 4, lambda value: 1e-6 * value).is_settled
