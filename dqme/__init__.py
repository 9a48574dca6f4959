"""Non-Markovian open quantum dynamics by DQME-SQ (arXiv:2401.17255).

Write an `Equation`, or `embed` a Hamiltonian in baths. Then `solve` it, or turn it into a circuit
with `to_circuit`. `encode` gives its Pauli sum, from which `lcu_trotter`, `variational`, `qsvt` and
the other propagators make circuits.
"""

import lazy_loader

__version__ = "0.3.0"

# The public names are in __init__.pyi. Each loads when first used: Qiskit and Numba take seconds.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "compile"]  # `import *` must not hide the built-in
