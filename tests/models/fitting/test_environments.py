import numpy as np
import pytest
import qutip

from dqme.models import BosonBath, FermionBath
from tests.models.fitting.helpers import ORBITAL, SPIN, bosons, distance, fermions

TIMES = np.linspace(0.05, 10, 30)
GRID = np.linspace(0, 25, 600)
OHMIC = qutip.OhmicEnvironment(0.4, 0.1, 1.5, 2)
DRUDE = qutip.DrudeLorentzEnvironment(0.7, 0.1, 2, Nk=50)
UNDERDAMPED = qutip.UnderDampedEnvironment(0.6, 0.8, 0.5, 1.7)
LEAD = qutip.LorentzianEnvironment(0.3, 0.4, 0.2, 2, Nk=40)


@pytest.mark.parametrize(
    ("environment", "true"),
    [
        (OHMIC, OHMIC),
        (DRUDE, DRUDE),
        (UNDERDAMPED, UNDERDAMPED.approximate("matsubara", 100)),
        (
            qutip.BosonicEnvironment.from_spectral_density(
                OHMIC.spectral_density(GRID), GRID, T=0.4
            ),
            OHMIC,
        ),
        (
            qutip.BosonicEnvironment.from_correlation_function(
                OHMIC.correlation_function(GRID), GRID
            ),
            OHMIC,
        ),
        (DRUDE.approximate("pade", 20), DRUDE),
    ],
)
def test_bosonic_environments(environment, true):
    bath = BosonBath.from_environment(environment, SPIN.z, tol=1e-3)
    assert bath.num_dissipatons <= 7
    assert distance(bath.correlation(TIMES), true.correlation_function(TIMES)) < 2e-3


@pytest.mark.parametrize(
    ("environment", "tol"),
    [(LEAD, 1e-3), (LEAD.approx_by_pade(12), 1e-3), (LEAD.approx_by_pade(12), None)],
)
def test_fermionic_environments(environment, tol):
    bath = FermionBath.from_environment(environment, ORBITAL, tol=tol)
    assert distance(bath.correlation(TIMES, 1), LEAD.correlation_function_plus(TIMES)) < 2e-3
    assert distance(bath.correlation(TIMES, -1), LEAD.correlation_function_minus(TIMES)) < 2e-3


def test_exponentials_are_kept():
    environment = UNDERDAMPED.approximate("matsubara", 2, combine=False)
    bath = BosonBath.from_environment(environment, SPIN.z)
    assert bath.num_dissipatons == 4
    assert bath.correlation(TIMES) == pytest.approx(environment.correlation_function(TIMES))


def test_an_environment_serves_as_a_spectral_density_at_its_own_temperature():
    assert distance(bosons(DRUDE, 0.7).correlation(TIMES), DRUDE.correlation_function(TIMES)) < 2e-3
    with pytest.raises(ValueError, match="`mu` must be the environment's own"):
        fermions(LEAD, 0.3)


def test_refusals():
    with pytest.raises(TypeError, match="must be a QuTiP BosonicEnvironment"):
        BosonBath.from_environment(LEAD, SPIN.z)
    with pytest.raises(ValueError, match="must have its T set"):
        BosonBath.from_environment(qutip.BosonicEnvironment.from_spectral_density(np.exp), SPIN.z)
