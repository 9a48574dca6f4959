"""From an equation to a Pauli sum on a qubit layout, or to tables on a truncated Fock basis."""

from dqme.compile.codes import BosonCode, FermionCode
from dqme.compile.comparison import compare_encodings
from dqme.compile.encoding import Encoded, encode
from dqme.compile.layout import Layout
from dqme.compile.pauli import PauliSum
from dqme.compile.space import SystemSpace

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
