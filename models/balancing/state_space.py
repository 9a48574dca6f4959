"""A bath's dissipatons as a linear system, with C_uv(t) = c_u · e^(−Gt) l_v."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from dqme.algebra import BathOperator, Factor, Mode, Operator, Superoperator
from dqme.algebra.expressions import Sandwich, total
from dqme.algebra.fields import Field
from dqme.algebra.monomials import sort_factors
from dqme.algebra.scalars import is_number, to_plain
from dqme.models.densities.arrays import Complexes

_SAME = 1e-9  # vectors that differ by less than this share differ by round-off


class Channel(NamedTuple):
    """A term O·F of the coupling H_SE, with the `field` F and the system's `operator` O."""

    field: Field
    operator: Operator

    @property
    def is_hermitian(self) -> bool:
        """Whether the field is its own adjoint, and so is the operator."""
        return self.field == self.field.dag()


def channels_of(fields: Sequence[Field], coupling_energy: BathOperator) -> list[Channel]:
    """Return a channel for each of a bath's `fields`, even where its operator is 0."""
    return [Channel(field, coupling_energy.terms.get((field,), Operator({}))) for field in fields]


@dataclass(frozen=True)
class StateSpace:
    """The terms of an equation that hold the dissipatons b of one bath.

    They decay by −Σ G_jk b†_j b_k, and the field F_u multiplies ρ̃ from the left by
    c_u·b + l_u·b†. The vectors have an entry for each slot: a bosonic dissipaton has one slot,
    and a fermionic one has one on each side of ρ̃, the left ones first.

    Attributes:
        modes: The dissipatons.
        channels: The terms of the coupling.
        decay: The matrix G.
        lowering: The rows c_u.
        raising: The rows l_u.
        mirror: The matrix M for which the adjoint of ρ̃ has the amplitudes Mz* in place of z.
    """

    modes: tuple[Mode, ...]
    channels: tuple[Channel, ...]
    decay: Complexes
    lowering: Complexes
    raising: Complexes
    mirror: Complexes

    @classmethod
    def read(
        cls,
        modes: Sequence[Mode],
        channels: Sequence[Channel],
        terms: Superoperator,
        actions: Sequence[Superoperator],
    ) -> "StateSpace | None":
        """Return it for a sum of exponentials, or None if one has a symbol or no weight.

        Args:
            modes: The dissipatons.
            channels: The terms of the coupling.
            terms: All that the bath adds to the equation.
            actions: The map by which the field of each channel multiplies ρ̃ from the left.
        """
        rates = _coefficients([terms], _sandwiches(modes, 1, 1))
        lowering = _coefficients(actions, _sandwiches(modes, 0, 1))
        raising = _coefficients(actions, _sandwiches(modes, 1, 0))
        if rates is None or lowering is None or raising is None or not lowering.any(axis=0).all():
            return None
        if modes[0].is_fermionic:
            mirror = np.roll(np.eye(2 * len(modes), dtype=complex), len(modes), axis=0)
        else:
            mirror = _bosonic_mirror(rates[0], lowering, lowering[_adjoints(channels)])
        return cls(tuple(modes), tuple(channels), np.diag(-rates[0]), lowering, raising, mirror)

    @property
    def is_fermionic(self) -> bool:
        """Whether the dissipatons are fermions."""
        return self.modes[0].is_fermionic

    def transformed(self, transform: Complexes, modes: Sequence[Mode]) -> "StateSpace | None":
        """Return it in the `modes` x with b = Tx, or None unless the mirror merely permutes them.

        Round-off is removed where it would break the trace or the Hermiticity of ρ̃.
        """
        if self.is_fermionic:
            transform = block_diag(transform, transform.conj())
        partners = _matching_columns(self.mirror @ transform.conj(), transform)
        if partners is None:
            return None
        decay = np.linalg.solve(transform, self.decay @ transform)
        lowering = self.lowering @ transform
        sign = -1 if self.is_fermionic else 1
        mirrored_lowering = sign * lowering[_adjoints(self.channels)][:, partners].conj()
        return replace(
            self,
            modes=tuple(modes),
            decay=np.asarray((decay + decay[partners][:, partners].conj()) / 2, complex),
            lowering=(lowering + mirrored_lowering) / 2,
            raising=np.asarray(np.linalg.solve(transform, self.raising.T).T, complex),
            mirror=np.eye(len(partners), dtype=complex)[:, partners],
        )

    def action(self, field: Field) -> Superoperator:
        """Return the dissipatons' share of the map by which F or Ḟ multiplies ρ̃ from the left."""
        row = [channel.field for channel in self.channels].index(field._replace(order=0))
        if field.order:
            return self._linear(-self.lowering[row] @ self.decay, self.decay @ self.raising[row])
        return self._linear(self.lowering[row], self.raising[row])

    def superoperator(self) -> Any:
        """Return −Σ G_jk b†_j b_k ρ̃ − i[H_SE, ρ̃], once the dissipatons are `transformed`."""
        from_left = total(-1j * operator * self.action(field) for field, operator in self.channels)
        if self.is_fermionic:
            half = self._decay_terms() + from_left
            return half + half.dag()
        adjoints = _adjoints(self.channels)
        images = zip(self.lowering.conj(), self.raising.conj(), adjoints, strict=True)
        from_right = total(
            self._linear(self.mirror @ lowering, self.mirror @ raising)
            * (1j * self.channels[adjoint].operator)
            for lowering, raising, adjoint in images
        )
        return total([self._decay_terms(), from_left, from_right])

    def _linear(self, lowering: Complexes, raising: Complexes) -> Superoperator:
        sandwiches = _sandwiches(self.modes, 0, 1) + _sandwiches(self.modes, 1, 0)
        return Superoperator(dict(zip(sandwiches, _numbers([*lowering, *raising]), strict=True)))

    def _decay_terms(self) -> Superoperator:
        """Return −Σ G_jk b†_j b_k ρ̃."""
        terms = {}
        for j, raised in enumerate(self.modes):
            for k, lowered in enumerate(self.modes):
                hop = [Factor(raised, 1, 0), Factor(lowered, 0, 1)]
                monomial, sign = sort_factors([Factor(raised, 1, 1)] if j == k else hop)
                terms[monomial, ()] = -sign * self.decay[j, k]
        return Superoperator(dict(zip(terms, _numbers(list(terms.values())), strict=True)))


def _numbers(values: Sequence[complex]) -> list[complex]:
    """Return Python's own numbers, which are real where they can be."""
    return [complex(value) if value.imag else float(value.real) for value in values]


def _sandwiches(modes: Sequence[Mode], created: int, annihilated: int) -> list[Sandwich]:
    """Return the term that creates and annihilates so many quanta, for each slot."""
    factors = [Factor(mode, created, annihilated) for mode in modes]
    left: list[Sandwich] = [((factor,), ()) for factor in factors]
    return left + [((), (factor.dag(),)) for factor in factors if factor.mode.is_fermionic]


def _coefficients(
    superoperators: Sequence[Superoperator], sandwiches: Sequence[Sandwich]
) -> Complexes | None:
    """Return a row for each superoperator, or None if a coefficient is not a number."""
    rows = [[each.terms.get(key, 0) for key in sandwiches] for each in superoperators]
    if not all(is_number(value) for row in rows for value in row):
        return None
    return np.array([[to_plain(value) for value in row] for row in rows], dtype=complex)


def _adjoints(channels: Sequence[Channel]) -> list[int]:
    """Return the place of each field's adjoint."""
    fields = [channel.field for channel in channels]
    return [fields.index(field.dag()) for field in fields]


def _bosonic_mirror(rates: Complexes, lowering: Complexes, of_adjoints: Complexes) -> Complexes:
    """Pair each dissipaton with the one that has the conjugate rate and the adjoint fields."""
    norms = np.linalg.norm(lowering, axis=0)
    overlaps = (lowering.T @ of_adjoints).conj()
    misalignments = 1 - abs(overlaps) / np.outer(norms, norms)
    detunings = abs(rates[:, None] - rates.conj()) / (abs(rates).max() or 1)
    partners = (misalignments + detunings).argmin(axis=1)
    slots = np.arange(len(rates))
    mirror = np.zeros_like(overlaps)
    mirror[slots, partners] = overlaps[slots, partners] / norms**2
    return mirror


def _matching_columns(images: Complexes, columns: Complexes) -> NDArray[np.intp] | None:
    """Return which of `columns` each column of `images` equals, or None if one equals none."""
    distances = np.linalg.norm(images[:, :, None] - columns[:, None, :], axis=0)
    is_matched = distances.min(axis=1) <= _SAME * np.linalg.norm(images, axis=0)
    return distances.argmin(axis=1) if is_matched.all() else None
