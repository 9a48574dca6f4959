"""The former name of `arithmetic`."""

from dqme.backends.mps.arithmetic import rounded

__all__ = ["rounded"]
