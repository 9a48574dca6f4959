"""The gradient of an expectation value by the adjoint equation.

With ⟨O⟩(T) = ⟨λ(T), ρ̃(T)⟩ and dλ/dt = −𝓛†λ, it is ∂⟨O⟩/∂θ = ∫ ⟨λ(t), (∂𝓛/∂θ) ρ̃(t)⟩ dt. So one
run forwards and one backwards give all derivatives. The run backwards needs ρ̃ at the N points of
the quadrature. Only √N states are kept, and the stretch between two of them is run again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil, isqrt
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from dqme._support.jit import Array
from dqme.algebra import Equation, Operator, Superoperator, rho, t
from dqme.algebra.expressions import total
from dqme.algebra.scalars import conjugate, is_plain
from dqme.backends.sparse.evolution import states_at
from dqme.compile.fock import FockTables, HierarchyState, readout
from dqme.solving.derivatives.parameters import Derivatives

_POINTS = 10  # of Gauss's rule on each panel
_NODES, _WEIGHTS = legendre.leggauss(_POINTS)
_LAST_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, _POINTS - 1))[-2:]
_MOST_PIECES = 16  # into which a panel is cut at once, since a coarse one tells little of its need
_MOST_PASSES = 12

SMALL_STORE = 2**20
"""So many entries of states are kept at once in any case, which saves small jobs the second run."""


class Pass(NamedTuple):
    """What the runs forwards and backwards have found.

    Attributes:
        value: ⟨O⟩ at the end.
        gradient: Its derivatives.
        unresolved: For each panel, the share of the integrand that its points cannot follow.
        size: The norm of λ at the end times that of ρ̃, to which the errors of the runs relate.
        unknowns: How many numbers a state held.
    """

    value: complex
    gradient: Array
    unresolved: Array
    size: float
    unknowns: int


def quadrature(edges: Array) -> tuple[Array, Array]:
    """Return Gauss's times and weights on the panels between `edges`."""
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (_NODES + 1)).ravel(), (halves * _WEIGHTS).ravel()


def reversed_adjoint(equation: Equation) -> Equation:
    """Return the equation dλ/ds = 𝓛†(−s) λ, for the plain scalar product of the entries."""
    terms = []
    for (left, right), value in equation.rhs.terms.items():
        coefficient = conjugate(value if is_plain(value) else value.xreplace({t: -t}))
        terms.append(coefficient * Operator({left: 1}).dag() * rho * Operator({right: 1}).dag())
    return Equation(total([0 * equation.rhs, *terms]))


@dataclass(frozen=True)
class AdjointProblem:
    """The gradient of `observable` after a run of `equation`, which is cut off, from `state`.

    Attributes:
        derivatives: The derivatives of its Liouvillian.
        strengths: For each parameter, ∫ ‖∂𝓛/∂θ‖ dt, which makes its derivative a pure number.
        store: How many entries of states may be kept at once, even if that is more than √N states.
    """

    equation: Equation
    state: HierarchyState
    observable: Superoperator
    derivatives: Derivatives
    strengths: Array
    rtol: float
    store: int = SMALL_STORE

    def solve(self, edges: Array) -> tuple[Pass, Array]:
        """Return the gradient, and the `edges` of the panels as far as they had to be refined.

        Gauss's rule is exact to twice the degree that its points can follow. So its error is about
        the square of what they cannot follow.
        """
        allowed = np.sqrt(self.rtol)
        for _ in range(_MOST_PASSES):
            found = self._run(edges)
            if not (found.unresolved > allowed).any():  # as is so if it has diverged
                return found, edges
            pieces = np.ceil((found.unresolved / allowed) ** (2 / _POINTS)).clip(1, _MOST_PIECES)
            panels = zip(pairwise(edges), pieces.astype(int), strict=True)
            starts = [np.linspace(*ends, count, endpoint=False) for ends, count in panels]
            edges = np.concatenate([*starts, edges[-1:]])
        raise RuntimeError("the integral over time for the gradient does not converge")

    def _run(self, edges: Array) -> Pass:
        space = self.state.space
        basis = self.state.basis
        matrices = [FockTables(part, space, basis).matrix() for part in self.derivatives.parts]
        backwards = reversed_adjoint(self.equation)
        stretches = list(self._stretches(edges))
        rtol = self.rtol / len(stretches)
        starts = self._starts(stretches)
        costate = self._final_costate()
        gradient = np.zeros(len(self.strengths), dtype=complex)
        unresolved = []
        peak = 0.0
        for stretch in reversed(stretches):
            times, weights = quadrature(stretch)
            outputs = np.append(times, stretch[-1])
            columns, states = states_at(self.equation, starts.pop(), stretch[0], outputs, rtol)
            if stretch is stretches[-1]:
                final = replace(costate, indices=columns, values=states[-1])
                value = np.vdot(costate.values, final.at(costate.indices))
                size = float(np.linalg.norm(costate.values) * np.linalg.norm(states[-1]))
            outputs = -np.append(times[::-1], stretch[0])
            rows, costates = states_at(backwards, costate, -stretch[-1], outputs, rtol)
            costate = replace(costate, indices=rows, values=costates[-1])
            if not (np.isfinite(states).all() and np.isfinite(costates).all()):
                return Pass(np.nan, np.nan * gradient, np.zeros(1), 1.0, len(columns))

            overlaps = np.zeros((len(times), len(matrices)), dtype=complex)
            for j, matrix in enumerate(matrices):
                images = matrix[rows][:, columns] @ states[:-1].T
                overlaps[:, j] = np.vecdot(costates[-2::-1], images.T)
            integrand = self.derivatives.combined(overlaps, times)
            gradient += weights @ integrand
            shares = (integrand / self.strengths).reshape(len(stretch) - 1, _POINTS, -1)
            tails = abs(_LAST_COEFFICIENTS @ shares).max(axis=(1, 2), initial=0)
            unresolved.append(tails)
            peak = max(peak, abs(shares).max(initial=0))
        # An integrand that vanishes by symmetry is all noise, which no finer panels would resolve.
        noise = np.sqrt(self.rtol) * size / (edges[-1] - edges[0]) * len(edges)
        tails = np.concatenate(unresolved[::-1]) / (max(peak, noise) or 1)
        return Pass(complex(value), gradient, tails, size, len(columns))

    def _stretches(self, edges: Array) -> Iterator[Array]:
        """Yield the edges of as many panels at a time as there is room for the states of."""
        count = len(edges) - 1
        entries = self.state.basis.size * self.state.space.dimension**2
        length = max(isqrt(ceil(count / _POINTS)), self.store // (entries * _POINTS), 1)
        for first in range(0, count, length):
            yield edges[first : first + length + 1]

    def _starts(self, stretches: list[Array]) -> list[HierarchyState]:
        """Return the state at the start of each stretch."""
        if len(stretches) == 1:
            return [self.state]
        times = np.array([stretch[0] for stretch in stretches])
        indices, rows = states_at(self.equation, self.state, times[0], times, self.rtol)
        # A run that has diverged is found out by the stretch in which it does.
        return [replace(self.state, indices=indices, values=np.nan_to_num(row)) for row in rows]

    def _final_costate(self) -> HierarchyState:
        """Return the λ whose scalar product with a state is the observable."""
        functional = readout.expectation(self.observable, self.state.space, self.state.basis)
        indices, places = np.unique(functional.indices, return_inverse=True)
        values = np.zeros(len(indices), dtype=complex)
        np.add.at(values, places, functional.weights.conj())
        return HierarchyState(self.equation, self.state.basis, indices, values)
