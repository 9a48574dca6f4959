"""An equation on qubits."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy, deepcopy
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from dqme._support.memory import require_memory
from dqme.algebra import (
    Equation,
    ObservableLike,
    ScalarLike,
    StateLike,
    Superoperator,
    SymbolValues,
)
from dqme.algebra.coefficients import parameters
from dqme.algebra.scalars import accumulate
from dqme.compile.local.cutoff import cut_off
from dqme.compile.local.factors import Cutoff, mode_sizes, named_cutoffs
from dqme.compile.local.space import SystemSpace, density_matrix
from dqme.compile.qubits.binding import named_values
from dqme.compile.qubits.codes import BOSON_CODES, FERMION_CODES, BosonCode, FermionCode, find_code
from dqme.compile.qubits.layout import Layout
from dqme.compile.qubits.pauli import PauliSum
from dqme.compile.qubits.transform import to_pauli_sum

_BYTES_PER_BASIS_STATE = 1000  # its dict of levels, while the indices are worked out


class Encoded:
    """An equation on qubits, d|ρ̃⟩/dt = −iΛ|ρ̃⟩, as `encode` returns it.

    Vectors use Qiskit's bit order: qubit 0 is the least significant bit.

    Attributes:
        generator: The Pauli Hamiltonian Λ = i𝓛, which is not Hermitian.
        layout: What each qubit holds.
        n_max: The cutoff of the bosonic dissipatons.
        space: The basis of the system's density matrices.

    Examples:
        >>> import dqme
        >>> from scipy.sparse.linalg import expm_multiply
        >>> s = dqme.Spin("s")
        >>> equation = dqme.embed(s.x, dqme.BosonBath(s.z, [0.2 - 0.05j], [1.0]))
        >>> encoded = dqme.encode(equation, n_max=3)
        >>> vector = expm_multiply(-1j * encoded.generator.to_sparse(), encoded.state([1, 0]))
        >>> encoded.reduced(vector).diagonal().real.round(2)
        array([0.33, 0.67])
    """

    def __init__(
        self, equation: Equation, layout: Layout, n_max: int | dict[str, int] | None
    ) -> None:
        self.layout = layout
        self.n_max = n_max
        self.space = SystemSpace(equation.system_modes)
        self._equation = equation
        self._pending: tuple[SymbolValues, ...] = ()
        self.generator = to_pauli_sum(sp.I * cut_off(equation), layout)
        # Finding the symbols also readies the generator, so that even the first `bind` is fast.
        self._symbols = self.generator.free_symbols | parameters(equation.rhs.terms.values())

    @property
    def equation(self) -> Equation:
        """The equation, with the values that have been bound."""
        for values in self._pending:
            self._equation = self._equation.subs(values).fitted(refit=False)  # judges the baths
        if self._pending:
            self._pending = ()
            self._symbols = parameters(self._equation.rhs.terms.values())
        return self._equation

    @property
    def rhs(self) -> Superoperator:
        """The 𝓛ρ̃ that `generator` encodes, which keeps the trace of a `Boson` that is cut off."""
        return cut_off(self.equation)

    @property
    def num_qubits(self) -> int:
        """The number of qubits."""
        return self.layout.num_qubits

    def bind(
        self, values: SymbolValues | None = None, /, **named: ScalarLike | ArrayLike
    ) -> Encoded:
        """Return the encoding with values for symbols, without compiling again.

        Args:
            values: From a symbol, an `IndexedBase` or the name of either to its value or array.
            named: Values by name, as in `bind(gamma=1.0)`.

        Raises:
            ValueError: If a name is not that of a free symbol.
        """
        self.equation  # noqa: B018 (settles earlier values, and so which symbols are left)
        merged = deepcopy(named_values(self._symbols, values, named))
        bound = copy(self)
        bound.generator = self.generator.subs(merged)
        bound._pending = (merged,)
        return bound

    def rescaled(self, scales: Mapping[Any, ScalarLike]) -> Encoded:
        """Return the encoding of `equation.rescaled(scales)` on the same qubits."""
        return Encoded(self.equation.rescaled(scales), self.layout, self.n_max)

    def pauli_sum(self, superoperator: Superoperator) -> PauliSum:
        """Return any superoperator on these qubits: AρB becomes A ⊗ Bᵀ."""
        if not isinstance(superoperator, Superoperator):
            raise TypeError(f"`superoperator` must be written with rho, but is {superoperator!r}")
        if unknown := set(superoperator.modes) - self.layout.sizes.keys():
            raise ValueError(f"`superoperator` acts on {min(unknown)!r}, an unknown mode")
        return to_pauli_sum(superoperator, self.layout)

    @cached_property
    def _system_bits(self) -> tuple[list[int], list[int]]:
        require_memory(
            (_BYTES_PER_BASIS_STATE + self.num_qubits) * self.space.dimension,
            f"the basis of a system of {len(self.space.modes)} modes",
            "use fewer modes or levels",
        )
        return self.layout.flipped_bits(self.space.modes)

    def amplitudes(self, rho0: StateLike) -> dict[int, complex]:
        """Return the non-zero entries of `rho0` by their basis state, not normalised."""
        matrix = density_matrix(self.equation, rho0)
        left, right = self._system_bits
        vacuum = self.layout.index({}, {})
        entries = np.argwhere(matrix).tolist()
        return {vacuum ^ left[i] ^ right[j]: complex(matrix[i, j]) for i, j in entries}

    def state(self, rho0: StateLike) -> NDArray[np.complex128]:
        """Return `rho0`, with the dissipatons in their vacuum, as a vector of norm 1."""
        require_memory(
            np.dtype(complex).itemsize * 2**self.num_qubits,
            f"a vector on {self.num_qubits} qubits",
            "`amplitudes` gives its non-zero entries",
        )
        amplitudes = self.amplitudes(rho0)
        values = np.array(list(amplitudes.values()))
        vector = np.zeros(2**self.num_qubits, dtype=complex)
        vector[list(amplitudes)] = values / np.linalg.norm(values)
        return vector

    def reduced(self, vector: ArrayLike) -> NDArray[np.complex128]:
        """Return the system's density matrix ⟨0|ρ̃|0⟩ in `vector`, scaled to trace 1."""
        vector = np.asarray(vector, dtype=complex)
        if vector.shape != (2**self.num_qubits,):
            raise ValueError(
                f"`vector` must have 2**{self.num_qubits} entries, but has the shape {vector.shape}"
            )
        matrix = vector[np.bitwise_xor.outer(*self._system_bits) ^ self.layout.index({}, {})]
        trace = matrix.trace()
        if not abs(trace) > 0:
            raise ValueError(f"`vector` must hold a state of the system, but its trace is {trace}")
        return np.asarray(matrix / trace)

    def readout(self, observable: ObservableLike) -> dict[int, complex]:
        """Return weights w, by basis state, such that ⟨O⟩ = Σ w·v for a vector v of trace 1.

        `readout(1)` gives the trace itself.
        """
        return self.weights(self.equation.resolve(observable, static=True))

    def weights(self, superoperator: Superoperator) -> dict[int, complex]:
        """Return the `readout` of a superoperator that `equation.resolve` has given."""
        left, right = self._system_bits
        weights: dict[int, complex] = {}
        for block in self.space.readout(superoperator):
            if any(level >= self.layout.sizes[mode] for mode, level in block.left.items()):
                raise ValueError("the observable needs more quanta of a dissipaton than `n_max`")
            base = self.layout.index(block.left, block.right)
            matrix = block.weights.tocoo()
            for j, i, weight in zip(matrix.row, matrix.col, matrix.data.tolist(), strict=True):
                accumulate(weights, base ^ left[i] ^ right[j], weight)
        return weights

    def __repr__(self) -> str:
        return (
            f"Encoded({self.num_qubits} qubits, {len(self.generator):,} Pauli terms)\n{self.layout}"
        )


def encode(
    equation: Equation,
    *,
    n_max: Cutoff = None,
    boson_code: str | BosonCode = "binary",
    fermion_code: str | FermionCode = "jordan-wigner",
) -> Encoded:
    """Put an equation on qubits: dρ̃/dt = 𝓛ρ̃ becomes d|ρ̃⟩/dt = −iΛ|ρ̃⟩, with Λ a Pauli sum.

    A term Aρ̃B becomes A ⊗ Bᵀ. Symbols stay in the coefficients, and `bind` gives them values.
    A bath that was made from a spectral density is first fitted for the Hamiltonian, with the
    fewest dissipatons that give its physics, unless `n_max` names dissipatons.

    Args:
        equation: The equation.
        n_max: The most quanta in a bosonic dissipaton: one number, or a dict by mode or name.
        boson_code: "binary", "gray", "unary" or a `BosonCode`.
        fermion_code: "jordan-wigner", "bravyi-kitaev" or a `FermionCode`.

    Returns:
        The generator Λ, the layout of the qubits, and the maps between states and vectors.

    Raises:
        ValueError: If a bosonic dissipaton has no cutoff, or a sum is not yet expanded.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> equation = dqme.embed(s.x, dqme.BosonBath(s.z, [0.2 - 0.05j], [1.0]))
        >>> dqme.encode(equation, n_max=3).layout.labels
        ('s left', 's right', 'b_0 bit 0', 'b_0 bit 1')
    """
    if not isinstance(equation, Equation):
        raise TypeError(f"`equation` must be an `Equation`, but is a {type(equation).__name__}")
    # Cutoffs by name mean the dissipatons that the user has seen, so those must stay.
    equation = equation.fitted(refit=not isinstance(n_max, Mapping))
    layout = Layout(
        mode_sizes(equation.modes, n_max),
        find_code(boson_code, BOSON_CODES, "boson_code"),
        find_code(fermion_code, FERMION_CODES, "fermion_code"),
    )
    return Encoded(equation, layout, named_cutoffs(n_max))
