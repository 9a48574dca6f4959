"""Hand-written equations of many kinds, and plain ways to see what a step does to them."""

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

from benchmarks.gates import joined
from dqme.algebra import (
    Boson,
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
from dqme.backends.circuits.methods.lcu import LinearCombination
from dqme.compile import encode
from dqme.models import BosonBath, FermionBath, embed
from tests.backends.circuits.programs import applied
from tests.reference import complex_normal, hermitian

s = Spin("s")
c = Fermion("c")
d = Fermion("d")


def boson_bath(coupling, terms=1, seed=1, unit=1.0):
    rng = np.random.default_rng(seed)
    eta = 0.3 * complex_normal(rng, terms) + 0.3
    return BosonBath(coupling, eta * unit**2, rng.uniform(0.5, 2, terms) * unit)


def lead(coupling, terms=1, seed=2, unit=1.0):
    rng = np.random.default_rng(seed)
    gamma = (rng.uniform(0.5, 2, terms) + 1j * rng.normal(size=terms)) * unit
    plus, minus = 0.3 * complex_normal(rng, 2, terms) * unit**2
    return FermionBath(coupling, plus, gamma, minus, gamma.conj())


def closed(hamiltonian):
    return Equation(-sp.I * commutator(hamiltonian, rho))


def spin_in_bath(terms=1, coupling=s.z):
    return embed(0.7 * s.z + s.x - 0.4 * s.y, [boson_bath(coupling, terms)])


def orbitals(*baths):
    hopping = (0.4 + 0.3j) * c.dag() * d
    return embed(0.3 * c.n - 0.5 * d.n + c.n * d.n + hopping + hopping.dag(), baths)


def three_levels():
    rng = np.random.default_rng(3)
    levels = Levels("a", 3)
    h, q = (levels.operator(hermitian(rng, 3)) for _ in range(2))
    return embed(h, [boson_bath(q)]) + dissipator(levels.operator(complex_normal(rng, 3, 3)) / 2)


def cavity():
    a = Boson("a", 2)
    exchange = (0.5 - 0.2j) * a.dag() * s.minus
    return closed(a.n + 0.4 * s.z + exchange + exchange.dag()) + 0.8 * dissipator(a)


def unusual():
    """Dissipatons that feed each other, are raised by two, and decay at a rate set by the spin."""
    a = BosonDissipaton("a")
    b = BosonDissipaton("b")
    bath = -(1 + 0.3 * s.z) * a.n - (2 + 1j) * b.n + 0.4j * a.dag() * b
    raising = 0.3 * a.dag() ** 2 * anticommutator(s.x, rho) + 0.2 * b.dag() * s.z * rho
    return closed(s.x) + bath * rho + raising - 0.5j * a * commutator(s.y, rho) - 0.3 * rho


def interleaved():
    """Two leads whose dissipatons take turns along the Jordan-Wigner string."""
    equation = closed(c.n * d.n)
    for name, orbital, weight in (("f", c, 0.5j), ("g", d, 0.3), ("h", c, 0.2 - 0.4j)):
        b = FermionDissipaton(name)
        half = (
            -b.n * rho + weight * commutator(orbital.dag(), b * rho) + 0.2 * orbital.dag() * rho * b
        )
        equation += half + half.dag()
    return equation


def switched_coupling():
    b = BosonDissipaton("b")
    ramp = sp.cos(2 * t) + sp.Rational(1, 2)
    coupling = -0.6j * (b + b.dag()) * commutator(s.z, rho)
    coupling -= 0.4 * b.dag() * anticommutator(s.z, rho)
    return spin_in_bath() + (-(1 + 0.5j) * b.n * rho + ramp * coupling)


def pulse():
    field = sp.exp(3 * sp.I * t) * sp.exp(-((t - 0.5) ** 2)) * s.plus
    return closed(s.z + field + field.dag()) + (1 + sp.sin(3 * t)) * dissipator(s.minus)


def moving_level():
    return embed(sp.sin(2 * t) * c.n, [lead((1 + t) * c)])


STATIC = {
    "closed": lambda: encode(closed(s.x + 0.3 * s.y * c.n + s.z)),
    "spin-boson": lambda: encode(spin_in_bath(2), n_max=3),
    "gray, uneven cutoff": lambda: encode(spin_in_bath(), n_max=4, boson_code="gray"),
    "unary": lambda: encode(spin_in_bath(), n_max=2, boson_code="unary"),
    "long unary": lambda: encode(spin_in_bath(), n_max=6, boson_code="unary"),
    "couplings that do not commute": lambda: encode(
        embed(s.z, [boson_bath(s.x + 0.5 * s.z), boson_bath(s.y, seed=5)]), n_max=1
    ),
    "three levels": lambda: encode(three_levels(), n_max=2),
    "cavity": lambda: encode(cavity()),
    "unusual": lambda: encode(unusual(), n_max=2),
    "level": lambda: encode(embed(0.3 * c.n, [lead(c, 3)])),
    "two leads": lambda: encode(orbitals(lead(c, 1), lead(d, 2, seed=4))),
    "bravyi-kitaev": lambda: encode(orbitals(lead(c, 3)), fermion_code="bravyi-kitaev"),
    "mixed orbitals": lambda: encode(orbitals(lead(0.6 * c + 0.8j * d, 2))),
    "correlated hopping": lambda: encode(orbitals(lead(c * (1 - 0.5 * d.n), 2))),
    "interleaved": lambda: encode(interleaved()),
    "mixed statistics": lambda: encode(embed(c.n, [lead(c, 2), boson_bath(c.n)]), n_max=2),
    "fermionic loss": lambda: encode(orbitals() + dissipator(c + 0.5j * d) + dissipator(d.dag())),
}
DRIVEN = {
    "pulse": lambda: encode(pulse()),
    "switched coupling": lambda: encode(switched_coupling(), n_max=2),
    "moving level": lambda: encode(moving_level()),
}


def lcu_step(encoded, *, dt, epsilon, order):
    return LinearCombination(epsilon, order).step(encoded, dt, steps=1)[1]


def random_vector(encoded):
    vector = complex_normal(np.random.default_rng(0), 2**encoded.num_qubits)
    return vector / np.linalg.norm(vector)


def stepped(step, vector, steps=1, **values):
    """The vector after the gates, with the ancilla projected on 0 and the step's factor removed."""
    for index in range(steps):
        known = values | {p.name: drive(index * step.dt) for p, drive in step.drives.items()}
        for block in step.blocks:
            bound = block.assign_parameters({p: known[p.name] for p in block.parameters})
            padded = np.pad(vector, (0, 2**block.num_qubits - len(vector)))
            vector = applied(bound, padded)[: len(vector)]
        vector = vector * np.exp(-step.log_scale)
    return vector


def evolved(encoded, vector, time):
    return expm_multiply(-1j * time * encoded.generator.to_sparse(), vector)


def integrated(encoded, vector, time):
    def slope(now, state):
        return -1j * (encoded.generator.bind(t=now).to_sparse() @ state)

    return solve_ivp(slope, (0, time), vector, method="DOP853", rtol=1e-7, atol=1e-9).y[:, -1]


def distance(first, second):
    """The distance of two vectors, whose global phases count."""
    return np.linalg.norm(first - second)


def cx_count(step):
    return joined(step).count_ops()["cx"]
