"""The survey's harder families: drives, switches, band edges, tails, heat and chained calls.

Bosonic references are closed forms. A single level has linear equations of motion, which are
integrated here with its band cut into a few hundred modes.
"""

from itertools import pairwise

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.special import expit

import dqme
from benchmarks.survey_models import LEVEL, SPIN, Bosons, followed, log_uniform, run_times

PLUS_X = (1 + SPIN.x) / 2
SHAPES = {  # of J, with the reach of the band in its own widths
    "Gaussian": (lambda x: np.exp(-(x**2)), 6),
    "semicircle": (lambda x: np.sqrt(np.maximum(1 - x**2, 0)), 1),
    "flat": (lambda x: 1.0 * (np.abs(x) < 1), 1),
}


class Modes:
    """A spectral density as modes at the points of Gauss's rule, exact up to a `duration`."""

    def __init__(self, J, edges, duration):
        points, weights = np.polynomial.legendre.leggauss(12)
        cuts = []
        for low, high in pairwise(edges):
            even = np.linspace(low, high, 2 + int((high - low) * duration / 6))
            graded = (even[1] - low) / 3.0 ** np.arange(1, 7)  # towards an edge or a step
            cuts += [*even, *(low + graded), *(high - graded)]
        low, high = np.array(list(pairwise(np.unique(cuts)))).T[:, :, None]
        self.energies = (low + (high - low) * (points + 1) / 2).ravel()
        self.couplings = np.sqrt(J(self.energies) * ((high - low) * weights / 2).ravel() / np.pi)

    def heisenberg(self, level, row, time):
        """Return the row w for which w·(c, d₁, d₂, …) at t = 0 is `row`·(c, d₁, …) at `time`."""

        def slope(t, w):
            first = level(t) * w[0] + self.couplings @ w[1:]
            return 1j * np.append(first, self.couplings * w[0] + self.energies * w[1:])

        options = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-12}
        return solve_ivp(slope, (time, 0), row + 0j, **options).y[:, -1] if time else row

    def level_at(self, level, time):
        return self.heisenberg(level, np.append(1, 0 * self.energies), time)


class Lead:
    """A random band beside a level, whose energies are all measured from `zero`."""

    def __init__(self, rng, shapes=tuple(SHAPES), zero=0.0):
        self.shape = str(rng.choice(shapes))
        self.height = log_uniform(rng, 0.02, 0.5)
        self.width = log_uniform(rng, 0.5, 3)
        self.T = 0.0 if rng.random() < 0.4 else log_uniform(rng, 0.03, 1)
        self.mu = round(self.width * rng.uniform(-0.7, 0.7), 2)
        self.zero = zero
        self.times = np.linspace(0, log_uniform(rng, 3, 30), 6)
        reach = SHAPES[self.shape][1] * self.width
        self.modes = Modes(self.J, [-reach, self.mu, reach], self.times[-1])

    def __str__(self):
        band = f"{self.shape}({self.height:g}, {self.width:g})"
        return f"{band}, T={self.T:g}, mu={self.mu:g}, to t={self.times[-1]:g}"

    def J(self, w):
        return self.height * SHAPES[self.shape][0](w / self.width)

    def bath(self):
        return dqme.FermionBath.from_spectral_density(
            lambda w: self.J(w - self.zero), LEVEL, self.T, mu=self.mu + self.zero
        )

    def occupations(self, start):
        above = self.modes.energies - self.mu
        return np.append(start, expit(-above / self.T) if self.T else above < 0)

    def filling(self, level, start, times):
        rows = np.array([self.modes.level_at(level, time) for time in times])
        return np.abs(rows) ** 2 @ self.occupations(start)

    def case(self, name, energy, start, level=None):
        """Return the occupation of a level. If its `energy` holds the time, so does `level`."""

        def equation():
            return dqme.embed((energy + self.zero) * LEVEL.n, self.bath())

        run = followed(equation, LEVEL.n if start else 1 - LEVEL.n, self.times, LEVEL.n)
        return f"{name}, {self}", run, self.filling(level or (lambda t: energy), start, self.times)


def drive(rng):
    lead = Lead(rng)
    mean = rng.uniform(-1, 1)
    swing = log_uniform(rng, 0.2, 3)
    frequency = log_uniform(rng, 0.3, 5)
    return lead.case(
        f"drive {swing:g} cos {frequency:g}t",
        mean + swing * sp.cos(frequency * dqme.t),
        rng.integers(2),
        lambda t: mean + swing * np.cos(frequency * t),
    )


def band_edge(rng):
    lead = Lead(rng, ("semicircle", "flat"))
    energy = round(lead.width * rng.choice([-1, 1]) * rng.uniform(0.85, 1.15), 2)
    return lead.case(f"level at {energy:g} by an edge", energy, int(energy > 0))


def far_tail(rng):
    """An empty level, for which only the tail of the band is full."""
    lead = Lead(rng, ("Gaussian",))
    lead.mu = round(-lead.width * rng.uniform(1.8, 3), 2)
    lead.T = lead.T / 10
    lead.modes = Modes(lead.J, [-6 * lead.width, lead.mu, 6 * lead.width], lead.times[-1])
    return lead.case("far tail", lead.mu + rng.uniform(-0.5, 0.5), 0)


def shifted_band(rng):
    lead = Lead(rng, zero=rng.choice([-1, 1]) * log_uniform(rng, 10, 300))
    return lead.case(f"all shifted by {lead.zero:g}", rng.uniform(-1, 1), rng.integers(2))


def heat(rng):
    lead = Lead(rng)
    modes = lead.modes
    energy = rng.uniform(-1, 1)
    start = rng.integers(2)
    carried = np.append(0, (modes.energies - lead.mu) * modes.couplings)

    def heat_current(time):  # −d⟨H_lead − μN_lead⟩/dt
        level = modes.level_at(lambda t: energy, time)
        field = modes.heisenberg(lambda t: energy, carried, time)
        return 2 * np.sum(level.conj() * field * lead.occupations(start)).imag

    def run(tol):
        bath = lead.bath()
        rho0 = LEVEL.n if start else 1 - LEVEL.n
        job = followed(
            lambda: dqme.embed(energy * LEVEL.n, bath), rho0, lead.times, bath.heat_current
        )
        return job(tol)

    return f"heat current, {lead}", run, [heat_current(time) for time in lead.times]


def late_switch(rng):
    bosons = Bosons(rng)
    switch = log_uniform(rng, 3, 50)
    delays = np.append(0, np.geomspace(0.02, 1, 6) * log_uniform(rng, 0.3, 10))
    exponent = 2 * bosons.excitation(0, delays)
    strength = rng.uniform(0.1, 1) / exponent.max()

    def equation():
        coupling = SPIN.z * sp.Heaviside(dqme.t - switch)
        return dqme.embed(0 * SPIN.z, bosons.bath(strength, coupling))

    run = followed(equation, PLUS_X, switch + delays[1:], SPIN.x)
    return f"switch at {switch:g}, {bosons.name}", run, np.exp(-strength * exponent[1:])


def strong_coupling(rng):
    """A spin at T = 0 that loses nearly all its coherence, or is bound to its own photon."""
    power = rng.choice([0.5, 0.75, 1])
    cutoff = log_uniform(rng, 2, 10)
    height = log_uniform(rng, 0.3, 1.5)
    J = dqme.Ohmic(height, cutoff, power)
    times = np.linspace(0, log_uniform(rng, 2, 12), 6)
    modes = Modes(J, [0, 1e-5, 1e-3, 1e-1, 16 * cutoff], times[-1])
    name = f"Ohmic({height:g}, {cutoff:g}, {power:g}), T=0, to t={times[-1]:g}"
    up = SPIN.ketbra(0, 0)
    if rng.random() < 0.5:
        exact = [abs(modes.level_at(lambda t: 1, time)[0]) ** 2 for time in times]

        def emission():
            return dqme.embed(up, dqme.RotatingWaveBath.from_spectral_density(J, SPIN.minus, 0))

        return f"strong emission, {name}", followed(emission, up, times, up), exact

    def dephasing():
        return dqme.embed(0 * up, dqme.BosonBath.from_spectral_density(J, SPIN.z / 2, 0))

    phases = np.outer(times, modes.energies)
    exact = np.exp(-2 * np.sin(phases / 2) ** 2 @ (modes.couplings / modes.energies) ** 2)
    return f"strong dephasing, {name}", followed(dephasing, PLUS_X, times, SPIN.x), exact


def chained_calls(rng):
    return (echo if rng.random() < 0.5 else quench)(rng)


def echo(rng):
    """A run that watches nothing of the dephasing, a π pulse, and a second run."""
    bosons = Bosons(rng)
    delays = run_times(rng)[:5]
    pulse = delays[3]
    first = bosons.excitation(0, delays)
    whole = bosons.excitation(0, np.append(0, pulse + delays))[1:]
    exponent = 2 * (2 * first[3] + 2 * first - whole)
    strength = rng.uniform(0.3, 1) / exponent.max()

    def run(tol):
        equation = dqme.embed(0 * SPIN.z, bosons.bath(strength, SPIN.z))
        options = {"observables": {"z": SPIN.z}, "tol": tol, "keep_final_state": True}
        state = dqme.solve(equation, PLUS_X, [pulse], **options).final_state
        return followed(lambda: equation, state.apply(SPIN.x * dqme.rho * SPIN.x), delays, SPIN.x)(
            tol
        )

    return f"echo at {pulse:.3g}, {bosons.name}", run, np.exp(-strength * exponent)


def quench(rng):
    """A level that fills, and then jumps to another energy in a second run."""
    lead = Lead(rng)
    before, after = rng.uniform(-1, 1, 2)
    jump = lead.times[2]
    delays = lead.times[:4]

    def run(tol):
        bath = lead.bath()
        equation = dqme.embed(before * LEVEL.n, bath)
        first = dqme.solve(equation, 1 - LEVEL.n, [jump], tol=tol, keep_final_state=True)
        job = followed(
            lambda: dqme.embed(after * LEVEL.n, bath), first.final_state, delays, LEVEL.n
        )
        return job(tol)

    exact = lead.filling(lambda t: before if t < jump else after, 0, jump + delays)
    return f"quench, {lead}", run, exact
