"""A function over a grid of parameters, in parallel, with finished points kept."""

from dqme.sweeps.run import sweep

__all__ = ["sweep"]
