"""Quantum circuits for an encoded equation: building, simulating, costing and exporting them."""

from dqme.backends.circuits.accuracy import choose_step, extrapolate
from dqme.backends.circuits.amplification import amplify
from dqme.backends.circuits.program import Program
from dqme.backends.circuits.readout import Readout
from dqme.backends.circuits.resources import Resources
from dqme.backends.circuits.simulation import simulate
from dqme.backends.circuits.trotter import dilated_trotter, lcu_trotter

__all__ = [
    "Program",
    "Readout",
    "Resources",
    "amplify",
    "choose_step",
    "dilated_trotter",
    "extrapolate",
    "lcu_trotter",
    "simulate",
]
