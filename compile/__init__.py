"""From an equation to a Pauli sum on a qubit layout, or to tables on a truncated Fock basis."""

from dqme.compile.local.space import SystemSpace
from dqme.compile.qubits.codes import BosonCode, FermionCode
from dqme.compile.qubits.comparison import compare_encodings
from dqme.compile.qubits.encoding import Encoded, encode
from dqme.compile.qubits.layout import Layout
from dqme.compile.qubits.pauli import PauliSum

__all__ = [
    "BosonCode",
    "Encoded",
    "FermionCode",
    "Layout",
    "PauliSum",
    "SystemSpace",
    "compare_encodings",
    "encode",
]
