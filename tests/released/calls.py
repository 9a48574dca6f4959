"""The calls with which release 0.1.0 wrote the files in the folder of that name.

Do not edit them: a sweep recognises `point` by its code and by the globals that it reads.
"""

import numpy as np
import sympy as sp

import dqme

s = dqme.Spin("s")
UP = (1 + s.z) / 2


def equation(bias=1.0):
    return dqme.embed(bias * s.z + s.x, dqme.BosonBath(s.z, [0.3 - 0.1j, 0.1], [1, 4]))


def pauli_sum():
    bias = sp.Symbol("bias", real=True) / 3 + sp.cos(dqme.t)
    return dqme.encode(equation(bias), n_max=2).generator


def result():
    return dqme.solve(equation(), UP, [0, 1, 2], observables={"⟨σz⟩": s.z, "c": s.plus}, depth=5)


def long_run(checkpoint):
    """Stored when it was killed near t = 220."""
    driven = equation(1 + sp.cos(0.7 * dqme.t))
    times = np.linspace(0, 1000, 11)
    return dqme.solve(driven, UP, times, observables={"z": s.z}, depth=8, checkpoint=checkpoint)


def point(bias):
    return dqme.solve(equation(bias), UP, [1, 2], observables={"z": s.z}, depth=4)
