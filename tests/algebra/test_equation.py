import numpy as np
import pytest
import sympy as sp

from dqme.algebra import (
    BosonDissipaton,
    Equation,
    Fermion,
    FermionDissipaton,
    Levels,
    Spin,
    anticommutator,
    commutator,
    dissipator,
    rho,
    t,
)
from tests.reference import bosonic_twin, complex_normal, dense_states, fermionic_twin

s = Spin("s")
b = BosonDissipaton("b")
c = Fermion("c")
f = FermionDissipaton("f")
gamma, zeta, xi = sp.symbols("gamma zeta xi")


def bosonic(unit=1, xi=xi):
    return Equation(
        unit
        * (
            -sp.I * commutator(s.z + s.x, rho)
            - gamma * b.n * rho
            - sp.I * zeta * (b + b.dag()) * commutator(s.z, rho)
            + xi * b.dag() * anticommutator(s.z, rho)
        )
    )


def fermionic(sign=1):
    return Equation(
        -(1 + 2j) * f.n * rho
        - (1 - 2j) * rho * f.n
        - 1j * (c.dag() * f * rho - f * rho * c.dag())
        - 1j * (c * rho * f.dag() - sign * rho * f.dag() * c)
    )


@pytest.mark.parametrize("unit", [1, 1e-13, 1e13])
def test_sound_equations_have_no_faults(unit):
    assert bosonic(unit).faults() == []
    assert not bosonic(unit, xi=sp.I * xi).preserves_hermiticity()


@pytest.mark.parametrize("twin", [bosonic_twin(1), fermionic_twin(1, phonon=True)])
def test_the_mirror_is_found_at_any_scales(twin):
    modes = twin.equation.dissipatons
    scales = complex_normal(np.random.default_rng(0), len(modes))
    equation = twin.equation.rescaled(dict(zip(modes, scales, strict=True)))
    assert equation.faults() == []
    assert set(equation.mirror()) == set(modes)


def test_a_sign_error_is_shown_with_its_terms():
    assert fermionic().faults() == []
    trace, hermiticity = fermionic(sign=-1).faults()
    assert trace.endswith("-i c ρ f† - i ρ f† c")
    assert "Hermiticity" in hermiticity
    assert "f† f" not in hermiticity


def test_trace_and_hermiticity_are_told_apart():
    leaking = bosonic() - 0.1 * anticommutator(s.z, rho)
    assert (leaking.preserves_trace(), leaking.preserves_hermiticity()) == (False, True)
    assert "s.x" not in leaking.faults()[0]
    twisted = bosonic() + 0.1 * commutator(s.y, rho)
    assert (twisted.preserves_trace(), twisted.preserves_hermiticity()) == (True, False)


def test_a_complex_exponent_needs_its_partner():
    assert not bosonic().subs({gamma: 1 + 1j}).preserves_hermiticity()


def test_lindblad_terms_on_levels_are_sound():
    jump = Levels("l", 3).operator(complex_normal(np.random.default_rng(0), 3, 3))
    assert Equation(dissipator(jump) + gamma * dissipator(c)).faults() == []


def test_a_chain_of_dissipatons_is_paired_link_by_link():
    far = BosonDissipaton("a")
    hop = -1j * (far.dag() * b + b.dag() * far) * rho
    assert (bosonic() + hop - 2 * far.n * rho).faults() == []


def test_functions_of_time():
    drive = sp.exp(-1.3j * t) * s.plus
    assert Equation(-1j * commutator(drive + drive.dag(), rho)).mirror() == {}
    assert not Equation(-1j * commutator(drive + s.minus, rho)).preserves_hermiticity()
    # Not known to be real: no fault is claimed, but no symmetry is promised either.
    ramp = Equation(-1j * commutator(sp.sqrt(t - 1) * s.x, rho))
    assert ramp.faults() == []
    assert ramp.mirror() is None


def test_rescaling_keeps_the_reduced_state():
    equation = bosonic().subs({gamma: 1, zeta: 0.5, xi: -0.2})
    states = [
        dense_states(e, np.diag([1, 0]), [2], 3) for e in (equation, equation.rescaled({b: 2j}))
    ]
    np.testing.assert_allclose(*states, atol=1e-12)
    assert equation.rescaled({b: 2j}).resolve(b) == 2j * b * rho


def test_a_matrix_is_an_observable():
    assert bosonic().resolve(np.array([[0, -1j], [1j, 0]])) == s.y * rho


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Equation(s.x), "no rho"),
        (lambda: Equation(commutator(c + c.dag(), rho)), "fermion parity"),
        (lambda: Equation((t * s.x + sp.Symbol("t") * s.z) * rho), "named 't'"),
        (lambda: Equation(sp.Symbol("t") * s.z * rho).require_bound(), "the time is `dqme.t`"),
        (lambda: Equation(sp.Function("f")(t) * s.z * rho).require_bound(), r"f\(t\)"),
        (lambda: bosonic().require_bound(), "unbound: gamma, xi, zeta"),
        (lambda: bosonic().resolve(Spin("other").z), "unknown mode"),
        (lambda: bosonic().resolve(gamma * s.z), "no symbol"),
        (lambda: bosonic().rescaled({b: 0}), "non-zero"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
