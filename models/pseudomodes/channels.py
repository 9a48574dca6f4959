"""Every kind of bath in one form: some couplings, and a matrix of correlation functions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dqme.algebra import Mode, Operator, commutator
from dqme.algebra.expressions import total
from dqme.models.baths import Bath, BosonBath, CorrelatedBath, FermionBath, RotatingWaveBath
from dqme.models.bohr_frequencies import modes_of, term_sizes
from dqme.models.densities.arrays import Complexes
from dqme.models.open_system.algebra import ROUND_OFF, are_diagonal, generic_mixture
from dqme.models.pseudomodes.response import Exponentials, imaginary_part


@dataclass(frozen=True, eq=False)
class Channels:
    """A bath, or a part of one that is independent of its other parts.

    Attributes:
        kind: "hermitian" for H_SE = Σ Q_u F_u, whose functions are C_uv. The other kinds have
            H_SE = L†F + F†L, and the functions C⁻ and C⁺* on the diagonal.
        couplings: The operators Q_u, or L alone.
        correlations: The functions.
        is_given: Whether the exponents are the user's, and not a fit that was left open.
        bath: The key by which the observables of the bath know it.
    """

    kind: Literal["hermitian", "rotating", "fermionic"]
    couplings: tuple[Operator, ...]
    correlations: Exponentials
    is_given: bool = True
    bath: str = ""

    @property
    def key(self) -> tuple[str | bytes, ...]:
        """What baths have in common if one fit can serve them all."""
        functions = self.correlations
        arrays = (functions.rates, functions.weights, functions.white)
        return self.kind, *(array.tobytes() for array in arrays)

    @cached_property
    def modes(self) -> set[Mode]:
        """The modes of the system that the couplings act on."""
        return {mode for q in self.couplings for key in q.terms for mode in modes_of(key)}

    @property
    def feeds(self) -> NDArray[np.bool_]:
        """Which functions each source of white noise may feed, indexed [source, u]."""
        size = len(self.correlations.white)
        if self.kind == "rotating":  # one set of modes takes quanta, and another gives them
            return np.eye(size, dtype=bool)
        sources = 1 if self.kind == "fermionic" else size
        return np.ones((sources, size), dtype=bool)

    def static_shift(self, duration: float) -> Operator:
        """Return how the bath moves the levels of a slow system over a run of that `duration`."""
        response = self.correlations.response(np.zeros(1), np.array([duration]))[0]
        shift = imaginary_part(response) / duration
        return self.level_shift(shift, np.zeros_like(shift), Operator({}))

    def level_shift(self, shift: Complexes, slope: Complexes, hamiltonian: Operator) -> Operator:
        """Return the Hamiltonian that shifts a transition of frequency ω by `shift` + ω·`slope`.

        It is the Hermitian part of Σ_uv L_u†(shift_uv·L_v − slope_uv·[H, L_v]).
        """
        operators = self.couplings
        if self.kind != "hermitian":  # the second function is C⁺*, with the transitions of L†
            operators = (operators[0], operators[0].dag())
            shift = np.diag(np.diag(shift) * [1, -1])
            slope = np.diag(np.diag(slope))
        nearby = {key: c for key, c in hamiltonian.terms.items() if modes_of(key) & self.modes}
        terms = []
        for u, v in np.argwhere((shift != 0) | (slope != 0)).tolist():
            constant = complex(shift[u, v]) * operators[v]
            linear = complex(slope[u, v]) * commutator(Operator(nearby), operators[v])
            terms.append(operators[u].dag() * (constant - linear))
        result: Operator = total(terms)
        return (result + result.dag()) / 2


def channels(bath: Bath[Any], duration: float) -> list[Channels]:
    """Return the independent parts of `bath`, without those that do nothing until `duration`.

    Raises:
        ValueError: If the bath is of a kind for which no pseudomodes are known.
    """
    if isinstance(bath, FermionBath | RotatingWaveBath):
        parts = [_exchange_channels(bath)]
    elif isinstance(bath, BosonBath | CorrelatedBath):
        size = len(bath.couplings)
        weights = np.moveaxis(_numbers(bath.eta).reshape(size, size, len(bath.gamma)), 2, 0)
        functions = Exponentials(_numbers(bath.gamma), weights, bath.mixing @ bath.white_weights)
        parts = _independent_parts(bath.couplings, functions)
    else:
        raise ValueError(
            f"a bath of type {type(bath).__name__} has no known pseudomodes; "
            "`dilated_trotter` takes any equation"
        )
    is_given = not (bath.source and bath.source.can_refit)
    active = (part for part in parts if _has_effect(part, duration))
    return [replace(part, is_given=is_given, bath=bath.key) for part in active]


def _has_effect(part: Channels, duration: float) -> bool:
    if not (part.correlations.weights.any() or part.correlations.white.any()):
        return False
    sizes = (term_sizes(coupling, (0, duration)) for coupling in part.couplings)
    return any(size for terms in sizes for key, size in terms.items() if key)


def _numbers(values: NDArray[Any]) -> Complexes:
    return np.asarray(values, dtype=complex)


def _exchange_channels(bath: FermionBath | RotatingWaveBath) -> Channels:
    rates = np.concatenate([_numbers(bath.gamma_minus), _numbers(bath.gamma_plus).conj()])
    weights = np.zeros((len(rates), 2, 2), complex)
    count = len(bath.gamma_minus)
    weights[:count, 0, 0] = _numbers(bath.eta_minus)
    weights[count:, 1, 1] = _numbers(bath.eta_plus).conj()
    functions = Exponentials(rates, weights, np.diag(bath.white_weights))
    is_lead = isinstance(bath, FermionBath)
    return Channels("fermionic" if is_lead else "rotating", bath.couplings, functions)


def _independent_parts(couplings: tuple[Operator, ...], functions: Exponentials) -> list[Channels]:
    """Rotate the couplings so that their fields are uncorrelated, if a real rotation does."""
    matrices = np.concatenate([functions.weights, functions.white[None]])
    sizes = abs(matrices).max(axis=(1, 2), keepdims=True)
    normalised = matrices / np.where(sizes > 0, sizes, 1)
    axes = np.linalg.eigh(generic_mixture(normalised).real)[1]
    rotated = axes.T @ normalised @ axes
    if len(couplings) == 1 or not are_diagonal(rotated):
        return [Channels("hermitian", couplings, functions)]
    parts = []
    for u, axis in enumerate(axes.T):
        shares = zip(axis.tolist(), couplings, strict=True)
        coupling = total(share * q for share, q in shares if abs(share) > ROUND_OFF)
        diagonal = rotated[:, u, u, None, None]
        weights = np.where(abs(diagonal) > ROUND_OFF, diagonal * sizes, 0)
        own = Exponentials(functions.rates, weights[:-1], weights[-1])
        parts.append(Channels("hermitian", (coupling,), own))
    return parts
