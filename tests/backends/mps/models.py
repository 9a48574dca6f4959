"""Seeded models of every kind, small enough for the sparse solver at the same `n_max`."""

import numpy as np
import sympy as sp

import dqme
from dqme import dissipator, rho, t
from tests.reference import complex_normal, hermitian, random_density_matrix

s = dqme.Spin("s")
c = dqme.Fermion("c")
a = dqme.Boson("a", 2)


def boson_bath(rng, coupling):
    """Two conjugate exponents, which share a site, and a real one."""
    rate = rng.uniform(0.5, 1.5) + 1j * rng.normal()
    eta = 0.05 * complex_normal(rng, 3) + 0.1
    return dqme.BosonBath(coupling, eta, [rate, rate.conjugate(), rng.uniform(1, 3)])


def lead(rng, coupling, terms=1):
    gamma = rng.uniform(0.5, 2, terms) + 1j * rng.normal()
    plus, minus = 0.03 * complex_normal(rng, 2, terms) + 0.2
    return dqme.FermionBath(coupling, plus, gamma, minus, gamma.conj())


def hop(rng, first, second):
    term = complex(*rng.normal(size=2)) / 2 * first.dag() * second
    return term + term.dag()


def even_state(rng, count):
    parity = np.bitwise_count(np.arange(2**count)) % 2
    return random_density_matrix(rng, 2**count) * np.equal.outer(parity, parity)


def bosons(rng):
    levels = dqme.Levels("s", 3)
    h, q, other = (levels.operator(hermitian(rng, 3) / 2) for _ in range(3))
    baths = [boson_bath(rng, q), dqme.BosonBath(other, [0.1 - 0.03j], [2])]
    return dqme.embed(h, baths), random_density_matrix(rng, 3), baths[0].coupling_energy


def fermions(rng):
    """The chain is c₀, c₂, c₁, so the MPS has another order than the matrices."""
    h = hop(rng, c[0], c[2]) + hop(rng, c[2], c[1]) + c[0].n * c[2].n + 0.3 * c[1].n
    leads = [lead(rng, c[0]), lead(rng, c[1] + 0.5j * c[2])]
    return dqme.embed(h, leads), even_state(rng, 3), leads[1].current


def mixed(rng):
    h = hop(rng, c[0], c[1]) + 0.4 * c[0].n
    baths = [lead(rng, c[1]), dqme.BosonBath(hop(rng, c[0], c[1]), [0.1 - 0.05j], [1.5])]
    equation = dqme.embed(h, baths) + 0.2 * dissipator(c[0] + 1j * c[1])
    return equation, [c[0].n, (1 + c[1].n) / 3], baths[0].current


def lindblad(rng):
    h = hop(rng, a, s[1].minus) + hop(rng, s[0].minus, s[1].minus) + 0.7 * s[0].y
    equation = dqme.embed(h) + 0.02 * dissipator(a.dag() * s[0].minus) + 0.4 * dissipator(a)
    ket = complex_normal(rng, 12)
    return equation, ket / np.linalg.norm(ket), a * s[0].y


def rotating_wave(rng):
    bath = dqme.RotatingWaveBath(s.minus, [0.05], [1 - 0.7j], [0.2], [1 + 0.7j])
    return dqme.embed(s.operator(hermitian(rng, 2)), bath), [1, 0], s.plus


def driven(rng):
    pulse = sp.Heaviside(t - 0.33) - sp.Heaviside(t - 0.35)
    wave = 0.5 * sp.exp(2j * t) * s.plus
    bath = dqme.BosonBath(sp.cos(t) * s.z, [0.2 - 0.1j], [1.5])
    equation = dqme.embed(s.z + 20 * pulse * s.y + wave + wave.dag(), bath)
    return equation, random_density_matrix(rng, 2), s.x


def by_hand(rng):
    """Dissipatons that act on each other, and neither trace nor Hermiticity."""
    b = dqme.BosonDissipaton("b")
    (x, y, z) = 0.2 * complex_normal(rng, 3)
    rhs = -1j * dqme.commutator(s.x, rho) - b[0].n * rho - (1 + 1j) * b[1].n * rho
    rhs += x * b[0].dag() * s.z * rho + y * b[0] ** 2 * rho * s.y + z * b[1].dag() * b[0] * rho
    return dqme.Equation(rhs + 0.3 * b[1] * s.x * rho * s.z), [0, 1], b[0] * b[1] * s.z * rho


MODELS = (bosons, fermions, mixed, lindblad, rotating_wave, driven, by_hand)
