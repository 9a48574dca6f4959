"""Every kind of bath in one form: some couplings, and a matrix of correlation functions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dqme.algebra import Mode, Operator, commutator
from dqme.algebra.expressions import total
from dqme.models.baths import Bath, BosonBath, CorrelatedBath, FermionBath
from dqme.models.baths.exchange import ExchangeBath
from dqme.models.densities.arrays import Complexes
from dqme.models.pseudomodes.probes import term_sizes
from dqme.models.pseudomodes.response import Exponentials, imaginary_part

_ROUND_OFF = 1e-9


@dataclass(frozen=True, eq=False)
class Channels:
    """A bath, or a part of one that is independent of its other parts.

    Attributes:
        kind: "hermitian" for H_SE = Σ Q_u F_u, whose functions are C_uv. The other kinds have
            H_SE = L†F + F†L, and the functions C⁻ and C⁺* on the diagonal.
        couplings: The operators Q_u, or L alone.
        correlations: The functions.
        is_given: Whether the exponents are the user's, and not a fit that was left open.
        bath: What the observables of the bath know it by.
    """

    kind: Literal["hermitian", "rotating", "fermionic"]
    couplings: tuple[Operator, ...]
    correlations: Exponentials
    is_given: bool = True
    bath: str = ""

    @property
    def key(self) -> tuple[str | bytes, ...]:
        """What baths have in common if one fit can serve them all."""
        arrays = self.correlations.rates, self.correlations.weights, self.correlations.white
        return self.kind, *(array.tobytes() for array in arrays)

    @cached_property
    def modes(self) -> set[Mode]:
        """The modes of the system that the couplings act on."""
        return {factor.mode for q in self.couplings for key in q.terms for factor in key}

    @property
    def reach(self) -> NDArray[np.bool_]:
        """Which functions each source of noise may feed, indexed [port, u]."""
        size = len(self.correlations.white)
        if self.kind == "rotating":  # one set of modes takes quanta, and another gives them
            return np.eye(size, dtype=bool)
        return np.ones((1 if self.kind == "fermionic" else size, size), dtype=bool)

    def static_shift(self, duration: float) -> Operator:
        """Return how the bath moves the levels of a slow system over a run of that `duration`."""
        gathered = self.correlations.response(np.zeros(1), np.array([duration]))[0] / duration
        return self.level_shift(imaginary_part(gathered), 0 * gathered, Operator({}))

    def level_shift(self, shift: Complexes, slope: Complexes, hamiltonian: Operator) -> Operator:
        """Return the Hamiltonian that shifts each transition ω by `shift` + ω·`slope`."""
        operators = self.couplings
        signs = np.ones(len(shift))
        if self.kind != "hermitian":  # the second function is C⁺*, with the transitions of L†
            operators = (operators[0], operators[0].dag())
            signs = np.array([1, -1])
            shift = np.diag(np.diag(shift))
            slope = np.diag(np.diag(slope))
        local = Operator(
            {k: c for k, c in hamiltonian.terms.items() if any(f.mode in self.modes for f in k)}
        )
        half = total(
            operators[u].dag()
            * (
                complex(signs[u] * shift[u, v]) * operators[v]
                - complex(slope[u, v]) * commutator(local, operators[v])
            )
            for u, v in np.argwhere((shift != 0) | (slope != 0)).tolist()
        )
        return (half + half.dag()) / 2  # type: ignore[no-any-return]


def channels(bath: Bath[Any], duration: float) -> list[Channels]:
    """Return the independent parts of `bath`, without those that do nothing until `duration`."""
    if isinstance(bath, ExchangeBath):
        rates = np.concatenate([_numbers(bath.gamma_minus), _numbers(bath.gamma_plus).conj()])
        weights = np.zeros((len(rates), 2, 2), complex)
        split = len(bath.gamma_minus)
        weights[:split, 0, 0] = _numbers(bath.eta_minus)
        weights[split:, 1, 1] = _numbers(bath.eta_plus).conj()
        functions = Exponentials(rates, weights, np.diag(bath.white_weights))
        kind: Any = "fermionic" if isinstance(bath, FermionBath) else "rotating"
        parts = [Channels(kind, bath.couplings, functions)]
    elif isinstance(bath, BosonBath | CorrelatedBath):
        size = len(bath.couplings)
        weights = np.moveaxis(_numbers(bath.eta).reshape(size, size, len(bath.gamma)), 2, 0)
        functions = Exponentials(_numbers(bath.gamma), weights, bath.mixing @ bath.white_weights)
        parts = _independent(bath.couplings, functions)
    else:
        raise ValueError(f"a bath of type {type(bath).__name__} has no known damped modes")
    return [
        replace(part, is_given=not (bath.source and bath.source.can_refit), bath=bath.key)
        for part in parts
        if (part.correlations.weights.any() or part.correlations.white.any())
        and any(
            key and size for q in part.couplings for key, size in term_sizes(q, duration).items()
        )
    ]


def _numbers(values: NDArray[Any]) -> Complexes:
    return np.asarray(values, dtype=complex)


def _independent(couplings: tuple[Operator, ...], functions: Exponentials) -> list[Channels]:
    """Combine the couplings so that their fields are uncorrelated, if one combination does."""
    matrices = np.concatenate([functions.weights, functions.white[None]])
    sizes = abs(matrices).max(axis=(1, 2), keepdims=True)
    unit = matrices / np.where(sizes > 0, sizes, 1)
    mixture = np.tensordot(np.exp(1j * np.arange(1, len(unit) + 1) ** 2), unit, 1).real
    axes = np.linalg.eigh(mixture + mixture.T)[1]
    turned = axes.T @ unit @ axes
    if len(couplings) == 1 or abs(turned * (1 - np.eye(len(axes)))).max() > _ROUND_OFF:
        return [Channels("hermitian", couplings, functions)]
    parts = []
    for u, axis in enumerate(axes.T):
        own = turned[:, u, u, None, None]
        own = np.where(abs(own) > _ROUND_OFF, own * sizes, 0)
        terms = (
            x * q for x, q in zip(axis.tolist(), couplings, strict=True) if abs(x) > _ROUND_OFF
        )
        single = Exponentials(functions.rates, own[:-1], own[-1])
        parts.append(Channels("hermitian", (total(terms),), single))
    return parts
