import pickle

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import BosonBath, Equation, FermionBath, commutator, dissipator, embed, rho, t
from dqme.algebra.expressions import total
from dqme.models.open_system import open_system

s = dqme.Spin("s")
c = dqme.Fermion("c")
b = dqme.BosonDissipaton("b")
COUPLED = -1j * 0.3**0.5 * (b + b.dag()) * commutator(s.z, rho)
TYPED = -1j * commutator(s.x, rho) - b.n * rho + COUPLED


def typed_out(superoperator):
    """The same terms, with no memory of how they were written."""
    return dqme.Superoperator(superoperator.terms)


def disguised(equation):
    """The same physics with other dissipatons, mixed by a random complex matrix."""
    rng = np.random.default_rng(3)
    images = {}
    for kind, is_fermionic in ((dqme.BosonDissipaton, False), (dqme.FermionDissipaton, True)):
        old = [mode for mode in equation.dissipatons if mode.is_fermionic == is_fermionic]
        new = [kind(f"{kind.__name__}{k}") for k in range(len(old))]
        for side in (0, 1):
            mixing = rng.normal(size=(len(old), len(old), 2)) @ [1, 1j]
            for mode, row, dual in zip(old, mixing, np.linalg.inv(mixing).T, strict=True):
                lowering = total(x * d for x, d in zip(row, new, strict=True))
                raising = total(x * d.dag() for x, d in zip(dual, new, strict=True))
                images[side, mode] = lowering, raising

    def image(monomial, side):
        result = 1
        for factor in monomial:
            if factor.mode.is_dissipaton:
                lowering, raising = images[side, factor.mode]
                result = result * raising**factor.p * lowering**factor.q
            else:
                result = result * dqme.Operator({(factor,): 1})
        return result

    terms = equation.rhs.terms.items()
    return Equation(total(x * image(a, 0) * rho * image(z, 1) for (a, z), x in terms))


def assert_same_dynamics(first, second, rho0):
    ours, theirs = (dqme.solve(x, rho0, [0.7, 1.5], depth=6).states for x in (first, second))
    np.testing.assert_allclose(ours, theirs, atol=5e-5)


def test_what_was_given_is_kept_through_sums_factors_and_symbols():
    rate = sp.Symbol("rate", positive=True)
    bath = BosonBath(s.z, [0.1], [1])
    terms = rate * (dissipator(s.minus) * (1 + sp.sin(t)) + dissipator(s.x + rate * s.z) / 2)
    system = open_system((embed(s.x, bath) + terms).subs({rate: 2}), 5)
    assert system.hamiltonian == s.x
    assert system.jumps == ((2 + 2 * sp.sin(t), s.minus), (1, s.x + 2 * s.z))
    assert system.baths[0].key == bath.key
    assert pickle.loads(pickle.dumps(terms)) == terms


def test_jumps_between_neighbours_stay_local_when_they_are_typed_out():
    bonds = total((1 + k) * dissipator(s[k].minus + 1j * s[k + 1].minus) for k in range(11))
    system = open_system(Equation(typed_out(bonds)), 1)
    assert [len(jump.operator.modes) for jump in system.jumps] == [2] * 11
    assert max(map(abs, (system.equation.rhs - bonds).terms.values()), default=0) < 1e-9


def test_a_negative_rate_that_another_term_makes_up_for_is_taken():
    terms = dissipator(s.x) + dissipator(s.y) - 0.5 * dissipator(s.minus + 0.3)
    system = open_system(Equation(terms), 1)
    assert min(jump.rate for jump in system.jumps) > 0
    assert max(map(abs, (system.equation.rhs - terms).terms.values()), default=0) < 1e-12


def test_a_typed_bath_is_the_one_that_embed_would_take():
    (bath,) = open_system(Equation(TYPED), 1).baths
    assert type(bath) is BosonBath
    assert bath.coupling == s.z
    assert (*bath.eta, *bath.gamma) == pytest.approx((0.3, 1))


def lead(coupling, weight, filling, rate):
    plus = [weight * filling]
    return FermionBath(coupling, plus, [np.conj(rate)], [weight * (1 - filling)], [rate])


CROSS = np.array([[[0.2, 0.02], [0.1 + 0.05j, -0.03]], [[0.1 - 0.05j, -0.03], [0.15, 0.08j]]])
SPIN = s.x + 0.4 * s.y, [0.6, 0.8j]
ORBITALS = 0.5j * (c[0].dag() * c[1] - c[1].dag() * c[0]) + c[0].n * c[1].n, [0, 0.6, 0.8j, 0]
BATHS = {
    "projector": (SPIN, [BosonBath(s.ketbra(0, 0), [0.3 - 0.1j, 0.1], [1, 0.5 + 1j])]),
    "driven": (SPIN, [BosonBath(sp.cos(t) * s.z + 0.5 * s.y, [0.3], [1 + 1j])]),
    "oblique": (SPIN, [BosonBath(s.z, [0.3], [1]), BosonBath(s.z + s.x, [0.2 - 0.1j], [2])]),
    "rotating": (SPIN, [dqme.RotatingWaveBath(s.minus, [0.03], [0.7 - 1j], [0.1], [1 + 1j])]),
    "correlated": (SPIN, [dqme.CorrelatedBath([s.z, s.x], CROSS, [1 + 1j, 2])]),
    "leads": (ORBITALS, [lead(c[0], 0.3, 0.8, 1 + 1j), lead(c[1] + 0.5j * c[0], 0.4, 0.3, 1 + 1j)]),
    "mixed": (ORBITALS, [lead(c[0], 0.3, 0.8, 1 + 1j), BosonBath(c[1].n, [0.2 - 0.1j], [1])]),
}


@pytest.mark.parametrize("name", BATHS)
def test_baths_are_recognised_whatever_their_names_scales_and_mixing(name):
    (hamiltonian, rho0), baths = BATHS[name]
    equation = embed(hamiltonian, baths)
    system = open_system(disguised(equation), 1.5)
    assert sorted(type(x).__name__ for x in system.baths) == sorted(type(x).__name__ for x in baths)
    assert not any(map(sp.sympify(sum(system.hamiltonian.terms.values())).has, [t]))
    assert_same_dynamics(system.equation, equation, rho0)


def test_a_constant_force_on_the_bath_becomes_a_drive():
    equation = Equation(TYPED + 0.4 * b.dag() * rho)
    assert_same_dynamics(open_system(equation, 1.5).equation, equation, SPIN[1])


def test_a_critically_damped_bath_is_recognised():
    decay = -(b[0].n + b[1].n - b[1].dag() * b[0]) * rho
    coupling = -1j * (b[0] + b[1] + b[0].dag()) * commutator(s.z, rho)
    (bath,) = open_system(Equation(decay + coupling), 5).baths
    times = np.linspace(0, 5, 11)
    assert bath.correlation(times) == pytest.approx((1 + times) * np.exp(-times), abs=3e-4)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (b**2 * commutator(s.x, rho), r"term .*b\^2.* is not linear"),
        (s.z * b.n * rho, "term s.z b† b ρ is not linear"),
        (b.dag() * s.x * rho * s.z, "both sides"),
        (-t * b.n * rho, "change with time"),
        (2 * b.n * rho, "b grows"),
        (0.1 * b.dag() * rho * s.x, "no bath .* b† ρ s.x"),
        (0.1 * b * s.x * rho, "no bath"),
    ],
)
def test_a_term_that_belongs_to_no_bath_is_named(extra, cause):
    with pytest.raises(ValueError, match=f"{cause}.*dilated_trotter"):
        open_system(Equation(TYPED + extra), 1)
