"""The verbs of the classical solvers. They check the input, fit the baths and choose a backend."""

from dqme.solving.correlations import correlation
from dqme.solving.dynamics import solve
from dqme.solving.maps import dynamical_map
from dqme.solving.spectra import spectral_function, spectrum
from dqme.solving.steady import SteadyState, steady_state

__all__ = [
    "SteadyState",
    "correlation",
    "dynamical_map",
    "solve",
    "spectral_function",
    "spectrum",
    "steady_state",
]
