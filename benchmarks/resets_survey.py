"""How often `to_circuit` meets `tol`, on seeded models: `python -m benchmarks.resets_survey`.

Arguments: the first seed and the number of models. The error is the largest of any entry of the
reduced state at five random times, against a run of `solve` that is ten times finer.
"""

import sys
import time
import warnings

import numpy as np
import sympy as sp

import dqme
from benchmarks.gates import print_header, print_row

TOL = 1e-2
s = dqme.Spin("s")
c = dqme.Fermion("c")


def ket(rng, size):
    amplitudes = rng.normal(size=size) + 1j * rng.normal(size=size)
    return amplitudes / np.linalg.norm(amplitudes)


def field(rng, spin):
    x, y, z = rng.uniform(-0.7, 0.7, 3)
    return x * spin.x + y * spin.y + z * spin.z


def bosons(rng, coupling, strongest=0.2):
    strength = rng.uniform(0.1, 1) * strongest
    densities = [
        dqme.Drude(strength, rng.uniform(1, 5)),
        dqme.Brownian(strength, rng.uniform(0.7, 2), rng.uniform(0.4, 1.5)),
        dqme.Ohmic(strength, rng.uniform(1, 4)),
    ]
    density = densities[rng.integers(len(densities))]
    return dqme.BosonBath.from_spectral_density(density, coupling, rng.uniform(0.2, 2))


def lead(rng, orbital):
    band = dqme.Lorentzian(rng.uniform(0.05, 0.3), rng.uniform(1, 6))
    temperature = rng.uniform(0.1, 1)
    return dqme.FermionBath.from_spectral_density(band, orbital, temperature, mu=rng.uniform(-1, 1))


def spin_boson(rng):
    return dqme.embed(field(rng, s), bosons(rng, field(rng, s) + rng.uniform(0, 0.5))), ket(rng, 2)


def driven_spin(rng):
    pulse = rng.uniform(0.2, 0.8) * sp.cos(rng.uniform(0.5, 2) * dqme.t) * s.x
    return dqme.embed(s.z / 2 + pulse, bosons(rng, s.z, 0.1)), ket(rng, 2)


def lossy_pair(rng):
    hamiltonian = field(rng, s[0]) + field(rng, s[1]) + rng.uniform(0.1, 0.5) * s[0].x * s[1].x
    loss = rng.uniform(0.02, 0.3) * dqme.dissipator(s[1].minus)
    return dqme.embed(hamiltonian, bosons(rng, s[0].z, 0.1)) + loss, ket(rng, 4)


def three_levels(rng):
    atom = dqme.Levels("atom", 3)
    matrix = rng.uniform(-0.4, 0.4, (3, 3))
    coupling = atom.operator(np.diag([-1, rng.uniform(-0.5, 0.5), 1]))
    return dqme.embed(atom.operator(matrix + matrix.T), bosons(rng, coupling, 0.1)), ket(rng, 3)


def emitter(rng):
    density = dqme.Brownian(rng.uniform(0.02, 0.1), 2, rng.uniform(0.2, 1))
    bath = dqme.RotatingWaveBath.from_spectral_density(density, s.minus, rng.uniform(0, 0.7))
    return dqme.embed(rng.uniform(0.7, 1.3) * s.z, bath), ket(rng, 2)


def biased_level(rng):
    return dqme.embed(rng.uniform(-1, 1) * c.n, [lead(rng, c), lead(rng, c)]), c.n


def impurity(rng):
    hamiltonian = rng.uniform(-1.5, 0) * (c[0].n + c[1].n) + rng.uniform(0.5, 3) * c[0].n * c[1].n
    first = lead(rng, c[0])
    return dqme.embed(hamiltonian, [first, first.with_coupling(c[1])]), c[0].n * (1 - c[1].n)


def typed(rng):
    b = dqme.BosonDissipaton("b")
    strength, rate = rng.uniform(0.2, 0.6), rng.uniform(0.7, 3)
    coupling = strength * (b + b.dag()) * dqme.commutator(s.z, dqme.rho)
    unitary = dqme.commutator(field(rng, s), dqme.rho)
    return dqme.Equation(-1j * (unitary + coupling) - rate * b.n * dqme.rho), ket(rng, 2)


FAMILIES = (
    spin_boson,
    driven_spin,
    lossy_pair,
    three_levels,
    emitter,
    biased_level,
    impurity,
    typed,
)


def survey(first, count):
    print_header("seed", "model", "CX", "stated", "error", "warned", "seconds")
    silent_misses = 0
    warned = 0
    for seed in range(first, first + count):
        rng = np.random.default_rng(seed)
        family = FAMILIES[seed % len(FAMILIES)]
        equation, rho0 = family(rng)
        times = np.sort(rng.uniform(0, 8, 5))
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            program = dqme.to_circuit(equation, rho0, times, tol=TOL)
        seconds = time.process_time() - start
        exact = dqme.solve(equation, rho0, times, tol=TOL / 10).states
        error = abs(dqme.simulate(program, times=times).states - exact).max()
        warned += bool(caught)
        silent_misses += error > 2 * TOL and not caught
        stated = "unknown" if program.error is None else f"{program.error:.4f}"
        cells = program.resources().cx, stated, f"{error:.4f}", bool(caught), f"{seconds:.0f}"
        print_row(seed, family.__name__, *cells)
    print(f"{count - warned} of {count} without a warning; {silent_misses} silently over 2 tol")


if __name__ == "__main__":
    survey(*map(int, sys.argv[1:] or (1000, 40)))
