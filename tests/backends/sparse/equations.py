"""Seeded hand-written equations, with terms that no bath would give."""

import numpy as np

import dqme
from dqme import rho
from dqme.backends.sparse import propagation
from dqme.backends.sparse.integrators.stepper import TimeStepper
from tests.reference import complex_normal, hermitian


def lopsided(seed):
    """Both statistics and several dissipatons in one term, without any symmetry."""
    s = dqme.Spin("s")
    c = dqme.Fermion("c")
    b = dqme.BosonDissipaton("b")
    f = dqme.FermionDissipaton("f")
    g = dqme.FermionDissipaton("g")
    terms = [
        s.x * rho * s.y,
        c.n * rho,
        b.n * rho,
        rho * f.n,
        b.dag() * b.dag() * b * s.z * rho,
        b * rho * s.x,
        c.dag() * g * rho,
        f.dag() * c * rho * c.n,
        c * rho * g,
        g.dag() * b.dag() * rho * f,
        f * g * rho * f.dag() * g.dag(),
        f.dag() * g * rho * c.dag() * g,
        f.dag() * g.dag() * c * rho * f.dag(),
        rho * f * g,
        rho * c.dag() * f.dag(),
    ]
    weights = complex_normal(np.random.default_rng(seed), len(terms)) / 2
    return dqme.Equation(sum(w * term for w, term in zip(weights, terms, strict=True)))


def chain(seed, sites=3, terms=2):
    """Sites with a dense complex H, and on each a bath with a conjugate pair of exponents."""
    rng = np.random.default_rng(seed)
    levels = dqme.Levels("s", sites)
    gamma = [1 + 0.7j, 1 - 0.7j, *range(3, terms + 1)]
    baths = [
        dqme.BosonBath(levels.ketbra(i, i), 0.2 + 0.05 * complex_normal(rng, terms), gamma)
        for i in range(sites)
    ]
    return dqme.embed(levels.operator(hermitian(rng, sites)), baths)


def spin_bath(strength=0.3, gamma=1.0):
    s = dqme.Spin("s")
    return s, dqme.BosonBath(s.z, [strength * (1 - 0.3j)], [gamma])


def count_products(monkeypatch, *arguments, stepper=TimeStepper, **options):
    """Return the states of a run, and how many products it took."""
    made = []
    monkeypatch.setattr(propagation, "TimeStepper", lambda *a: made.append(stepper(*a)) or made[-1])
    return dqme.solve(*arguments, **options).states, sum(each.matvecs for each in made)
