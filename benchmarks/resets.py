"""Qubits, gates, shots and errors of `reset_trotter`, beside the two post-selected methods.

Every error is the largest over the model's observables and over the stated times.
"""

import argparse
import warnings

import numpy as np
from qiskit_aer.noise import NoiseModel, depolarizing_error

import dqme
from benchmarks.gates import print_header, print_row

# The step of each method, and a depth at which the hierarchy has converged.
SETTINGS = {
    "spin_boson": ({"lcu": 0.01, "dilated": 0.1, "reset": 0.25}, 12),
    "anderson": ({"lcu": 0.05, "dilated": 0.5, "reset": 0.5}, 5),
    "exciton_dimer": ({"lcu": 0.01, "dilated": 0.1, "reset": 0.2}, 6),
    "double_anderson": ({"lcu": 0.004, "dilated": 0.01, "reset": 0.02}, None),
}
TIMES = [1, 2, 5, 10]
# From hierarchies that have converged for the true spectral densities.
TRUE = {
    "P0": [0.00195, 0.01531, 0.07419, 0.06873],
    "P2": [0.90756, 0.72357, 0.26290, 0.09817],
    "sigma_z": [0.05893, 0.10620, -0.20034, -0.4756],
}


def distance(result, wanted):
    return max(abs(values - wanted[name]).max() for name, values in result.expect.items())


def methods(names):
    """The three methods on the paper's models, against the converged hierarchy at five times."""
    print_header("model", "method", "δt", "qubits", "CX in all", "shots for 0.01", "error")
    for name in names:
        model = getattr(dqme.models, name)()
        (steps, depth) = SETTINGS[name]
        times = model.times[-1] * np.arange(1, 6) / 5
        options = {"observables": model.observables}
        exact = dqme.solve(model.equation, model.rho0, times, depth=depth, **options)
        encoded = dqme.encode(model.equation, n_max=model.n_max)
        for method, dt in steps.items():
            build = getattr(dqme, f"{method}_trotter")
            extra = {"epsilon": model.epsilon} if method == "lcu" else {}
            source = model.equation if method == "reset" else encoded
            program = build(source, model.rho0, dt=dt, steps=round(times[-1] / dt), **extra)
            error = distance(dqme.simulate(program, times=times, **options), exact.expect)
            cost = program.resources(error=0.01, simulate=False)
            cells = cost.qubits, f"{cost.cx:,}", f"10^{cost.log10_shots:.1f}", f"{error:.1e}"
            print_row(name, program.method, dt, *cells)


def true_baths():
    """`reset_trotter` against the true baths at t = 1, 2, 5 and 10: exact, noisy and sampled."""
    s = dqme.Spin("s")
    up = dqme.Fermion("up")
    down = dqme.Fermion("down")
    anderson = dqme.models.anderson()
    spin = dqme.models.spin_boson()
    band = dqme.Lorentzian(0.125, 1)
    leads = [dqme.FermionBath.from_spectral_density(band, c, 0.125) for c in (up, down)]
    bath = dqme.BosonBath.from_spectral_density(dqme.Brownian(0.4, 1, 1), s.z, 0.5)
    populations = {**anderson.observables, "P2": up.n * down.n}
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-3, 2), "cx")
    columns = "model", "bath", "δt", "tol", "qubits", "CX in all", "expected", "error"
    print_header(*columns, "with noise", "with 10⁴ shots")
    for name, model, baths, observables, settings in (
        ("anderson", anderson, leads, populations, [(0.5, 1e-2), (1, 1e-2), (0.25, 1e-3)]),
        ("spin_boson", spin, [bath], spin.observables, [(0.25, 1e-2), (0.25, 3e-2), (1 / 3, 6e-2)]),
    ):
        fitted = dqme.embed(model.equation.hamiltonian, baths)
        runs = [("Padé", model.equation, *settings[0]), *(("J(ω)", fitted, *x) for x in settings)]
        for form, equation, dt, tol in runs:
            program = dqme.reset_trotter(equation, model.rho0, dt=dt, steps=round(10 / dt), tol=tol)
            exact, noisy, sampled = (
                dqme.simulate(program, observables=observables, times=TIMES, **options)
                for options in ({}, {"noise_model": noise}, {"shots": 10_000, "seed": 1})
            )
            bar = max(errors.max() for errors in sampled.errors.values())
            cost = program.resources()
            errors = program.physical.error, distance(exact, TRUE), distance(noisy, TRUE)
            cells = cost.qubits, f"{cost.cx:,}", *(f"{error:.1e}" for error in errors)
            print_row(
                name, form, f"{dt:.2g}", tol, *cells, f"{distance(sampled, TRUE):.3f} ± {bar:.3f}"
            )


def two_orbitals():
    """Unequal orbitals with complex hopping, between leads at unequal potentials."""
    a = dqme.Fermion("a")
    b = dqme.Fermion("b")
    leads = [
        dqme.FermionBath.from_spectral_density(dqme.Lorentzian(0.2, 2), a, 0.5, mu=0.5),
        dqme.FermionBath.from_spectral_density(dqme.Lorentzian(0.1, 1), b, 0.3, mu=-0.3),
    ]
    hop = (0.5 + 0.3j) * a.dag() * b
    equation = dqme.embed(0.4 * a.n - 0.2 * b.n + 0.7 * a.n * b.n + hop + hop.dag(), leads)
    observables = {"a": a.n, "b": b.n, "coherence": a.dag() * b, "current": leads[0].current}
    return dqme.Model(equation, a.n * (1 - b.n), observables, [0, 5])


def convergence():
    """`reset_trotter` against the hierarchy at five times, as `tol` and δt fall."""
    print_header("model", "tol", "δt", "qubits", "CX in all", "expected", "error")
    for name, model, truncation, runs in (
        ("exciton_dimer", dqme.models.exciton_dimer(), {"depth": 6}, (20, 50, 200)),
        ("double_anderson", dqme.models.double_anderson(), {}, (25, 100, 400)),
        ("two orbitals", two_orbitals(), {"tol": 1e-4}, (10, 25, 100)),
    ):
        times = model.times[-1] * np.arange(1, 6) / 5
        options = {"observables": model.observables}
        exact = dqme.solve(model.equation, model.rho0, times, **truncation, **options)
        for tol, steps in zip((1e-1, 1e-2, 1e-3), runs, strict=True):
            dt = times[-1] / steps
            with warnings.catch_warnings():  # the dimer's exponents are 2e-3 from any physical bath
                warnings.filterwarnings("ignore", "the damped modes")
                program = dqme.reset_trotter(
                    model.equation, model.rho0, dt=dt, steps=steps, tol=tol
                )
            error = distance(dqme.simulate(program, times=times, **options), exact.expect)
            cost = program.resources()
            cells = cost.qubits, f"{cost.cx:,}", f"{program.physical.error:.0e}", f"{error:.1e}"
            print_row(name, tol, f"{dt:g}", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["methods", "true-baths", "convergence"])
    parser.add_argument("--models", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    arguments = parser.parse_args()
    if arguments.table == "methods":
        methods(arguments.models)
    else:
        true_baths() if arguments.table == "true-baths" else convergence()
