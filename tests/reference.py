"""Independent routes to the answers: plain dense matrices, and QuTiP's HEOM solver."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import qutip
import scipy.linalg
from qutip.solver.heom import BosonicBath, FermionicBath, HEOMSolver

from dqme.algebra import Fermion, Kind, Levels
from dqme.models import BosonBath, FermionBath, embed

PAULI = {
    (1, 0): np.array([[0, 1], [1, 0]]),
    (1, 1): np.array([[0, -1j], [1j, 0]]),
    (0, 1): np.diag([1, -1]),
}
QUTIP_OPTIONS = {"rtol": 1e-11, "atol": 1e-13, "nsteps": 10**6, "progress_bar": False}


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def hermitian(rng, size):
    matrix = complex_normal(rng, size, size)
    return (matrix + matrix.conj().T) / 2


def random_density_matrix(rng, size):
    root = complex_normal(rng, size, size)
    return root @ root.conj().T / np.linalg.norm(root) ** 2


def dense_monomial(monomial, sizes):
    """The matrix of a monomial on the modes of `sizes`, in np.kron order."""
    matrix = np.eye(np.prod(list(sizes.values()), dtype=int), dtype=complex)
    for factor in monomial:
        size = sizes[factor.mode]
        if factor.is_ketbra:
            local = np.outer(np.arange(size) == factor.p, np.arange(size) == factor.q)
        elif factor.mode.kind is Kind.SPIN:
            local = PAULI[factor.p, factor.q]
        else:
            lower = np.diag(np.sqrt(np.arange(1, size)), 1)
            power = np.linalg.matrix_power
            local = power(lower.T, factor.p) @ power(lower, factor.q)
        string = factor.mode.is_fermionic and factor.p != factor.q
        position = list(sizes).index(factor.mode)
        parts = [
            PAULI[0, 1] if string and mode.is_fermionic and i < position else np.eye(n)
            for i, (mode, n) in enumerate(sizes.items())
        ]
        parts[position] = local
        matrix = matrix @ reduce(np.kron, parts)
    return matrix


def dense_operator(operator, sizes):
    terms = operator.terms.items()
    return sum(
        (complex(c) * dense_monomial(m, sizes) for m, c in terms), 0 * dense_monomial((), sizes)
    )


def dense_generator(equation, n_max=None):
    """The matrix of 𝓛 on ρ̃ flattened by rows, and the shape of ρ̃."""
    left = {mode: mode.size or n_max + 1 for mode in equation.modes}
    right = {mode: mode.size for mode in equation.modes if mode.size}
    generator = sum(
        complex(c) * np.kron(dense_monomial(a, left), dense_monomial(b, right).T)
        for (a, b), c in equation.rhs.terms.items()
    )
    return generator, tuple(np.prod(list(side.values())) for side in (left, right))


def dense_states(equation, rho0, times, n_max=None):
    """The reduced states at `times`, from the dense exponential. `rho0` is a matrix."""
    generator, shape = dense_generator(equation, n_max)
    vacuum = tuple(slice(None, None, size // len(rho0)) for size in shape)
    start = np.zeros(shape, dtype=complex)
    start[vacuum] = rho0
    vectors = (scipy.linalg.expm(generator * time) @ start.ravel() for time in times)
    return np.array([vector.reshape(shape)[vacuum] for vector in vectors])


def qutip_bosonic(coupling, eta, gamma):
    """QuTiP's bath for C = Σ η e^(−γt), which it wants as a real and an imaginary part."""
    eta = np.asarray(eta, dtype=complex)
    gamma = np.asarray(gamma, dtype=complex)
    rates = [*gamma, *gamma.conj()]
    real = [*eta / 2, *eta.conj() / 2]
    imag = [*eta / 2j, *-eta.conj() / 2j]
    return BosonicBath(coupling, real, rates, imag, rates, combine=True)


def qutip_states(hamiltonian, baths, rho0, times, depth):
    solver = HEOMSolver(hamiltonian, baths, max_depth=depth, options=QUTIP_OPTIONS)
    dims = hamiltonian.dims
    return np.array(
        [state.full() for state in solver.run(qutip.Qobj(rho0, dims=dims), times).states]
    )


class Twin(NamedTuple):
    """One model, for dqme and for QuTiP."""

    equation: object
    baths: list
    rho0: np.ndarray
    qutip_hamiltonian: object
    qutip_baths: list

    def qutip_states(self, times, depth):
        return qutip_states(self.qutip_hamiltonian, self.qutip_baths, self.rho0, times, depth)


def _random_bosonic(rng, coupling, matrix):
    rate = rng.uniform(0.5, 1.5) + 1j * rng.normal()
    eta = 0.1 * complex_normal(rng, 3) + 0.2
    gamma = [rate, rate.conjugate(), rng.uniform(1, 3)]
    return BosonBath(coupling, eta, gamma), qutip_bosonic(matrix, eta, gamma)


def bosonic_twin(seed):
    """Three levels with a complex H and two baths whose couplings do not commute."""
    rng = np.random.default_rng(seed)
    levels = Levels("s", 3)
    h, *couplings = (hermitian(rng, 3) for _ in range(3))
    pairs = [_random_bosonic(rng, levels.operator(q / 2), qutip.Qobj(q / 2)) for q in couplings]
    ours, theirs = map(list, zip(*pairs, strict=True))
    equation = embed(levels.operator(h), ours)
    return Twin(equation, ours, random_density_matrix(rng, 3), qutip.Qobj(h), theirs)


def fermionic_twin(seed, *, phonon=False):
    """Two interacting orbitals between two leads at unequal potentials, and maybe a phonon bath."""
    rng = np.random.default_rng(seed)
    h = hermitian(rng, 2)
    mixing = complex_normal(rng, 2, 2) / 2
    repulsion = rng.uniform(1, 2)

    def operators(c):
        hamiltonian = repulsion * c[0].dag() * c[0] * c[1].dag() * c[1]
        for i, j in np.ndindex(2, 2):
            hamiltonian = hamiltonian + h[i, j] * c[i].dag() * c[j]
        hop = (0.3 + 0.4j) * c[0].dag() * c[1]
        return (
            hamiltonian,
            [a * c[0] + b * c[1] for a, b in mixing],
            hop + hop.dag() + c[0].dag() * c[0],
        )

    hamiltonian, leads, q = operators([Fermion("c0"), Fermion("c1")])
    qutip_h, qutip_leads, qutip_q = operators([qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)])
    pairs = []
    for lead, qutip_lead, mu in zip(leads, qutip_leads, (0.7, -0.4), strict=True):
        gamma = rng.uniform(0.5, 2, 2) - 1j * mu
        plus, minus = 0.1 * complex_normal(rng, 2, 2) + 0.1
        exponents = (plus, gamma, minus, gamma.conj())
        pairs.append((FermionBath(lead, *exponents), FermionicBath(qutip_lead, *exponents)))
    if phonon:
        pairs.append(_random_bosonic(rng, q, qutip_q))
    ours, theirs = map(list, zip(*pairs, strict=True))
    parity = np.array([1, -1, -1, 1])
    rho0 = random_density_matrix(rng, 4) * np.equal.outer(parity, parity)
    return Twin(embed(hamiltonian, ours), ours, rho0, qutip_h, theirs)
