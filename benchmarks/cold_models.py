"""The models of `benchmarks.cold`, written so that release 0.2.0 runs them too.

Run as `python -P cold_models.py SECONDS NAME …`. Each model runs in a process of its own, with the
compiled kernels loaded and nothing else cached, and is stopped after so many CPU seconds. It
prints a line of JSON for each.
"""

import json
import multiprocessing
import resource
import signal
import sys
import time
import warnings
from functools import partial

import numpy as np
import sympy as sp
from scipy.integrate import quad
from scipy.special import expit, jv

import dqme

s = dqme.Spin("s")
c = dqme.Fermion("c")
UP = [1, 0]
PLUS = (1 + s.x) / 2
boson_bath = dqme.BosonBath.from_spectral_density
lead = dqme.FermionBath.from_spectral_density


def curve(equation, start, times, observable, **options):
    return dqme.solve(equation, start, times, observables={"O": observable}, **options).expect["O"]


def steady(equation, observable, **options):
    return [dqme.steady_state(equation, observables={"O": observable}, **options).expect["O"]]


def spin_boson(strength, power=1, tol=1e-3):
    bath = boson_bath(dqme.Ohmic(np.pi * strength / 2, 10, power), s.z, 0)
    return curve(dqme.embed(s.x / 2, bath), UP, [2, 5, 10, 20], s.z, tol=tol)


def quantum_dot(tol=1e-3):
    """A Gaussian pulse of area 2.5π on a dot with acoustic phonons at 4 K, in picoseconds."""
    exciton = s.ketbra(0, 0)
    bath = boson_bath(lambda w: 0.027 * np.pi * w**3 * np.exp(-((w / 2.2) ** 2)), exciton, 0.52368)
    rabi = 2.5 * np.pi / np.sqrt(8 * np.pi) * sp.exp(-((dqme.t - 10) ** 2) / 8)
    hamiltonian = 0.027 * 2.2**3 * np.sqrt(np.pi) / 4 * exciton + rabi * s.x / 2
    axes = {"x": s.x, "y": s.y, "z": s.z}
    result = dqme.solve(dqme.embed(hamiltonian, bath), [0, 1], [50], observables=axes, tol=tol)
    return [values[0] for values in result.expect.values()]


def brownian():
    bath = boson_bath(dqme.Brownian(0.4, 1, 1), s.z, 0.5)
    return curve(dqme.embed(s.z + s.x, bath), UP, [1, 2, 5, 10], s.z, tol=1e-3)


def toulouse():
    """At K = 1/2 the spin relaxes at the rate g, and the bias g/2 leaves ⟨σz⟩ = −1/2."""
    rate = np.pi / 200
    bath = boson_bath(dqme.Ohmic(np.pi / 4, 100), s.z, 0)
    return curve(dqme.embed(s.x / 2 + rate * s.z / 4, bath), UP, [12 / rate], s.z, tol=3e-2)


def impurity(repulsion, density, temperature, **fit):
    leads = [lead(density, c[spin], temperature, **fit) for spin in (0, 1)]
    return dqme.embed(repulsion * (c[0].n - 0.5) * (c[1].n - 0.5), leads)


def double_occupancy(u):
    return steady(impurity(np.pi * u, 1, 0), c[0].n * c[1].n, tol=1e-2)


def friedel():
    return np.pi * dqme.spectral_function(impurity(2 * np.pi, 1, 0), c[0], [0], tol=2e-2)


def chain():
    hopping = sum(c[k].dag() * c[k + 1] for k in range(7))
    leads = [lead(0.5, c[0], 0.2, mu=0.5), lead(0.5, c[7], 0.2, mu=-0.5)]
    return steady(dqme.embed(hopping + hopping.dag(), leads), leads[0].current, tol=1e-2)


def vibronic_current():
    a = dqme.Boson("a", 9)
    leads = [lead(0.002, c, 0.1, mu=mu) for mu in (0.5, -0.5)]
    return steady(dqme.embed(c.n + a.n + c.n * (a + a.dag()), leads), leads[0].current, tol=1e-2)


def noisy_tail():
    def density(w):
        return 0.1 / np.pi * np.tanh(w / 100) * (np.arctan(100 * w) - np.arctan(w / 100)) / w

    return curve(dqme.embed(0 * s.z, boson_bath(density, s.z / 2, 50)), PLUS, [8], s.x)


DECADES = np.geomspace(0.1, 1e4, 16)


def five_decades():
    bath = boson_bath(dqme.Ohmic(0.3, 1), s.z / 2, 0)
    return curve(dqme.embed(0 * s.z, bath), PLUS, DECADES, s.x, tol=1e-4)


def driven_level():
    leads = [lead(0.1, c, 0.1, mu=mu) for mu in (0.4, -0.4)]
    equation = dqme.embed((1.8 + 2 * sp.cos(2 * dqme.t)) * c.n, leads)
    state = dqme.steady_state(equation, observables={"I": leads[0].current}, period=np.pi)
    return [state.average["I"]]


def tien_gordon():
    """Return the mean current of `driven_level`, as a sum over its sidebands."""
    orders = np.arange(-8, 9)

    def current(w):
        transmission = jv(orders, 1) ** 2 @ (0.2**2 / ((w - 1.8 - 2 * orders) ** 2 + 0.2**2))
        return transmission * (expit((0.4 - w) / 0.1) - expit((-0.4 - w) / 0.1)) / (2 * np.pi)

    return [quad(current, -4, 4, points=[-0.2])[0]]


def semicircle(terms=None, **options):
    grid = np.linspace(-5, 5, 401)
    table = dqme.SpectralDensity.from_table(grid, np.sqrt(np.maximum(1 - grid**2, 0)) / 2)
    equation = impurity(2, table, 0.1, terms=terms)
    return dqme.spectral_function(equation, c[0], np.linspace(-3, 3, 61), **options)


OHMIC_WEAK = [-0.06171, -0.34240, -0.08563, -0.06480]
DOT = [-0.23132, 0.76773, -0.22179]
BETHE_ANSATZ = {1: 0.179283, 2: 0.123219, 3: 0.085533, 4: 0.062081}

# Each model with its right values, if they are known.
MODELS = {
    "Ohmic, K = 0.1": (partial(spin_boson, 0.1), OHMIC_WEAK),
    "Ohmic, K = 0.5": (partial(spin_boson, 0.5), [0.7190, 0.4364, 0.1992, 0.0464]),
    "Ohmic, K = 0.8": (partial(spin_boson, 0.8), [0.8999, 0.8517, 0.8059, 0.7481]),
    "sub-Ohmic, K = 0.1": (partial(spin_boson, 0.1, 0.5), [0.2251, 0.0129, 0.0616, 0.0437]),
    "sub-Ohmic, K = 0.2": (partial(spin_boson, 0.2, 0.5), [0.5850, 0.4942, 0.4899, 0.5000]),
    "quantum dot": (quantum_dot, DOT),
    "Brownian": (brownian, [0.05893, 0.10620, -0.20034, -0.4756]),
    "Ohmic, K = 0.1, to 1e-2": (partial(spin_boson, 0.1, tol=1e-2), OHMIC_WEAK),
    "quantum dot, to 1e-2": (partial(quantum_dot, tol=1e-2), DOT),
    **{f"Anderson, u = {u}": (partial(double_occupancy, u), [d]) for u, d in BETHE_ANSATZ.items()},
    "Friedel's sum rule": (friedel, [1]),
    "chain of 8 sites": (chain, [0.123864]),
    "vibronic current": (vibronic_current, [7.28e-4]),
    "J with a noisy tail": (noisy_tail, [0.170591]),
    "five decades of time": (five_decades, (1 + DECADES**2) ** (-0.3 / (2 * np.pi))),
    "driven level": (driven_level, tien_gordon()),
    "semicircle": (partial(semicircle, tol=1e-2), None),
    "semicircle, by hand": (partial(semicircle, terms=4, depth=5), None),
    "Toulouse point": (toulouse, [-0.5]),
}


def warm_up():
    """Import what the package imports late, and load its kernels, on models of their own."""
    phonons = boson_bath(dqme.Ohmic(0.05, 3), s.z, 0.1)
    curve(dqme.embed(s.x + sp.cos(dqme.t) * s.z, phonons), UP, [1], s.z, tol=0.1)
    curve(dqme.embed(s.x, phonons), UP, [3], s.z, tol=0.1)
    dqme.spectral_function(dqme.embed(c.n, lead(0.1, c, 1)), c, [0], tol=0.1)


def measure(name, limit, pipe):
    """Send what one model takes. The system ends the process at the `limit`."""
    signal.setitimer(signal.ITIMER_PROF, limit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        values = MODELS[name][0]()
        seconds = time.process_time() - began
    pipe.send(
        {
            "seconds": seconds,
            "values": np.real(values).tolist(),
            "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
            "warnings": [str(warning.message) for warning in caught],
        }
    )


def in_a_fork(name, limit):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=measure, args=(name, limit, theirs))
    process.start()
    process.join()
    if ours.poll():
        return ours.recv()
    return {"seconds": limit if process.exitcode == -signal.SIGPROF else None}


if __name__ == "__main__":
    limit, *names = sys.argv[1:]
    warm_up()
    for name in names:
        print(json.dumps(in_a_fork(name, float(limit))), flush=True)
