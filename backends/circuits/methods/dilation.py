"""The dilated step: a second-order block encoding that costs only exp(−μ δt) in amplitude."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import StateLike, t
from dqme.algebra.coefficients import parameters
from dqme.backends.circuits.angles import Angles
from dqme.backends.circuits.methods.parts import energy_offset, local_parts, split
from dqme.backends.circuits.methods.pieces import Piece, clusters, cut, sampler, system_mask
from dqme.backends.circuits.methods.scales import best_scales
from dqme.backends.circuits.postselected.program import PostSelectedProgram, StepMethod
from dqme.backends.circuits.step import Step
from dqme.backends.circuits.synthesis.gates import blocks_of
from dqme.backends.circuits.synthesis.ladders import Ladders
from dqme.backends.circuits.synthesis.network import rotation_network
from dqme.backends.circuits.synthesis.operations import Angle, Operation, mirrored
from dqme.compile import Encoded
from dqme.compile.qubits.words import commuting_sets, generators

# How many steps of a time-dependent run are looked at, to choose the scales and to report μ.
_TIMES_FOR_SCALES = 32
_TIMES_FOR_SHIFT = 4096

_Real = NDArray[np.float64]


def dilated_trotter(
    encoded: Encoded, rho0: StateLike, *, dt: float, steps: int
) -> PostSelectedProgram:
    """Return a second-order circuit that succeeds with probability e^(−2μt)·‖ρ̃(t)‖²/‖ρ̃(0)‖².

    The non-unitary part of each step is dilated in local pieces, and the dissipatons are rescaled
    to make the rate μ small. The probability does not fall as the steps get shorter.

    Args:
        encoded: The encoded equation.
        rho0: The system's initial state: an operator expression, a ket or a density matrix.
        dt: The length of a step.
        steps: The number of steps.

    Returns:
        The program. Its `encoded` has the rescaled dissipatons; observables need no change.

    Raises:
        ValueError: If `rho0` is not a state of the system, or an option is out of range.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> encoded = dqme.encode(dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus))
        >>> program = dqme.dilated_trotter(encoded, (1 + s.z) / 2, dt=0.25, steps=8)
        >>> result = dqme.simulate(program, observables={"z": s.z})
        >>> print(f"{result.expect['z'][-1]:.2f}, success {10**result.log10_success:.2f}")
        -0.24, success 0.51
    """
    return Dilation().program(encoded, rho0, dt=dt, steps=steps)


class Dilation(StepMethod):
    """The method of `dilated_trotter`."""

    name = "dilated_trotter"

    def step(self, encoded: Encoded, dt: float, steps: int) -> tuple[Encoded, Step]:
        """Return the step exp(−iΛ₀δt/2)·Π exp(δt(D_j − μ_j))·exp(−iΛ₀δt/2), where Λ = Λ₀ + iΣD_j.

        Each local piece D_j is dilated exactly, with μ_j as small as a contraction allows. Pieces
        that do not commute are applied in a symmetric order, so that the step is of second order.

        Returns:
            The equation with its dissipatons rescaled to make μ = Σμ_j small, and its step, which
            has one ancilla, or none if D = 0. Its `log_scale` is −μδt, averaged over the run.

        Raises:
            ValueError: If a free symbol cannot stay free, as one in D cannot.
        """
        angles = Angles(encoded.equation, dt)
        ancilla = encoded.num_qubits
        scales = best_scales(encoded, _midpoints(dt, steps, _TIMES_FOR_SCALES))
        encoded = encoded.rescaled(scales) if scales else encoded

        times = _midpoints(dt, steps, _TIMES_FOR_SHIFT)
        factors = _factors(encoded, times)
        families = _families(factors)
        # A multiple of the identity changes only the shift.
        factors = [factor for factor in factors if any(factor.piece.words)]
        alone = commuting_sets([generators(factor.piece.words) for factor in factors])
        whole: list[Operation] = []
        halves = []
        for factor, commutes in zip(factors, alone, strict=True):
            family = families[factor.piece.charges]
            turns = family.angles(factor, dt if commutes else dt / 2, angles)
            operations = factor.piece.operations(turns, ancilla)
            if commutes:
                whole += operations
            else:
                halves.append(operations)
        symmetric = [operation for half in (*halves, *reversed(halves)) for operation in half]

        runs = local_parts(encoded)
        unitary = rotation_network([angles.of(h, dt / 2) for h, _ in run] for run in runs)
        num_ancillas = 1 if factors else 0
        operations = [*unitary, *whole, *symmetric, *mirrored(unitary)]
        phase = angles.phase(energy_offset(encoded))
        return encoded, Step(
            blocks=blocks_of(operations, ancilla + num_ancillas, phase),
            num_ancillas=num_ancillas,
            dt=dt,
            order=2,
            log_scale=-dt * float(sum(family.shift(times) for family in families.values())),
            drives=angles.drives,
        )


@dataclass(frozen=True, eq=False)
class _Damping:
    """A piece of D with its coefficients."""

    piece: Piece
    values: Callable[[ArrayLike], _Real]
    driven: bool


class _Family:
    """Pieces with the same charges, which need only be a contraction together.

    Each is shifted by its own largest eigenvalue for each value of the charges. One of them, the
    last, takes up what the sum of these lacks to its maximum, so that in all the shift is a number.
    """

    def __init__(self, factors: Sequence[_Damping]) -> None:
        self._last = max(reversed(factors), key=lambda factor: factor.driven)
        self._driven = [factor for factor in factors if factor.driven]
        self._static = sum(f.piece.ceilings(f.values(0.0)) for f in factors if not f.driven)

    def _total(self, times: ArrayLike) -> _Real:
        moving = (factor.piece.ceilings(factor.values(times)) for factor in self._driven)
        return np.asarray(sum(moving, self._static))

    def shift(self, times: _Real) -> float:
        """The family's share of μ, averaged over the times."""
        return float(self._total(times).max(axis=-1).mean())

    def angles(self, factor: _Damping, length: float, angles: Angles) -> list[Angle]:
        """The angles of exp(`length` (D_j − μ_j)): numbers, or drives if D_j changes."""

        @lru_cache(maxsize=1)
        def at(time: float) -> _Real:
            values = factor.values(time)
            shifts = factor.piece.ceilings(values)
            if factor is self._last:
                total = self._total(time)
                shifts = shifts + total.max() - total
            return factor.piece.angles(length * values, length * shifts)

        def one(index: int, time: float) -> float:
            return float(at(time)[index])

        first = at(length / 2)
        if not factor.driven:
            return list(first.tolist())
        return [angles.drive(partial(one, index)) for index in range(len(first))]


def _midpoints(dt: float, steps: int, most: int) -> _Real:
    """The middles of the steps of a run, or of `most` steps spread evenly over it."""
    count = min(steps, most)
    return dt * (np.floor((np.arange(count) + 0.5) * steps / count) + 0.5)


def _factors(encoded: Encoded, times: _Real) -> list[_Damping]:
    system = system_mask(encoded)
    ladders = Ladders()
    factors = []
    for _, superoperator in clusters(encoded):
        if terms := split(encoded, superoperator)[1]:
            sizes = abs(sampler(list(terms.values()))(times)).mean(axis=0)
            for piece in cut(dict(zip(terms, sizes, strict=True)), system, ladders):
                coefficients = [terms[word] for word in piece.words]
                driven = t in parameters(coefficients)
                factors.append(_Damping(piece, sampler(coefficients), driven))
    return factors


def _families(factors: Sequence[_Damping]) -> dict[tuple[int, ...], _Family]:
    members = defaultdict(list)
    for factor in factors:
        members[factor.piece.charges].append(factor)
    return {charges: _Family(own) for charges, own in members.items()}
