"""Non-Markovian open quantum dynamics by DQME-SQ (arXiv:2401.17255).

Write an `Equation`, or `embed` a Hamiltonian in baths. Then `solve` it, or turn it into a circuit
with `reset_trotter`. `encode` gives its Pauli sum, from which `lcu_trotter` and `dilated_trotter`
make circuits with post-selection.
"""

import lazy_loader

__version__ = "0.2.0"

# The public names are in __init__.pyi. Each loads when first used: Qiskit and Numba take seconds.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "compile"]  # `import *` must not hide the built-in
