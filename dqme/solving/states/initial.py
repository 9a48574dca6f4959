"""What a run starts from, for any backend."""

from dataclasses import dataclass

import numpy as np

from dqme._support.checks import warn
from dqme.algebra import Equation, Operator, StateLike, Superoperator, as_operator, rho
from dqme.algebra.matrices.arrays import as_array
from dqme.algebra.matrices.interchange import is_matrix
from dqme.algebra.monomials import is_odd
from dqme.algebra.scalars import to_plain
from dqme.backends.common import inputs
from dqme.backends.common.backend import State
from dqme.backends.common.inputs import dimension
from dqme.compile.fock.state import MIXED
from dqme.compile.history import own_copy
from dqme.compile.local.cutoff import is_for_odd_states
from dqme.compile.local.space import STATE_TOLERANCE, SystemSpace
from dqme.compile.truncation import Truncation
from dqme.models.balancing import in_basis_of
from dqme.solving.options import backend_for


@dataclass(frozen=True)
class Initial:
    """The product of `factors` with the state `base`.

    An operator X that is not Hermitian is (d·X) times the maximally mixed state of dimension d.
    So a backend need only prepare density matrices, and apply operators.

    Attributes:
        is_odd: Whether it is odd in fermions, while its equation has the signs for even states.
    """

    base: StateLike | State
    factors: tuple[Operator, ...] = ()
    is_odd: bool = False

    @classmethod
    def of(cls, equation: Equation, rho0: StateLike | State) -> "Initial":
        """Return a user's `rho0`. Whatever is not taken for an operator here, a backend checks."""
        if isinstance(rho0, State):
            share = rho0.odd_share if any(m.is_fermionic for m in equation.system_modes) else 0
            if _has_leads(rho0.equation) and MIXED < share < 1 - MIXED:
                raise ValueError("`rho0` must be either even or odd in fermions, but is a mixture")
            # The signs for odd states break the trace, so they are not turned a second time.
            return cls(rho0, is_odd=share > 1 - MIXED and equation.outline.preserves_trace())
        rho0 = own_copy(rho0)  # a state that comes of it may be made again much later
        if operators := SystemSpace(equation.system_modes).operators(rho0):
            if all(map(_is_hermitian, operators)):
                return cls(rho0)
            return cls.of_operators(equation, *operators)
        try:
            matrix = np.asarray(as_array(rho0) if is_matrix(rho0) else (), dtype=complex)
        except (TypeError, ValueError):
            return cls(rho0)
        is_operator = matrix.shape == (dimension(equation),) * 2 and np.isfinite(matrix).all()
        if not is_operator or abs(matrix - matrix.conj().T).max() <= STATE_TOLERANCE:
            return cls(rho0)
        if abs(abs(matrix.diagonal()).sum() - 1) + abs(matrix.trace() - 1) < STATE_TOLERANCE:
            warn(
                "`rho0` has the populations of a density matrix, but is not Hermitian; it is "
                "evolved as it is, so the observables are complex"
            )
        return cls.of_operators(equation, as_operator(rho0, equation.system_modes))

    @classmethod
    def of_operators(cls, equation: Equation, *operators: Operator) -> "Initial":
        """Return the product of any `operators` on the system."""
        mixed = [Operator({(): 1 / mode.size}, [mode]) for mode in equation.system_modes]
        factors = float(dimension(equation)) * operators[0], *operators[1:]
        is_odd = sum(has_odd_parity(factor * rho, "rho0") for factor in factors) % 2 == 1
        return cls(mixed, factors, is_odd and not is_for_odd_states(equation.outline))

    def evolving(self, equation: Equation) -> Equation:
        """Return the equation that it follows."""
        return of_parity(equation, self.is_odd)

    def state(self, equation: Equation, truncation: Truncation) -> State:
        """Return it as a state of the fitted `equation`, under `truncation`."""
        if isinstance(self.base, State):
            inputs.require_same_modes(self.base.equation, equation)
            in_basis_of(equation, self.base.equation)  # refuses dissipatons of another meaning
        state = backend_for(truncation).prepare(equation, self.base, truncation)
        for factor in reversed(self.factors):
            state = state.apply(factor)
        return state


def of_parity(equation: Equation, is_odd: bool) -> Equation:
    """Return the equation that a state follows: beside fermionic baths, that of its parity."""
    return equation.odd_parity() if is_odd and _has_leads(equation) else equation


def has_odd_parity(superoperator: Superoperator, name: str) -> bool:
    """Return whether the argument `name` is odd in fermions, and refuse a mixture."""
    parities = {is_odd(left + right) for left, right in superoperator.terms}
    if len(parities) > 1:
        raise ValueError(f"`{name}` must be either even or odd in fermions, but is {superoperator}")
    return any(parities)


def _has_leads(equation: Equation) -> bool:
    return any(mode.is_fermionic for mode in equation.dissipatons)


def _is_hermitian(operator: Operator) -> bool:
    def size(terms: Operator) -> float:
        return max((abs(to_plain(value)) for value in terms.terms.values()), default=0.0)

    return size(operator - operator.dag()) <= STATE_TOLERANCE * size(operator)
