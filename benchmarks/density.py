"""Exact runs of programs with resets: `simulate` beside Aer's density matrix, in CPU time."""

import time

import numpy as np
from qiskit_aer import AerSimulator

import dqme
from benchmarks.gates import print_header, print_row

CASES = [("anderson", 0.5, 20), ("spin_boson", 0.25, 40)]

if __name__ == "__main__":
    print_header("model", "qubits", "ancillas", "CX", "Aer (s)", "`simulate` (s)", "difference")
    for name, dt, steps in CASES:
        model = getattr(dqme.models, name)()
        program = dqme.reset_trotter(model.equation, model.rho0, dt=dt, steps=steps)
        circuit = program.circuit.copy()
        cost = program.resources()
        modes = program.equation.system_modes
        circuit.save_probabilities([q for mode in modes[::-1] for q in program.qubits(mode)])
        start = time.process_time()
        theirs = AerSimulator(method="density_matrix").run(circuit, shots=1).result().data()
        middle = time.process_time()
        ours = dqme.simulate(program).states[-1]
        seconds = f"{middle - start:.2f}", f"{time.process_time() - middle:.2f}"
        difference = abs(np.diag(ours) - theirs["probabilities"]).max()
        print_row(name, cost.qubits, cost.ancillas, cost.cx, *seconds, f"{difference:.0e}")
