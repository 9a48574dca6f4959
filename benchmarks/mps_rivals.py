"""The sub-Ohmic model in mpsqd or OQuPy, for `benchmarks.mps`. It needs no dqme.

Run as `python mps_rivals.py NAME SETTINGS`, with the settings in JSON. It prints the CPU seconds
and ⟨σz⟩ at t = 1, 2, 4, 6, 8 and 10.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

TIMES = [1, 2, 4, 6, 8, 10]
X = np.array([[0.0, 1], [1, 0]])
Z = np.diag([1.0, -1])
ONE = np.eye(2)


def hierarchy(levels):
    """The MPO of bond dimension 4, with the fastest dissipatons nearest to the spin."""
    path = Path(__file__).parent / "data" / "sub-ohmic-exponents.csv"
    eta, gamma = np.loadtxt(path, delimiter=",", skiprows=1).view(complex)[::-1].T
    partner = eta[abs(gamma[:, None] - gamma.conj()).argmin(axis=0)].conj()
    spin = [
        np.eye(4),
        np.kron(Z, ONE),
        np.kron(ONE, Z),
        -0.5j * (np.kron(X, ONE) - np.kron(ONE, X)),
    ]
    cores = [np.stack(spin, axis=-1)[None]]
    for left, right, rate, size in zip(eta, partner, gamma, levels, strict=True):
        b = np.diag(np.sqrt(np.arange(1, size)), 1)
        scale = 1.5 * np.sqrt(np.hypot(abs(left), abs(right)) / np.sqrt(2))  # as dqme balances
        core = np.einsum("vw,ij->vijw", np.eye(4, dtype=complex), np.eye(size))
        core[0, :, :, 3] = -rate * b.T @ b
        core[1, :, :, 3] = -1j * (scale * b + left / scale * b.T)
        core[2, :, :, 3] = 1j * (scale * b + right / scale * b.T)
        cores.append(core)
    return [*cores[:-1], cores[-1][..., 3:]]


def with_mpsqd(rank, step, vectors, levels):
    from mpsqd.tdvp import tdvp1site
    from mpsqd.utils import MPO, MPS

    sizes = np.array([4, *levels])
    generator = MPO(len(sizes), sizes)
    state = MPS(len(sizes), sizes)
    generator.nodes = hierarchy(levels)
    bonds = [min(rank, np.prod(sizes[:i]), np.prod(sizes[i:])) for i in range(len(sizes) + 1)]
    for shape in zip(bonds, sizes, bonds[1:], strict=False):
        state.nodes.append(np.zeros(shape, dtype=complex))
        state.nodes[-1][0, 0, 0] = 1
    # A product state needs a graded first step.
    steps = [step / 16, *(step / 2 ** np.arange(4, 0, -1))]
    values = []
    now = step
    for length in steps:
        state = tdvp1site(state, generator, length, mmax=vectors)
    for end in TIMES:
        state = tdvp1site(state, generator, step, mmax=vectors, nsteps=round((end - now) / step))
        vacuum = np.ones(1)
        now = end
        for node in state.nodes[:0:-1]:
            vacuum = node[:, 0] @ vacuum
        up, _, _, down = (state.nodes[0][0] @ vacuum).real
        values.append((up - down) / (up + down))
    return values


def with_oqupy(step, threshold):
    """TEMPO takes J(ω) itself, and not the twelve exponentials."""
    import oqupy

    density = oqupy.PowerLawSD(alpha=0.075, zeta=0.5, cutoff=5, cutoff_type="exponential")
    parameters = oqupy.TempoParameters(dt=step, epsrel=threshold, tcut=None)
    system = oqupy.System(X / 2)
    bath = oqupy.Bath(Z, density)
    tempo = oqupy.Tempo(system, bath, parameters, np.diag([1.0, 0]), start_time=0)
    _, z = tempo.compute(10 + step / 2, progress_type="silent").expectations(Z, real=True)
    return [z[round(time / step)] for time in TIMES]


if __name__ == "__main__":
    name = sys.argv[1]
    settings = json.loads(sys.argv[2])
    __import__(name)
    began = time.process_time()
    values = {"mpsqd": with_mpsqd, "oqupy": with_oqupy}[name](**settings)
    print(json.dumps([time.process_time() - began, values]))
