import pytest
from scipy import constants

from dqme.models import units


def test_energies_are_angular_frequencies_in_inverse_picoseconds():
    joule = 1e-12 / constants.hbar
    assert units.eV == pytest.approx(constants.e * joule, rel=1e-12)
    assert units.kelvin == pytest.approx(constants.k * joule, rel=1e-12)
    assert units.wavenumber == pytest.approx(constants.h * constants.c * 100 * joule, rel=1e-12)


def test_familiar_conversions():
    assert units.meV / units.wavenumber == pytest.approx(8.065544)
    assert 1 / (units.eV * units.fs) == pytest.approx(0.6582120)
    assert 1000 * units.fs == units.ps
