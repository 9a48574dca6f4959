"""Circuits that succeed every time: baths from `models`, as gates and resets from `backends`."""

from dqme.resets.automatic import to_circuit
from dqme.resets.program import ResetProgram
from dqme.resets.trotter import reset_trotter

__all__ = ["ResetProgram", "reset_trotter", "to_circuit"]
