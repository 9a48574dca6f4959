"""The form of a model that is lowered either to dissipatons or to pseudomodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from dqme.algebra import Equation, Mode, Operator, Superoperator, commutator, dissipator, rho
from dqme.algebra.expressions import Jump, total
from dqme.models.baths import Bath, BosonBath, CorrelatedBath
from dqme.models.embedding import embed, system_terms
from dqme.models.open_system.algebra import no_physical_form
from dqme.models.open_system.baths import recognised_baths
from dqme.models.open_system.lindblad import lindblad_form


@dataclass(frozen=True, eq=False)
class OpenSystem:
    """A system with a Hamiltonian, Lindblad terms and Gaussian baths.

    Attributes:
        modes: The modes of the system, including any on which nothing acts.
        hamiltonian: Its Hamiltonian, which may depend on the time.
        jumps: Its jump operators, each with its rate.
        baths: Its baths.
    """

    modes: tuple[Mode, ...]
    hamiltonian: Operator
    jumps: tuple[Jump, ...]
    baths: tuple[Bath[Any], ...]

    @cached_property
    def equation(self) -> Equation:
        """The DQME-SQ equation, in which each bath is some dissipatons."""
        embedded = embed(self.hamiltonian + Operator({}, self.modes), self.baths)
        if not self.jumps:
            return embedded
        terms: Superoperator = total(rate * dissipator(jump) for rate, jump in self.jumps)
        return embedded + terms


def open_system(equation: Equation, duration: float) -> OpenSystem:
    """Return the Hamiltonian, jumps and baths of `equation`, which must hold until `duration`.

    What `embed` and `dissipator` were given is returned as it was given. Terms that were typed
    out are recognised.

    Raises:
        ValueError: If some terms have no such form. The message names them.
    """
    terms = system_terms(equation)
    baths = equation.baths
    if terms is None:
        terms, baths = recognised_baths(equation.rhs)
    # Only the run shows whether a Python function in a Hermitian operator is real.
    _require_physical(Equation(terms), duration)
    for bath in baths:
        for coupling in bath.couplings if isinstance(bath, BosonBath | CorrelatedBath) else ():
            _require_physical(Equation(-sp.I * commutator(coupling, rho)), duration)
    hamiltonian, jumps = lindblad_form(terms, duration)
    return OpenSystem(equation.system_modes, hamiltonian, tuple(jumps), baths)


def _require_physical(equation: Equation, duration: float) -> None:
    if faults := equation.faults(span=(0, duration)):
        raise no_physical_form(faults[0])
