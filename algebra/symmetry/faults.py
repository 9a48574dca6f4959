"""The terms that keep an equation from preserving the trace or Hermiticity, or make it grow.

Each function of time is first judged by itself. But different functions may be related, as f and
a second Python function for f* are. The laws are linear over the real numbers, so they hold at all
times of a run if they hold for one random real combination of the Liouvillians at those times.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dqme.algebra.coefficients import parameters, t, undefined_functions
from dqme.algebra.drives import python_functions
from dqme.algebra.expressions import Operator, Sandwich, Superoperator, rho
from dqme.algebra.monomials import Factor, Mode, Monomial, product, survives_the_vacuum
from dqme.algebra.sampling import sample_drives
from dqme.algebra.scalars import is_number
from dqme.algebra.symmetry.mirror import MirrorSearch, find_mirror
from dqme.algebra.symmetry.terms import (
    StandIn,
    TermGroup,
    TermKey,
    TermTable,
    term_table,
    under_trace,
)

# Two ways to compute one drive differ by the round-off of its phase, which may be 10⁶ radians.
_DRIVE_RTOL = 1e-9
# A double eigenvalue is known only to the square root of the round-off.
_EIGENVALUE_RTOL = 1e-7

Span = Sequence[float] | None
"""The first and the last time of a run, if there is one."""

_Vector = Mapping[Any, complex]


class _Hop(NamedTuple):
    """The product `sign` · b†_raised b_lowered of two dissipatons."""

    raised: Mode
    lowered: Mode
    sign: int


def conservation_faults(superoperator: Superoperator, span: Span = None) -> list[str]:
    """Return a message, with the terms at fault, for each law that dρ̃/dt = 𝓛ρ̃ breaks."""
    findings = {
        "does not preserve the trace; these terms do not cancel under it": trace_faults,
        "does not preserve Hermiticity; these terms lack their adjoints": hermiticity_faults,
        "has dissipatons that grow; these terms must damp them, and do not": growth_faults,
    }
    messages = []
    for finding, find in findings.items():
        if culprits := find(superoperator, span):
            terms = Superoperator({key: superoperator.terms[key] for key in culprits})
            messages.append(f"the equation {finding}: {terms}")
    return messages


def trace_faults(superoperator: Superoperator, span: Span = None) -> list[Sandwich]:
    """Return the terms that keep tr_S ⟨0|𝓛ρ̃|0⟩ from vanishing.

    Without a `span`, Python functions are trusted to cancel each other if any functions could.
    """
    table = term_table(superoperator)
    if not (faults := _uncancelled(table)):
        return []
    if sampled := _over_a_run(table, span):
        return sampled.blame(_uncancelled(sampled))
    if python_functions(table.functions):
        traces = {group: _trace(table, group) for group in table.groups if group.function != 1}
        excused = {
            group
            for group in traces
            if _is_combination(traces[group], [traces[g] for g in traces if g != group])
        }
        faults = [key for key in faults if key[0] not in excused]
    return table.blame(faults)


def hermiticity_faults(superoperator: Superoperator, span: Span = None) -> list[Sandwich]:
    """Return the terms whose adjoints are missing.

    Without a `span`, a function of time counts as real unless its conjugate appears, and Python
    functions are trusted to be each other's conjugates if that is all that Hermiticity takes.
    """
    if find_mirror(superoperator) is not None:
        return []
    table = term_table(superoperator)
    if sampled := _over_a_run(table, span):
        return sampled.blame(MirrorSearch(sampled, None).faults)
    faults = MirrorSearch(table, table.conjugated).faults
    if faults and python_functions(table.functions):
        driven = [g for g in table.groups if g.function != 1 and not any(g.dissipatons)]
        excused = set()
        for group in driven:
            adjoint = {system: value for _, system, value in table.adjoints[group]}
            if _is_combination(adjoint, [table.groups[other] for other in driven]):
                excused.add(group)
        faults = [key for key in faults if key[0] not in excused]
    return table.blame(faults)


def growth_faults(superoperator: Superoperator, span: Span = None) -> list[Sandwich]:
    """Return the terms Σ M_jk b†_j b_k beside ρ̃ under which a dissipaton grows by itself.

    The eigenvalues of M are the exponents of the bath's correlation function, so none may have a
    positive real part. A drive counts with its mean over the `span`.
    """
    culprits = []
    for side in (0, 1):
        hops = {
            sandwich: hop
            for sandwich in superoperator.terms
            if not sandwich[1 - side] and (hop := _as_hop(sandwich[side]))
        }
        coefficients = [superoperator.terms[sandwich] for sandwich in hops]
        is_static = all(map(is_number, coefficients))
        if not hops or not (is_static or (span is not None and _are_known(coefficients))):
            continue
        start, end = (0, 0) if span is None else (span[0], span[-1])
        means = sample_drives(coefficients, start, end).means
        values = dict(zip(hops, means, strict=True))
        for block in _blocks(hops):
            if _grows({hops[sandwich]: values[sandwich] for sandwich in block}):
                culprits += block
    return culprits


def require_hermitian(operator: Any, name: str) -> None:
    """Refuse an `operator` that is not Hermitian. Sums are checked once they are expanded."""
    if isinstance(operator, Operator) and (
        faults := hermiticity_faults(operator * rho + rho * operator)
    ):
        terms = {left: operator.terms[left] for left, right in faults if not right}
        raise ValueError(
            f"`{name}` must be Hermitian, but this part lacks its adjoint: {Operator(terms)}"
        )


def _uncancelled(table: TermTable) -> list[TermKey]:
    faults = []
    for group in table.groups:
        for shares in _trace_shares(table, group).values():
            if not abs(sum(value for _, value in shares)) <= table.round_off[group]:
                faults += [(group, system) for system, _ in shares]
    return faults


def _trace_shares(
    table: TermTable, group: TermGroup
) -> dict[Monomial, list[tuple[Sandwich, complex]]]:
    """Write the trace of a group as Σ c·tr(Aρ), and return what each term adds to each c."""
    shares = defaultdict(list)
    if survives_the_vacuum(*group.dissipatons):
        for system, value in table.groups[group].items():
            for monomial, weight in under_trace(system, group.dissipatons):
                shares[monomial].append((system, weight * value))
    return shares


def _trace(table: TermTable, group: TermGroup) -> _Vector:
    return {
        (group.dissipatons, monomial): sum(value for _, value in shares)
        for monomial, shares in _trace_shares(table, group).items()
    }


def _are_known(coefficients: Sequence[Any]) -> bool:
    return parameters(coefficients) <= {t} and not undefined_functions(coefficients)


def _over_a_run(table: TermTable, span: Span) -> TermTable | None:
    """Return the table of Σ w_i 𝓛(t_i) with random real w_i, if its drives can be sampled."""
    coefficients = list(table.superoperator.terms.values())
    if span is None or not table.functions or not _are_known(coefficients):
        return None
    values = sample_drives(table.functions, span[0], span[-1]).values
    count = values.shape[1]
    weights = np.random.default_rng(0).normal(size=count) / np.sqrt(count)
    weights += (1 - weights.sum()) / count  # with a sum of 1, static terms stay as they are
    sizes = np.linalg.norm(values, axis=1) / np.sqrt(count)
    stand_ins = map(StandIn, (values @ weights).tolist(), (_DRIVE_RTOL * sizes).tolist())
    return TermTable(table.superoperator, dict(zip(table.functions, stand_ins, strict=True)))


def _is_combination(vector: _Vector, others: Iterable[_Vector]) -> bool:
    """Return whether `vector` is a linear combination of the `others`."""
    vectors = [vector, *others]
    keys = list({key: None for entries in vectors for key in entries})
    columns = np.array([[entries.get(key, 0) for entries in vectors] for key in keys], complex)
    if not columns.size:
        return True
    norms = np.linalg.norm(columns, axis=0)
    columns /= np.where(norms > 0, norms, 1)
    target = columns[:, 0]
    basis = columns[:, 1:]
    weights = np.linalg.lstsq(basis, target)[0]
    return bool(np.linalg.norm(basis @ weights - target) <= _DRIVE_RTOL)


def _blocks(hops: Mapping[Sandwich, _Hop]) -> list[list[Sandwich]]:
    """Return the terms in groups that share no dissipaton."""
    linked: dict[Mode, frozenset[Mode]] = {}
    for raised, lowered, _ in hops.values():
        if lowered not in linked.get(raised, ()):
            joined = frozenset({raised, lowered, *linked.get(raised, ()), *linked.get(lowered, ())})
            linked |= dict.fromkeys(joined, joined)
    blocks = defaultdict(list)
    for sandwich, hop in hops.items():
        blocks[linked[hop.raised]].append(sandwich)
    return list(blocks.values())


def _grows(hops: Mapping[_Hop, complex]) -> bool:
    modes = sorted({mode for hop in hops for mode in (hop.raised, hop.lowered)})
    index = {mode: place for place, mode in enumerate(modes)}
    matrix = np.zeros((len(modes), len(modes)), dtype=complex)
    for hop, value in hops.items():
        matrix[index[hop.raised], index[hop.lowered]] = hop.sign * value
    return bool(np.linalg.eigvals(matrix).real.max() > _EIGENVALUE_RTOL * abs(matrix).max())


def _as_hop(monomial: Monomial) -> _Hop | None:
    """Return `monomial` as ±b†_j b_k, if it is of that form."""
    if not all(factor.mode.is_dissipaton for factor in monomial):
        return None
    raised = [factor.mode for factor in monomial for _ in range(factor.p)]
    lowered = [factor.mode for factor in monomial for _ in range(factor.q)]
    if len(raised) != 1 or len(lowered) != 1:
        return None
    ((_, sign),) = product((Factor(raised[0], 1, 0),), (Factor(lowered[0], 0, 1),))
    return _Hop(raised[0], lowered[0], int(sign))
