"""All that decides the gates of a circuit with resets."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from qiskit import QuantumCircuit

from dqme.algebra import Operator
from dqme.algebra.expressions import Jump, total
from dqme.backends.circuits.methods.reset.register import Register
from dqme.backends.circuits.methods.reset.start import preparation
from dqme.backends.circuits.methods.reset.step import ResetSteps
from dqme.compile.local.states import StateFactor
from dqme.models.pseudomodes.bath import PseudomodeBath
from dqme.models.pseudomodes.modes import Pseudomodes
from dqme.resets.fitted import FittedBath

CircuitBath = PseudomodeBath | FittedBath
"""A bath in a form that gates can follow, for steps of one length."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A system, its start, and its baths as they are met in `steps` steps of `dt`.

    Attributes:
        hamiltonian: The Hamiltonian, without the level shifts of the baths.
        outputs: The times, beside the ends of the steps, at which the run may stop.
        substeps: The steps that the system takes by itself within each step.
        wait: The steps that the preparation takes, so that the system and its baths equilibrate.
        links: Further terms that must act on the qubits with the right fermionic signs.
    """

    hamiltonian: Operator
    jumps: Sequence[Jump]
    start: Sequence[StateFactor]
    baths: Sequence[CircuitBath]
    dt: float
    steps: int
    outputs: Sequence[float] = ()
    substeps: int = 1
    wait: int = 0
    links: Operator = field(default_factory=lambda: Operator({}))

    @property
    def pseudomode_baths(self) -> list[PseudomodeBath]:
        """The baths that are pseudomodes."""
        return [bath for bath in self.baths if isinstance(bath, PseudomodeBath)]

    @property
    def fitted_baths(self) -> list[FittedBath]:
        """The baths that are fitted steps."""
        return [bath for bath in self.baths if isinstance(bath, FittedBath)]

    @property
    def sets(self) -> list[Pseudomodes]:
        """The independent sets of pseudomodes, through all baths."""
        return [modes for bath in self.pseudomode_baths for modes in bath.sets]

    @cached_property
    def shifted_hamiltonian(self) -> Operator:
        """The Hamiltonian that the gates follow."""
        shifts = (bath.level_shift(self.hamiltonian) for bath in self.baths)
        return total([self.hamiltonian, *shifts])  # type: ignore[no-any-return]

    @cached_property
    def register(self) -> Register:
        """The layout of the qubits."""
        signs = (bath.coupling.sign for bath in self.fitted_baths)
        # Only the monomials count here, so none may cancel.
        operators = (self.shifted_hamiltonian, self.links, *signs)
        even_terms = Operator({key: 1 for operator in operators for key in operator.terms})
        jumps = [jump.operator for jump in self.jumps]
        memories = [bath.step.layout.memory for bath in self.fitted_baths]
        return Register(self.start, even_terms, jumps, self.sets, memories)

    @cached_property
    def gates(self) -> tuple[QuantumCircuit, ResetSteps]:
        """The preparation of the start, and the steps."""
        prepared = preparation(self.register, self.start, self.sets)  # first, as it adds ancillas
        memories = [bath.memory for bath in self.fitted_baths]
        hamiltonian = self.shifted_hamiltonian
        steps = ResetSteps(
            self.register, hamiltonian, self.jumps, self.sets, memories, self.dt, self.substeps
        )
        return prepared, steps
