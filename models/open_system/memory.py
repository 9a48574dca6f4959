"""The memory kernel of an equation that is linear in its dissipatons.

Such an equation has the terms −Σ G_jk b_j†b_k ρ̃ + Σ b_k S_k ρ̃ + Σ b_j† R_j ρ̃, where S and R act
on the system. Its dissipatons enter the reduced dynamics only through Σ S_k [e^(−Gt)]_kj R_j,
which no change of their names, scales or mixing alters. With the eigenvalues γ of G, that is a
sum of e^(−γt) times a product of one S and one R.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from dqme._support.checks import listed
from dqme.algebra import Coefficient, Mode, Operator, Superoperator
from dqme.algebra.expressions import Sandwich
from dqme.algebra.monomials import split_dissipatons
from dqme.algebra.scalars import is_number, to_plain
from dqme.models.densities.arrays import Complexes
from dqme.models.open_system.algebra import (
    ROUND_OFF,
    BasisOperator,
    cleaned,
    components,
    connected,
    dense,
    no_physical_form,
)

_DEGENERATE = 1e-4  # rates and eigenvectors of G that are this close form a Jordan block
_SPLITTING = 0.02  # of its rate. C(t) changes by about the square; less needs huge weights

Side = Literal["left", "right"]


class Action(NamedTuple):
    """A basis operator that multiplies ρ̃ from one side."""

    side: Side
    operator: BasisOperator


class Exponential(NamedTuple):
    """The part e^(−`rate`·t) Σ w·SR of a kernel, with the `weights` w of each pair of S and R."""

    rate: complex
    weights: dict[tuple[Action, Action], complex]


_Actions = dict[Mode, dict[Action, complex]]


@dataclass
class LinearTerms:
    """The matrix G and the maps S and R of some dissipatons, and the terms that hold them."""

    decay: dict[tuple[Mode, Mode], complex] = field(default_factory=dict)
    lowering: _Actions = field(default_factory=lambda: defaultdict(dict))
    raising: _Actions = field(default_factory=lambda: defaultdict(dict))
    terms: dict[Sandwich, Coefficient] = field(default_factory=dict)

    def add(self, sandwich: Sandwich, value: Coefficient) -> None:
        """Take in a term whose dissipatons stand left of ρ̃.

        Raises:
            ValueError: If it is none of the three kinds of term.
        """
        self.terms[sandwich] = value
        left, dissipatons = split_dissipatons(sandwich[0])
        right = sandwich[1]
        raised = [factor.mode for factor in dissipatons for _ in range(factor.p)]
        lowered = [factor.mode for factor in dissipatons for _ in range(factor.q)]
        if len(raised) == len(lowered) == 1 and not left and not right:
            if not is_number(value):
                raise _at_fault(sandwich, value, "lets a bath's memory change with time")
            # Fermions are kept in the order of their modes, so b_k b_j† stands for −b_j†b_k.
            is_swapped = raised[0].is_fermionic and lowered[0] < raised[0]
            self.decay[raised[0], lowered[0]] = complex(to_plain(value)) * (1 if is_swapped else -1)
        elif len(raised) + len(lowered) > 1:
            raise _at_fault(sandwich, value, "is not linear in the dissipatons")
        elif left and right:
            raise _at_fault(sandwich, value, "acts on both sides of ρ at once")
        else:
            actions = self.raising[raised[0]] if raised else self.lowering[lowered[0]]
            for operator, number in components(Operator({left or right: value})).items():
                actions[Action("right" if right else "left", operator)] = number

    def kernel(self) -> list[Exponential]:
        """Return the memory kernel, with one exponential for each distinct rate."""
        exponentials: list[Exponential] = []
        modes = [(mode, mode) for mode in (*self.lowering, *self.raising)]
        for block in connected([*modes, *self.decay]):
            for rate, vector, dual in _eigenmodes(dense(self.decay, block)):
                if rate.real < 0:
                    raise no_physical_form(f"{listed(block)} grows, at the rate {-rate.real:.3g}")
                weights = weights_at(rate, exponentials)
                later = _combined(self.lowering, block, vector)
                earlier = _combined(self.raising, block, dual)
                for first, x in later.items():
                    for second, y in earlier.items():
                        weights[first, second] = weights.get((first, second), 0) + x * y
        sizes = (abs(weight) for _, weights in exponentials for weight in weights.values())
        noise = ROUND_OFF**1.5 * max(sizes, default=0)  # a weak bath may stand beside a strong one
        return [
            Exponential(rate, {pair: w for pair, w in weights.items() if abs(w) > noise})
            for rate, weights in exponentials
        ]


def weights_at(
    rate: complex, exponentials: list[Exponential]
) -> dict[tuple[Action, Action], complex]:
    """Return the weights of the exponential with this rate, which is added if it is new."""
    for known in exponentials:
        if abs(known.rate - rate) <= ROUND_OFF * abs(rate):
            return known.weights
    exponentials.append(Exponential(rate, {}))
    return exponentials[-1].weights


class SortedTerms(NamedTuple):
    """The terms of an equation. Those with fermions on the right of ρ̃ are kept as adjoints."""

    system: Superoperator
    bosons: LinearTerms
    left_fermions: LinearTerms
    right_fermions: LinearTerms


def sorted_terms(rhs: Superoperator) -> SortedTerms:
    """Return the terms of `rhs` by the dissipatons that they hold.

    Raises:
        ValueError: If a term is not linear in the dissipatons.
    """
    system = {}
    bosons = LinearTerms()
    left_fermions = LinearTerms()
    right_fermions = LinearTerms()
    for sandwich, value in rhs.terms.items():
        left, right = (split_dissipatons(side)[1] for side in sandwich)
        is_fermionic = {factor.mode.is_fermionic for factor in left + right}
        if not is_fermionic:
            system[sandwich] = value
        elif len(is_fermionic) > 1 or (left and right):
            raise _at_fault(sandwich, value, "is not linear in the dissipatons")
        elif left:
            (left_fermions if True in is_fermionic else bosons).add(sandwich, value)
        else:
            (mirrored,) = Superoperator({sandwich: value}).dag().terms.items()
            right_fermions.add(*mirrored)
    return SortedTerms(Superoperator(system), bosons, left_fermions, right_fermions)


def _at_fault(sandwich: Sandwich, value: Coefficient, reason: str) -> ValueError:
    return no_physical_form(f"its term {Superoperator({sandwich: value})} {reason}")


def _eigenmodes(decay: Complexes) -> Iterator[tuple[complex, Complexes, Complexes]]:
    """Yield rates γ with vectors u and v, such that e^(−Gt) = Σ e^(−γt) uvᵀ."""
    rates, vectors = np.linalg.eig(decay)
    is_repeated = (abs(rates[:, None] - rates) <= _DEGENERATE * abs(rates)).sum(axis=1) > 1
    matrices = [decay]
    if is_repeated.any() and np.linalg.cond(vectors) > 1 / _DEGENERATE:
        # A term t·e^(−γt), as from critical damping, is the limit of two close exponentials.
        # The mean over both signs of the splitting has no error of the first order in it.
        splitting = _SPLITTING * rates[is_repeated].real.min()
        if splitting <= 0:
            raise no_physical_form("its dissipatons have a memory that grows with time")
        offsets = np.diag(splitting * np.linspace(-1, 1, len(rates)))
        matrices = [decay + offsets, decay - offsets]
    for rates, vectors in map(np.linalg.eig, matrices):
        duals = np.linalg.inv(vectors) / len(matrices)
        for rate, vector, dual in zip(rates, vectors.T, duals, strict=True):
            yield complex(cleaned(np.asarray(rate, complex))), vector, dual


def _combined(actions: _Actions, modes: list[Mode], shares: Complexes) -> dict[Action, complex]:
    result: dict[Action, complex] = defaultdict(complex)
    for mode, share in zip(modes, shares.tolist(), strict=True):
        for action, value in actions.get(mode, {}).items():
            result[action] += share * value
    return result
