"""The calls with which release 0.2.0 wrote the files in the folder of that name.

Do not edit them: a sweep recognises `point` by its code and by the globals that it reads.
"""

import numpy as np
import sympy as sp

import dqme

s, c = dqme.Spin("s"), dqme.Fermion("c")
UP = (1 + s.z) / 2
GIVEN = dqme.BosonBath(s.z, [0.3 - 0.1j, 0.1], [1, 4])
DRIVEN = (1 + sp.cos(0.7 * dqme.t) + sp.sin(dqme.t**2 / (5 + dqme.t)) / 3) * s.z + s.x
LONG = np.linspace(0, 1000, 11)


def warm():
    return dqme.BosonBath.from_spectral_density(dqme.Drude(0.05, 1), s.z, temperature=1)


def pauli_sum():
    level = sp.Symbol("level", real=True) + sp.sin(dqme.t) / 2
    lead = dqme.FermionBath(c, [0.1], [1], [0.2], [1])
    return dqme.encode(dqme.embed(level * c.n, lead)).generator


def searched():
    return dqme.solve(
        dqme.embed(s.z + s.x, warm()), UP, [0, 1, 2], observables={"⟨σz⟩": s.z}, tol=1e-3
    )


def train():
    return dqme.solve(
        dqme.embed(s.z + s.x, GIVEN), UP, [1, 2], observables={"z": s.z}, rank=8, n_max=5
    )


def sampled():
    lead = dqme.FermionBath.from_spectral_density(dqme.Lorentzian(0.2, 1), c, temperature=0.5)
    program = dqme.reset_trotter(dqme.embed(0.3 * c.n, lead), c.n, dt=0.5, steps=4)
    return dqme.simulate(program, observables={"n": c.n}, times=[1, 2], shots=500, seed=1)


def long_sparse(checkpoint):
    return dqme.solve(
        dqme.embed(DRIVEN, GIVEN),
        UP,
        LONG * 4,
        observables={"z": s.z},
        depth=12,
        checkpoint=checkpoint,
    )


def long_fitted(checkpoint):
    return dqme.solve(
        dqme.embed(DRIVEN, warm()),
        UP,
        LONG * 12,
        observables={"z": s.z},
        depth=5,
        checkpoint=checkpoint,
    )


def long_train(checkpoint):
    equation = dqme.embed(DRIVEN, GIVEN)
    return dqme.solve(
        equation, UP, LONG / 5, observables={"z": s.z}, rank=8, n_max=5, checkpoint=checkpoint
    )


KILLED = {"sparse": long_sparse, "fitted": long_fitted, "train": long_train}


def point(bias):
    return dqme.solve(
        dqme.embed(bias * s.z + s.x, GIVEN), UP, [1, 2], observables={"z": s.z}, depth=4
    )


def sweep(path):
    return dqme.sweep(point, {"bias": [0.0, 0.5]}, path=path, workers=1)
