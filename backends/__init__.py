"""Ways to run a compiled equation: `sparse` on a classical machine, `circuits` on qubits."""
