"""A small direct program, made through the public seam, whose equation can be solved exactly."""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from dqme import PauliSum, Spin, dissipator, embed, t
from dqme.backends.circuits import DirectProgram, Step
from dqme.compile import encode

A = Spin("a")
B = Spin("b")
HAMILTONIAN = 0.5 * A.x + 0.3 * A.z * B.z + (0.4 + 0.2 * t) * B.y
EQUATION = embed(HAMILTONIAN) + 0.6 * dissipator(A.plus) + 0.3 * dissipator(B.plus)
RHO0 = (1 - A.z) / 2 * (1 + 0.6 * B.z) / 2
OBSERVABLES = {"z": A.z, "zz": A.z * B.z, "mixed": 1 + A.x + 2j * B.y * A.z}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Collisions(DirectProgram):
    def qubits(self, mode):
        return [self.labels.index(mode.name)]

    def pauli_sum(self, observable, start=False):
        return PauliSum(encode(EQUATION).pauli_sum(EQUATION.resolve(observable)).terms, 2)

    def rebuilt(self, steps, epsilon=None):
        return collisions(self.dt * self.steps / steps, steps)


def collisions(dt, steps):
    """The symmetric formula, with the damping halves of neighbouring steps merged."""
    half, whole, unitary, preparation = (QuantumCircuit(4) for _ in range(4))
    for circuit, time in ((half, dt / 2), (whole, dt)):
        for qubit, rate in enumerate((0.6, 0.3)):
            angle = np.arccos(np.exp(-rate * time / 2))
            for sign in (1, -1):
                circuit.ry(sign * angle, 2 + qubit)
                circuit.cx(qubit, 2 + qubit)
            circuit.cx(2 + qubit, qubit)
            circuit.reset(2 + qubit)
    drive = Parameter("drive")
    for layer in range(2):
        unitary.rx(0.5 * dt, 0)
        unitary.ry(drive, 1)
        if not layer:
            unitary.cx(0, 1)
            unitary.rz(0.6 * dt, 1)
            unitary.cx(0, 1)
    preparation.x(0)
    preparation.ry(np.arccos(0.6), 2)
    preparation.cx(2, 1)
    preparation.reset(2)
    drives = {drive: lambda start: dt * (0.4 + 0.2 * (start + dt / 2))}
    step = Step((whole, unitary), 2, dt, 2, drives=drives, opening=(half, unitary), closing=(half,))
    return Collisions(
        method="collisions",
        equation=EQUATION,
        labels=("a", "b"),
        steps=steps,
        preparation=preparation,
        time_step=step,
    )
