"""Two models of `benchmarks.cold` by OQuPy's TEMPO. It needs no dqme.

Run as `python cold_oqupy.py NAME [STEP MEMORY PRECISION]`. It prints the CPU seconds and the values
in JSON. The default settings are the fastest that were found to err by less than 1e-2
of the largest value.
"""

import json
import sys
import time

import numpy as np
import oqupy

X, Y, Z = (oqupy.operators.sigma(axis) for axis in "xyz")
UPPER = np.diag([1.0, 0])
LOWER = np.diag([0.0, 1])


def evolve(system, coupling, density, start, end, settings):
    step, memory, precision = settings
    parameters = oqupy.TempoParameters(dt=step, tcut=memory, epsrel=precision)
    bath = oqupy.Bath(coupling, density)
    return oqupy.tempo_compute(system, bath, start, 0, end, parameters, progress_type="silent")


def ohmic(settings=(0.2, 6, 1e-4)):
    # OQuPy's J is 2αω^ζ/ω_c^(ζ−1) times the cutoff, and holds the 1/π of dqme's C(t).
    density = oqupy.PowerLawSD(0.1 / 4, 1, 10, "exponential", temperature=0)
    dynamics = evolve(oqupy.System(X / 2), Z, density, UPPER, 20, settings)
    times, values = dynamics.expectations(Z, real=True)
    return np.interp([2, 5, 10, 20], times, values).tolist()


def quantum_dot(settings=(0.4, 4, 1e-4)):
    def hamiltonian(t):
        rabi = 2.5 * np.pi / np.sqrt(8 * np.pi) * np.exp(-((t - 10) ** 2) / 8)
        return 0.027 * 2.2**3 * np.sqrt(np.pi) / 4 * UPPER + rabi * X / 2

    density = oqupy.PowerLawSD(0.027 * 2.2**2 / 2, 3, 2.2, "gaussian", temperature=0.52368)
    dynamics = evolve(oqupy.TimeDependentSystem(hamiltonian), UPPER, density, LOWER, 50, settings)
    return [float(dynamics.expectations(axis, real=True)[1][-1]) for axis in (X, Y, Z)]


if __name__ == "__main__":
    name, *settings = sys.argv[1:]
    model = {"Ohmic, K = 0.1": ohmic, "quantum dot": quantum_dot}[name]
    began = time.process_time()
    values = model([float(value) for value in settings]) if settings else model()
    print(json.dumps({"seconds": time.process_time() - began, "values": values}))
