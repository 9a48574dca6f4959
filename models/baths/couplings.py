"""The check of a Hamiltonian, or of an operator that a bath couples to."""

from typing import Any

from dqme.algebra import Operator
from dqme.algebra.expressions import as_expression
from dqme.algebra.monomials import is_odd
from dqme.algebra.symmetry import require_hermitian


def system_operator(value: Any, name: str, *, odd: bool = False, hermitian: bool = False) -> Any:
    """Return `value`, checked to be an operator on the system with the given fermion parity."""
    operator = as_expression(value, f"`{name}`")
    if operator.has_rho:
        raise TypeError(f"`{name}` must be an operator, but holds rho")
    if dissipatons := [mode for mode in operator.modes if mode.is_dissipaton]:
        raise ValueError(f"`{name}` must act on the system alone, but holds {dissipatons[0]!r}")
    if isinstance(operator, Operator):
        wrong = {key: c for key, c in operator.terms.items() if is_odd(key) != odd}
        if wrong:
            rule = "be odd in fermions, like c" if odd else "keep the fermion parity"
            raise ValueError(f"`{name}` must {rule}, but holds {Operator(wrong)}")
    if hermitian:
        require_hermitian(operator, name)
    return operator
