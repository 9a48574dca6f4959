"""QuTiP's environments in this package's terms. QuTiP itself is never imported."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from dqme.models.densities.arrays import Complexes, checked_energy
from dqme.models.densities.given import given_correlation
from dqme.models.densities.shapes import Brownian, Drude, Lorentzian, Ohmic, SpectralDensity
from dqme.models.densities.thermal import NoiseCorrelation
from dqme.models.fitting.request import FitRequest
from dqme.models.fitting.source import Source

Environment: TypeAlias = Any
"""A `qutip.BosonicEnvironment` or `qutip.FermionicEnvironment`."""
DensityLike: TypeAlias = SpectralDensity | Callable[[Any], Any] | object
"""A `SpectralDensity`, a function of ω, or a QuTiP environment."""

# Where a tabulated C(t) is read, in units of its `tMax`: evenly, and finely where it starts.
_TABLE_TIMES = np.union1d(np.linspace(0, 1, 8001), np.geomspace(1e-6, 1e-2, 300))


def _ancestry(value: Any) -> set[str]:
    return {base.__name__ for base in type(value).__mro__ if base.__module__.startswith("qutip.")}


def require_environment(environment: Environment, bosonic: bool) -> None:
    """Refuse anything but a QuTiP environment of these statistics."""
    kind = "BosonicEnvironment" if bosonic else "FermionicEnvironment"
    if kind not in _ancestry(environment):
        raise TypeError(
            f"`environment` must be a QuTiP {kind}, but is a {type(environment).__name__}"
        )


def _is_square(rows: Any) -> bool:
    return all(np.shape(row) == (len(rows),) for row in rows)


def as_density(J: Any, temperature: float, mu: float | None) -> SpectralDensity:
    """Return a spectral density, a function, a flat band's height or a QuTiP environment as one."""
    if isinstance(J, Real) and mu is not None:
        return SpectralDensity(partial(np.full_like, fill_value=checked_energy(J, "J", "positive")))
    if isinstance(J, list | tuple | np.ndarray) and _is_square(J):
        raise TypeError("a matrix `J` must come with a list of couplings, one for each of its rows")
    ancestry = _ancestry(J)
    if not ancestry & {"BosonicEnvironment", "FermionicEnvironment"}:
        return J if isinstance(J, SpectralDensity) else SpectralDensity(J)
    require_environment(J, bosonic=mu is None)
    for name, given, own in ("temperature", temperature, J.T), ("mu", mu, getattr(J, "mu", None)):
        if own is not None and given != own:
            raise ValueError(f"`{name}` must be the environment's own, {own}, but is {given}")
    if "DrudeLorentzEnvironment" in ancestry:
        return Drude(J.lam, J.gamma)
    if "UnderDampedEnvironment" in ancestry:
        return Brownian((J.lam / J.w0) ** 2 / 2, J.w0, J.gamma)
    if "OhmicEnvironment" in ancestry:
        return Ohmic(J.alpha, J.wc, J.s)
    # QuTiP's fermionic C(t) has 1/2π before the integral, where ours has 1/π.
    if "LorentzianEnvironment" in ancestry:
        return Lorentzian(J.gamma / 2, J.W, J.omega0)
    if mu is not None:
        return 0.5 * SpectralDensity(J.spectral_density)
    return SpectralDensity(partial(_cut_off, J.spectral_density, _highest_frequency(J)))


def _highest_frequency(environment: Environment) -> float:
    """Return `wMax`. QuTiP extrapolates a table beyond it, but integrates only up to there."""
    return getattr(environment, "wMax", None) or np.inf


def _cut_off(function: Any, highest: float, omega: Any) -> Any:
    return np.where(omega <= highest, function(np.minimum(omega, highest)), 0)


def environment_exponents(environment: Environment, bosonic: bool) -> list[Complexes]:
    """Return η, γ or η⁺, γ⁺, η⁻, γ⁻ of an environment made of exponentials."""
    arrays = []
    for kinds in [("R", "I", "RI")] if bosonic else [("+",), ("-",)]:
        chosen = [term for term in environment.exponents if term.type.name in kinds]
        arrays += [[term.coefficient for term in chosen], [term.exponent for term in chosen]]
    return [np.array(array, dtype=complex) for array in arrays]


def _is_thermal(environment: Environment) -> bool:
    """Return whether a bosonic environment is defined by J and T, and so has detailed balance."""
    kind = type(environment).power_spectrum.__qualname__.partition(".")[0]
    families = ("DrudeLorentz", "UnderDamped", "Ohmic")
    return kind == "_BosonicEnvironment_fromSD" or kind.removesuffix("Environment") in families


def boson_source(J: DensityLike, temperature: float, request: FitRequest) -> Source:
    """Return the source of a bosonic bath in equilibrium. An environment keeps its own C(t)."""
    density = as_density(J, temperature, None)
    if "BosonicEnvironment" in _ancestry(J) and not _is_thermal(J):
        return environment_source(J, True, request)
    return Source.of_density(density, temperature, None, request)


def environment_source(environment: Environment, bosonic: bool, request: FitRequest) -> Source:
    """Return what defines an environment: C(t), the noise spectrum, or else J and T."""
    if hasattr(environment, "exponents") or hasattr(environment, "tMax"):
        C: Any
        if not bosonic:
            C = environment.correlation_function_plus, environment.correlation_function_minus
        elif getattr(environment, "tMax", None):
            times = _TABLE_TIMES * environment.tMax
            C = times, environment.correlation_function(times)
        else:
            C = environment.correlation_function
        columns = 1 if bosonic else 2
        return Source(given_correlation(C, columns), request, columns)
    if bosonic and not _is_thermal(environment):
        spectrum = environment.power_spectrum
        highest = _highest_frequency(environment)
        noise = partial(NoiseCorrelation, spectrum, highest, request.accuracy)
        return Source(noise, request, 1, environment.T)
    mu = None if bosonic else environment.mu
    if environment.T is None or (not bosonic and mu is None):
        raise ValueError(
            f"`environment` must have its T{' and mu' * (not bosonic)} set, but has not"
        )
    return Source.of_density(as_density(environment, environment.T, mu), environment.T, mu, request)
