"""Seeded models with closed forms, each given by J(ω) alone. The system's frequency is 1.

The closed forms use SciPy's quadrature, which shares nothing with the package's own.
"""

import warnings
from itertools import pairwise

import numpy as np
from scipy.integrate import IntegrationWarning, quad
from scipy.special import expit

import dqme

SPIN = dqme.Spin("s")
LEVEL = dqme.Fermion("c")


def log_uniform(rng, low, high):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.2g}")


def integral(function, edges, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntegrationWarning)
        parts = (
            quad(function, *ends, epsabs=0, epsrel=1e-8, limit=100, **options)[0]
            for ends in pairwise(edges)
        )
        return sum(parts)


class Bosons:
    """A random shape of J and a temperature. Each model then sets the strength."""

    def __init__(self, rng, hottest=5.0):
        self.T = 0.0 if rng.random() < 0.3 else log_uniform(rng, 0.05, hottest)
        cutoff = log_uniform(rng, 0.1, 1000)
        peak = log_uniform(rng, 0.3, 5)
        power = rng.choice([0.5, 0.75, 1, 1, 2, 3])
        friction = log_uniform(rng, 0.1, 2) * peak
        self.kind = rng.choice(["Ohmic", "Ohmic", "Drude", "Brownian", "mixed", "table"])
        ohmic = dqme.Ohmic(1 / cutoff, cutoff, power)
        brownian = dqme.Brownian(1, peak, friction)
        marks = [cutoff, *(peak + friction * np.arange(-1, 1.1, 0.5))]
        if self.kind == "Ohmic":
            self.J = ohmic
            self.name = f"Ohmic(s={power:g}, cutoff={cutoff:g})"
        elif self.kind == "Drude":
            self.J = dqme.Drude(1, cutoff)
            self.name = f"Drude({cutoff:g})"
        elif self.kind == "Brownian":
            self.J = brownian
            self.name = f"Brownian({peak:g}, {friction:.2g})"
        elif self.kind == "mixed":
            self.J = dqme.Drude(1, cutoff) + brownian * (0.5 * min(1, 1 / cutoff))
            self.name = f"Drude({cutoff:g}) + Brownian({peak:g}, {friction:.2g})"
        else:
            omega = np.append(0, np.geomspace(1e-3 * min(cutoff, 1), 40 * cutoff, 400))
            bump = 1 + np.exp(-(np.log((omega + 1e-9) / peak) ** 2) / 0.2)
            self.J = dqme.SpectralDensity.from_table(omega, dqme.Ohmic(1, cutoff)(omega) * bump)
            self.name = f"table(cutoff={cutoff:g}, bump at {peak:g})"
            marks = [*marks, omega[-1]]
        self.name += f", T={self.T:g}"
        self.edges = np.union1d(np.logspace(-14, 10, 25), [mark for mark in marks if mark > 0])

    def occupation(self, w):
        return np.exp(-w / self.T) / -np.expm1(-w / self.T) if self.T else 0 * w

    def excitation(self, frequency, times):
        """Return (1/2π) ∫ S(ω) |∫₀^t e^(i(ω − frequency)s) ds|² dω at each time."""

        def folded(x):  # S at the distance x on both sides of the frequency
            total = 0
            for w in (frequency + x, frequency - x):
                total += 2 * self.J(abs(w)) * (self.occupation(abs(w)) + (w > 0)) if w else 0
            return total / (np.pi * x**2)

        near = np.abs(np.subtract.outer(self.edges, [frequency, -frequency])).ravel()
        edges = np.unique(np.append(near, self.edges).round(14))
        values = []
        edges = edges[(edges > 0) & ((edges < 1e-3) | (np.abs(edges - frequency) > 1e-6))]
        edges = np.union1d(edges, [frequency or 1])
        for t in times[1:]:
            slow = np.append(edges[edges < 1 / t], 1 / t)
            fast = np.append(1 / t, edges[edges > 1 / t])
            value = integral(lambda x, t=t: folded(x) * 2 * np.sin(x * t / 2) ** 2, slow)
            value += integral(folded, fast)
            values.append(value - integral(folded, fast[fast < 1e6], weight="cos", wvar=t))
        return np.array([0, *values])

    def dressing(self):
        """Return about the weight of the bath's quanta around a system of frequency 1."""
        return integral(
            lambda w: self.J(w) * (1 + 2 * self.occupation(w + 1)) / (np.pi * (w + 1) ** 2),
            self.edges,
        )

    def bath(self, strength, coupling):
        return dqme.BosonBath.from_spectral_density(strength * self.J, coupling, self.T)


def run_times(rng):
    return np.linspace(0, 2 * np.pi * log_uniform(rng, 1, 100), 12)


def followed(equation, rho0, times, observable):
    def run(tol):
        result = dqme.solve(equation(), rho0, times, observables={"x": observable}, tol=tol)
        return result.expect["x"], result.errors["x"], result

    return run


def settled(equation, observable):
    def run(tol):
        steady = dqme.steady_state(equation(), observables={"x": observable}, tol=tol)
        return steady.expect["x"], steady.errors["x"], steady

    return run


def dephasing(rng):
    bosons = Bosons(rng)
    times = run_times(rng)
    exponent = 2 * bosons.excitation(0, times)
    strength = rng.uniform(0.3, 2) / exponent.max()

    def equation():
        return dqme.embed(SPIN.z / 2, bosons.bath(strength, SPIN.z))

    name = f"dephasing to t={times[-1]:.3g}, {bosons.name}"
    run = followed(equation, (1 + SPIN.x) / 2, times, SPIN.x)
    return name, run, np.cos(times) * np.exp(-strength * exponent)


def rate(rng):
    """A spin that flips with a probability of 3e-5, so that second order is exact to that."""
    bosons = Bosons(rng)
    times = run_times(rng)
    probability = bosons.excitation(1, times)
    strength = 3e-5 / max(probability.max(), bosons.excitation(-1, times[::11])[1])

    def equation():
        return dqme.embed(SPIN.z / 2, bosons.bath(strength, SPIN.x))

    name = f"decay to t={times[-1]:.3g}, {bosons.name}"
    run = followed(equation, SPIN.ketbra(0, 0), times, SPIN.ketbra(1, 1))
    return name, run, strength * probability


def mean_force_population(J, T, gap, edges=(1e-9, 0.5, 0.9, 1, 1.1, 2, 10, 100, 1e3, 1e6)):
    """Return P(up) of H = gap·σz/2 in equilibrium with a bath on σx, to second order."""
    if not T:
        return integral(lambda w: J(w) / (np.pi * (w + gap) ** 2), edges)

    def paths(x, shift):  # e^(−shift/T) ∫₀^(1/T) (1/T − τ) e^(xτ) dτ
        if abs(x) < 1e-4 * T:
            return np.exp(-shift / T) * (0.5 + x / (6 * T)) / T**2
        return (np.exp((x - shift) / T) - np.exp(-shift / T) * (1 + x / T)) / x**2

    def correction(above):  # to the weight of a level that lies so far above the other
        def integrand(w):
            both = paths(above - w, max(above, 0)) + paths(above + w, max(above, 0) + w)
            return J(w) * both / (-np.pi * np.expm1(-w / T))

        return integral(integrand, edges)

    ratio = np.exp(-gap / T)
    return ratio / (1 + ratio) + (correction(gap) - ratio * correction(-gap)) / (1 + ratio) ** 2


def gibbs(rng):
    bosons = Bosons(rng)
    strength = 1e-4 / max(bosons.dressing(), bosons.J(1.0))
    exact = mean_force_population(strength * bosons.J, bosons.T, 1, bosons.edges)

    def equation():
        return dqme.embed(SPIN.z / 2, bosons.bath(strength, SPIN.x))

    return f"Gibbs state, {bosons.name}", settled(equation, SPIN.ketbra(0, 0)), exact


def oscillator(rng):
    """⟨q²⟩ of the Caldeira-Leggett oscillator, from its susceptibility at imaginary frequencies."""
    bosons = Bosons(rng, hottest=0.6)
    a = dqme.Boson("a", 11)
    q = (a + a.dag()) / np.sqrt(2)
    T = bosons.T
    shift = integral(lambda w: bosons.J(w) / (np.pi * w), bosons.edges)
    # Weak enough for the oscillator to stay far below its top level.
    strength = log_uniform(rng, 0.01, 0.1) / max(bosons.dressing(), bosons.J(1.0), shift / 30)
    log_w, step = np.linspace(-40, 30, 14_001, retstep=True)
    w = np.exp(log_w)
    weights = 2 * strength * bosons.J(w) * step / np.pi

    def change(nu):  # of the susceptibility, from that of the free oscillator
        return 1 / (1 + nu**2 + weights @ (nu**2 / (w**2 + nu**2))) - 1 / (1 + nu**2)

    if T:
        poles = 2 * np.pi * T * np.arange(1, 2001)
        exact = 0.5 / np.tanh(0.5 / T) + 2 * T * sum(map(change, poles))
    else:
        exact = 0.5 + integral(change, np.logspace(-6, 6, 13)) / np.pi

    def equation():
        return dqme.embed(a.n + strength * shift * q * q, bosons.bath(strength, q))

    return f"oscillator, {bosons.name}", settled(equation, q * q), exact


def landauer(rng):
    T = 0.0 if rng.random() < 0.25 else log_uniform(rng, 0.02, 2)
    width, height, bias = (log_uniform(rng, *r) for r in ((0.1, 1000), (0.003, 0.5), (0.1, 5)))
    kind = rng.choice(["Lorentzian", "semicircle", "flat", "wide"])
    uneven = rng.uniform(0.3, 1)
    width += (kind in ("semicircle", "flat")) * 2  # a level outside the band would not relax
    # Each shape comes with the real part of its self-energy.
    J, shift = {
        "Lorentzian": (
            dqme.Lorentzian(height, width),
            lambda w: height * width * w / (w**2 + width**2),
        ),
        "semicircle": (
            lambda w: height * np.sqrt(np.maximum(1 - (w / width) ** 2, 0)),
            lambda w: height * w / width,
        ),
        "flat": (
            lambda w: height * (np.abs(w) < width),
            lambda w: height / np.pi * np.log(abs((w + width) / (w - width))),
        ),
        "wide": (lambda w: height + 0 * w, lambda w: 0),
    }[kind]

    def fermi(w):
        return expit(-w / T) if T else float(w < 0)

    def integrand(w):
        denominator = (w - 1 - (1 + uneven) * shift(w)) ** 2 + ((1 + uneven) * J(w)) ** 2
        window = fermi(w - bias / 2) - fermi(w + bias / 2)
        return 2 * uneven * J(w) ** 2 * window / (np.pi * denominator) if J(w) else 0

    reach = bias / 2 + 40 * T
    marks = [-bias / 2, bias / 2, -width, width, *(1 + height * np.array([-30, -3, 0, 3, 30]))]
    exact = integral(integrand, np.unique(np.clip([-reach, reach, *marks], -reach, reach)))

    def run(tol):
        density = dqme.SpectralDensity(J)
        left = dqme.FermionBath.from_spectral_density(density, LEVEL, T, mu=bias / 2)
        right = dqme.FermionBath.from_spectral_density(uneven * density, LEVEL, T, mu=-bias / 2)
        return settled(lambda: dqme.embed(LEVEL.n, [left, right]), left.current)(tol)

    return f"current, {kind}({height:g}, {width:g}), T={T:g}, V={bias:g}", run, exact
