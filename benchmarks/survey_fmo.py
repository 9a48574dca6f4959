"""FMO at 77 K with `tol` alone, beside an expert's settings: `python -m benchmarks.survey_fmo`."""

import time

import numpy as np

import dqme
from benchmarks.solver_models import FMO
from dqme.models.units import fs, kelvin, wavenumber


def population(bath_options, solver_options):
    sites = dqme.Levels("site", 7)
    J = dqme.Drude(35 * wavenumber, 1 / (50 * fs))
    first = dqme.BosonBath.from_spectral_density(J, sites.ketbra(0, 0), 77 * kelvin, **bath_options)
    baths = [first.with_coupling(sites.ketbra(i, i)) for i in range(7)]
    equation = dqme.embed(sites.operator(FMO * wavenumber), baths)
    start = sites.ketbra(0, 0)
    times = np.linspace(0, 1, 101)
    return dqme.solve(equation, start, times, observables={"P": start}, **solver_options).expect[
        "P"
    ]


def main():
    reference = population({}, {"tol": 1e-4})
    expert = {"terms": 2, "method": "pade", "terminator": True, "tol": np.inf}
    for name, options in ("expert", (expert, {"depth": 4})), ("tol=1e-2", ({}, {"tol": 1e-2})):
        seconds = []
        for _ in range(5):
            began = time.process_time()
            values = population(*options)
            seconds.append(time.process_time() - began)
        error = np.abs(values - reference).max()
        print(f"{name}: {np.median(seconds):.2f} s, P₁ = {values[-1]:.4f}, error {error:.1e}")


if __name__ == "__main__":
    main()
