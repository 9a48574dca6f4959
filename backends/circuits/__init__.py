"""Quantum circuits for an encoded equation: building, simulating, costing and exporting them."""

from dqme.backends.circuits.direct.program import DirectProgram
from dqme.backends.circuits.methods.dilation import dilated_trotter
from dqme.backends.circuits.methods.lcu import lcu_trotter
from dqme.backends.circuits.postselected.amplification import amplify
from dqme.backends.circuits.postselected.program import StepMethod
from dqme.backends.circuits.program import Program
from dqme.backends.circuits.propagators.block_encoding import block_encoding
from dqme.backends.circuits.propagators.resolvents.qsvt import qsvt
from dqme.backends.circuits.propagators.unitary.qite import qite_trotter
from dqme.backends.circuits.propagators.unitary.variational import variational
from dqme.backends.circuits.readout import Readout
from dqme.backends.circuits.resources import Resources
from dqme.backends.circuits.running.accuracy import choose_step
from dqme.backends.circuits.running.extrapolation import extrapolate
from dqme.backends.circuits.running.simulation import simulate
from dqme.backends.circuits.step import Step

__all__ = [
    "DirectProgram",
    "Program",
    "Readout",
    "Resources",
    "Step",
    "StepMethod",
    "amplify",
    "block_encoding",
    "choose_step",
    "dilated_trotter",
    "extrapolate",
    "lcu_trotter",
    "qite_trotter",
    "qsvt",
    "simulate",
    "variational",
]
