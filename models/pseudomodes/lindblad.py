"""The Hamiltonian and the jumps of those terms of an equation that act on the system alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.cluster.hierarchy import DisjointSet

from dqme._support.checks import listed
from dqme.algebra import Coefficient, Equation, Monomial, Operator, Superoperator, commutator, rho
from dqme.algebra.coefficients import is_round_off
from dqme.algebra.monomials import adjoint
from dqme.algebra.scalars import as_coefficient, is_number, multiply, to_sympy
from dqme.models.baths.exchange import ExchangeBath
from dqme.models.embedding import embed
from dqme.models.pseudomodes.probes import probed

_CURE = "`dilated_trotter` takes any equation"
_ROUND_OFF = 1e-10
_Block = dict[tuple[Monomial, Monomial], Coefficient]
"""The c_AB of some terms c_AB·AρB†."""


class Jump(NamedTuple):
    """The term `rate`·(LρL† − ½{L†L, ρ}) of the `operator` L. The rate may depend on the time."""

    rate: Coefficient
    operator: Operator


def lindblad_form(equation: Equation, duration: float) -> tuple[Operator, list[Jump]]:
    """Return the Hamiltonian and the jumps that `equation` holds beside its baths.

    Raises:
        ValueError: If other terms hold dissipatons, or are not of Lindblad's form until `duration`.
    """
    hamiltonian = Operator({})
    rest = equation.rhs
    if equation.hamiltonian is not None:
        hamiltonian = equation.hamiltonian
        # Symbols that got their values after `embed` leave round-off in the difference.
        known = embed(hamiltonian, equation.baths).rhs
        terms = (rest - known).terms.items()
        rest = Superoperator({k: c for k, c in terms if not is_round_off(c, known.terms.get(k, 0))})
    own = {f.mode for sides in rest.terms for side in sides for f in side if f.mode.is_dissipaton}
    if own:
        raise ValueError(
            "`equation` must have its baths from `embed` to be turned into damped modes, but holds "
            f"terms in {listed(own)} that were written or rescaled by hand; {_CURE}"
        )
    # Only the run shows whether a Python function in a Hermitian coupling is real.
    couplings = (q for b in equation.baths if not isinstance(b, ExchangeBath) for q in b.couplings)
    parts = [rest - sp.I * commutator(hamiltonian, rho)]
    parts += [-sp.I * commutator(q, rho) for q in couplings]
    for fault in (fault for part in parts for fault in Equation(part).faults(span=(0, duration))):
        raise ValueError(f"`equation` must be physical to run with resets, but {fault}; {_CURE}")
    left = Operator({a: value for (a, b), value in rest.terms.items() if a and not b})
    hamiltonian = hamiltonian + sp.I * (left - left.dag()) / 2
    return hamiltonian, [jump for block in _blocks(rest) for jump in _jumps(block, duration)]


def _blocks(terms: Superoperator) -> list[_Block]:
    """Return the terms that act on both sides of ρ, cut into blocks that share no operator."""
    entries = {}
    linked = DisjointSet()
    for (a, right), value in terms.terms.items():
        if a and right:
            b, sign = adjoint(right)
            entries[a, b] = multiply(value, sign)
            linked.add(a)
            linked.add(b)
            linked.merge(a, b)
    blocks: dict[Monomial, _Block] = {}
    for key, value in entries.items():
        blocks.setdefault(linked[key[0]], {})[key] = value
    return list(blocks.values())


def _jumps(block: _Block, duration: float) -> Iterator[Jump]:
    """Diagonalise one block, in a basis that must serve all through the run."""
    index = {a: i for i, a in enumerate(dict.fromkeys(a for pair in block for a in pair))}
    rows, columns = np.array([[index[a], index[b]] for a, b in block]).T
    values = probed(block.values(), duration)
    matrices = np.zeros((values.shape[1], len(index), len(index)), complex)
    matrices[:, rows, columns] = values.T
    vectors = np.linalg.eigh(np.tensordot(np.linspace(1, 2, len(matrices)) ** 2, matrices, 1))[1]
    turned = vectors.conj().T @ matrices @ vectors
    noise = _ROUND_OFF * abs(values).max()
    modes = listed({factor.mode for monomial in index for factor in monomial})
    if abs(turned * (1 - np.eye(len(index)))).max() > noise:
        raise ValueError(
            "the jump operators of `equation` may change with time only by a factor, but those on "
            f"{modes} change otherwise; {_CURE}"
        )
    for vector, rates in zip(vectors.T, np.einsum("tkk->kt", turned).real, strict=True):
        if rates.min() < -noise:
            raise ValueError(
                f"the Lindblad terms of `equation` must have no negative rate, but one on {modes} "
                f"has {rates.min():.3g}; {_CURE}"
            )
        if rates.max() <= noise:
            continue
        pivot = vector[np.argmax(abs(vector) > 0.9 * abs(vector).max())]
        entries = np.round(vector / pivot, 14).tolist()
        operator = Operator(
            {a: entries[i] for a, i in index.items() if abs(entries[i]) > _ROUND_OFF}
        )
        if all(map(is_number, block.values())):
            yield Jump(float(rates[0] * abs(pivot) ** 2), operator)
        else:
            shares = (vector[rows].conj() * vector[columns] * abs(pivot) ** 2).tolist()
            parts = (to_sympy(multiply(c, x)) for c, x in zip(block.values(), shares, strict=True))
            yield Jump(as_coefficient(sp.Add(*parts)), operator)
