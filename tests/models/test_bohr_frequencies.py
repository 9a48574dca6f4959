import numpy as np
import pytest
import sympy as sp

from dqme import Fermion, Levels, Spin, t
from dqme.models.bohr_frequencies import BohrSpectrum, Resolution, SystemLevels

s = Spin("s")
c = Fermion("c")


def spectrum(hamiltonian, coupling, duration=np.inf, **options):
    resolution = Resolution(0.5 / duration, weakest=1e-3, most_lines=16)
    return SystemLevels(hamiltonian, (0, duration)).spectrum([coupling], resolution, **options)


def test_a_lowering_operator_has_the_energies_that_it_takes():
    found = spectrum(0.3 * c[0].n + 2 * c[0].n * c[1].n, c[0])
    assert found.frequencies == pytest.approx([0.3, 2.3])
    assert found.total == pytest.approx([1])


@pytest.mark.parametrize(("unit", "zero"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e6)])
def test_neither_the_unit_nor_the_zero_of_energy_counts(unit, zero):
    atom = Levels("atom", 2)
    hamiltonian = atom.operator(unit * np.array([[zero + 0.6, -0.8j], [0.8j, zero - 0.6]]))
    found = spectrum(hamiltonian, atom.ketbra(0, 0), centred=True)
    assert found.frequencies / unit == pytest.approx([-2, 0, 2])
    assert found.strengths[:, 0] == pytest.approx([0.4**2, 0.3**2, 0.4**2])


def test_a_resonant_drive_splits_the_line_into_a_triplet():
    found = spectrum(2.5 * s.z + sp.cos(5 * t) * s.x, s.minus, 60)
    for omega in (4, 5, 6):
        assert found.strengths[abs(found.frequencies - omega) < 0.4].sum() > 0.12
    assert found.strengths[abs(found.frequencies - 5) > 1.6].sum() < 0.05


def test_a_fast_coupling_is_not_aliased_in_a_long_run():
    found = spectrum(0.5 * s.z, sp.exp(-300j * t) * s.minus, 100)
    assert np.average(found.frequencies, weights=found.strengths[:, 0]) == pytest.approx(301, abs=1)
    assert found.total == pytest.approx([1], rel=0.05)


def test_a_site_of_a_long_chain_has_the_band_of_the_chain():
    hop = sum(c[k].dag() * c[k + 1] for k in range(200))
    found = spectrum(hop + hop.dag(), c[100])
    assert 1.7 < found.frequencies.max() < 2 < found.frequencies.max() + 2 * found.blur


def test_a_coupling_that_does_nothing_has_no_frequencies():
    idle = spectrum(s.z, 2 + 0 * s.x, centred=True)
    assert not len(idle.frequencies)
    joined = BohrSpectrum.joined([idle, spectrum(s.z, s.x)], Resolution(relative=0.2))
    assert joined.frequencies == pytest.approx([-2, 2])
