"""Dissipatons needed for a tolerance, beside the best of QuTiP's decompositions.

Both sides are counted and judged alike. The count is that of `BosonBath`: distinct exponents, with
the conjugate partner of each complex one. The error is the largest deviation from a reference C(t)
that comes from neither side, relative to its peak, on the same times.

Each of QuTiP's methods is tried with more and more terms, the Prony-type ones on four windows and
with Re C and Im C together and apart, and the best result is kept. Errors count up to t = 200 only,
although our fits spend terms on all later times too.
"""

import time
import warnings
from dataclasses import dataclass

import numpy as np
import qutip
from scipy.interpolate import CubicSpline
from scipy.special import gamma as gamma_function

from dqme.algebra import Spin
from dqme.models import BosonBath, Brownian, Drude, Ohmic, SpectralDensity

TOLERANCES = (1e-2, 1e-3, 1e-4)
HORIZON = 200
MOST = 24
NONLINEAR = {"cf": 3, "ps": 6, "sd": 4}  # these take minutes with more terms
COUPLING = Spin("s").z


@dataclass(frozen=True)
class Case:
    name: str
    density: SpectralDensity
    temperature: float
    parts: tuple  # QuTiP environments that add up to the bath
    start: float = 0.0


def ohmic(name, s, temperature):
    return Case(
        name, Ohmic(0.1, 1, s), temperature, (qutip.OhmicEnvironment(temperature, 0.1, 1, s),)
    )


def brownian(name, peaks, temperature):
    parts = [
        qutip.UnderDampedEnvironment(temperature, w * np.sqrt(2 * lam), zeta, w)
        for lam, w, zeta in peaks
    ]
    return Case(name, sum(Brownian(*peak) for peak in peaks), temperature, tuple(parts))


CASES = [
    ohmic("Ohmic, T = 0", 1, 0),
    ohmic("sub-Ohmic s = 0.5, T = 0", 0.5, 0),
    ohmic("super-Ohmic s = 3, T = 0.2", 3, 0.2),
    brownian("Brownian, T = 0.05", [(0.4, 1, 1)], 0.05),
    brownian("three peaks, T = 0.1", [(0.1, 1, 0.1), (0.05, 2.2, 0.15), (0.08, 3.5, 0.3)], 0.1),
    Case(
        "Drude, T = 0.05", Drude(0.1, 1), 0.05, (qutip.DrudeLorentzEnvironment(0.05, 0.1, 1),), 0.01
    ),
]


def reference(case, times):
    """C(t) as a series: over the thermal images for Ohmic baths, else over Matsubara terms."""
    if isinstance(case.density, Ohmic):
        J = case.density
        t = times[:, None]
        total = (1 + 1j * times) ** (-J.s - 1)
        if case.temperature:
            images = 1 + np.arange(1, 2000) / case.temperature + 1j * t
            total += 2 * (images ** (-J.s - 1)).real.sum(axis=1)
        return J.alpha * gamma_function(J.s + 1) / np.pi * total
    series = [part.approximate("matsubara", 5000, combine=False) for part in case.parts]
    eta, gamma = exponents(series)
    return np.array([eta @ np.exp(-np.where(gamma.real * t < 50, gamma * t, 50)) for t in times])


def exponents(environments):
    terms = [term for environment in environments for term in environment.exponents]
    return np.array([t.coefficient for t in terms], complex), np.array(
        [t.exponent for t in terms], complex
    )


def qutip_attempts(case, correlation):
    """Yield the name of a method, and a function from a number of terms to environments."""

    def total(name):
        return lambda w: sum(getattr(part, name)(w) for part in case.parts)

    Environment = qutip.BosonicEnvironment
    in_time = Environment.from_correlation_function(lambda t: correlation(t + case.start))
    in_frequency = Environment.from_power_spectrum(total("power_spectrum"), T=case.temperature)

    def fitted(environment, method, grid, *counts, **options):
        def fit(n):
            found = environment.approximate(method, grid, **dict.fromkeys(counts, n), **options)[0]
            if environment is in_time:  # undo the shift that keeps it off a divergent C(0)
                found.exponents = [e.rescale(np.exp(e.vk * case.start)) for e in found.exponents]
            return [found]

        return fit

    if not isinstance(case.density, Ohmic):
        for method in "matsubara", "pade":
            if method == "matsubara" or isinstance(case.density, Drude):
                yield method, lambda n, m=method: [p.approximate(m, n - 1) for p in case.parts]
    for window in 5, 15, 50, HORIZON:
        grid = np.linspace(0, window, 400)
        for method in "prony", "esprit", "espira-I", "espira-II":
            yield method, fitted(in_time, method, grid, "Nr")
            yield method, fitted(in_time, method, grid, "Nr", "Ni", separate=True)
            if not isinstance(case.density, Ohmic):  # Im C is then one exponential a pole of J
                poles = len(exponents([p.approximate("matsubara", 0) for p in case.parts])[1])
                yield method, fitted(in_time, method, grid, "Nr", Ni=poles, separate=True)
    for top in 10, 30, 1000:
        half = np.geomspace(1e-3, top, 300)
        yield "aaa", fitted(in_frequency, "aaa", np.concatenate([-half[::-1], half]), "Nmax")
    nonlinear = {"target_rmse": None, "maxfev": 3000}
    times = np.append(0, np.geomspace(1e-2, HORIZON, 200))
    yield "cf", fitted(in_time, "cf", times, "Nr_max", "Ni_max", full_ansatz=True, **nonlinear)
    yield "ps", fitted(in_frequency, "ps", np.linspace(-10, 20, 400), "Nmax", **nonlinear)
    if case.temperature:
        grid = np.linspace(0.01, 20, 300)
        for matsubara in 1, 4:
            yield "sd", fitted(in_frequency, "sd", grid, "Nmax", Nk=matsubara, **nonlinear)


def compare(case):
    times = np.union1d(
        np.linspace(case.start, HORIZON + 1, 4001), case.start + np.geomspace(1e-4, 5, 600)
    )
    true = reference(case, times)

    def error(bath):
        with np.errstate(all="ignore"):
            return (
                np.abs(bath.correlation(times) - true)[times <= HORIZON].max() / np.abs(true).max()
            )

    theirs = []
    for method, fit in qutip_attempts(case, CubicSpline(times, true)):
        for n in range(1, (NONLINEAR.get(method, MOST)) + 1):
            try:
                with warnings.catch_warnings(action="ignore"):
                    eta, gamma = exponents(fit(n))
                # Exponents that differ by rounding error are one, as QuTiP itself counts them.
                bath = BosonBath(COUPLING, eta, np.round(gamma, 9))
            except (ValueError, RuntimeError, IndexError, np.linalg.LinAlgError):
                continue  # the fit failed, or gave a growing exponential
            theirs.append((bath.num_dissipatons, error(bath), method))
            enough = min((k for k, e, _ in theirs if e <= TOLERANCES[-1]), default=MOST)
            if bath.num_dissipatons >= enough:
                break
    for tol in TOLERANCES:
        began = time.perf_counter()
        ours = BosonBath.from_spectral_density(case.density, COUPLING, case.temperature, tol=tol)
        seconds = time.perf_counter() - began
        best = min(((k, e, m) for k, e, m in theirs if e <= tol and k <= MOST), default=None)
        rival = f"{best[0]} ({best[2]})" if best else f"over {MOST}"
        print(
            f"| {case.name} | {tol:.0e} | {ours.num_dissipatons} | {rival} "
            f"| {error(ours):.1e} | {seconds:.1f} |",
            flush=True,
        )


def main():
    print("| bath | tol | dqme | QuTiP's best | our error | our time (s) |")
    print("| --- | --- | --- | --- | --- | --- |")
    for case in CASES:
        compare(case)


if __name__ == "__main__":
    main()
