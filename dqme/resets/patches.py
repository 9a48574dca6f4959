"""The parts of a system on which its circuit is checked, since they can be solved classically.

A small system is checked whole, from the user's initial state. Of a large one, a few modes around
a bath are taken. If the user's state would leave those at rest until something arrives from afar,
they start from a generic one.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dqme.algebra import Equation, Factor, Kind, Mode, Operator, as_operator
from dqme.algebra.scalars import is_number
from dqme.compile.local.space import SystemSpace
from dqme.compile.local.states import StateFactor
from dqme.models.baths import FermionBath
from dqme.models.bohr_frequencies import modes_of, neighbourhood, restricted, term_sizes
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.open_system import OpenSystem
from dqme.models.pseudomodes.bath import PseudomodeBath
from dqme.models.pseudomodes.conservation import excitations
from dqme.models.pseudomodes.selection import Selection
from dqme.resets.plan import CircuitBath, Plan

_PATCH_QUBITS = 9  # of a system with its expected pseudomodes, so that a trial takes a second
_WHOLE_STATES = 64  # of a system that is checked whole
_WIDE_STATES = 16  # four spins show the error of splitting their bonds; two do not
_MOST_CENTRES = 3
_LIVELY = 0.5  # of the speed with which a generic state moves


@dataclass(frozen=True, eq=False)
class Patch:
    """Some modes of a system, with some of their baths.

    Attributes:
        system: The modes, with all the terms that act on them alone.
        equation: Their equation.
        positions: Which parts of the baths it has.
        start: Its initial state.
        undamped: The modes whose baths it lacks. They gather errors that those baths would erase,
            so they are not judged.
        is_for_splitting: Whether it only checks how the system's own evolution is split into
            gates, since another patch checks its bath among damped neighbours.
    """

    system: OpenSystem
    equation: Equation
    positions: tuple[int, ...]
    start: Sequence[StateFactor]
    undamped: frozenset[Mode] = frozenset()
    is_for_splitting: bool = False

    def plan(self, baths: Mapping[int, CircuitBath], dt: float, steps: int, outputs: Reals) -> Plan:
        """Return the plan of this patch, with those of `baths` that it has."""
        own = [baths[position] for position in self.positions]
        system = self.system
        return Plan(system.hamiltonian, system.jumps, self.start, own, dt, steps, outputs.tolist())

    def with_pseudomode_leads(self, baths: Mapping[int, PseudomodeBath]) -> Equation:
        """Return the equation with each lead as its pseudomodes make it, in continuous time."""
        leads = {}
        hamiltonian = self.system.hamiltonian
        for bath in (baths[position] for position in self.positions if position in baths):
            if bath.channels.kind == "fermionic":
                functions = bath.fit.oscillators.exponentials
                minus, plus = np.einsum("kuu->uk", functions.weights)
                exponents = (plus.conj(), functions.rates.conj(), minus, functions.rates)
                leads[bath.channels.bath] = FermionBath(bath.channels.couplings[0], *exponents)
                hamiltonian += bath.in_steps(0).level_shift(self.system.hamiltonian)
        replaced = tuple(leads.get(bath.key, bath) for bath in self.system.baths)
        return replace(self.system, hamiltonian=hamiltonian, baths=replaced).equation

    def distances(self, differences: Complexes) -> Reals:
        """Return the error of each state, given its difference from the right one.

        It is the largest error of an entry, or of the probability of any state of one mode.
        """
        distances = abs(differences).max(axis=(1, 2)) * (not self.undamped)
        sizes = [mode.size for mode in self.system.modes]
        for position, mode in enumerate(self.system.modes):
            if mode in self.undamped:
                continue
            shape = (math.prod(sizes[:position]), mode.size, math.prod(sizes[position + 1 :]))
            marginals = np.einsum("taibajb->tij", differences.reshape(-1, *shape, *shape))
            if mode.is_fermionic:  # no measurement sees a coherence between the parities
                marginals = marginals * np.eye(2)
            trace_distances = abs(np.linalg.eigvalsh(marginals)).sum(axis=1) / 2
            distances = np.maximum(distances, trace_distances)
        return np.asarray(distances)


def as_state(start: Sequence[StateFactor]) -> list[Operator] | Complexes:
    """Return the state with these factors, as the solver takes it."""
    if len(start) == 1:
        return start[0].matrix
    return [factor.operator or as_operator(factor.matrix, factor.space.modes) for factor in start]


def patches(
    selection: Selection, start: Sequence[StateFactor], qubits: Sequence[int], most_quanta: float
) -> list[Patch]:
    """Return the whole system if it is small, and else some parts of it, which may be none.

    Args:
        selection: The equation.
        start: Its initial state.
        qubits: How many qubits each part of its baths is expected to take.
        most_quanta: The most excitations that a conserved number allows.
    """
    system = selection.system
    positions = tuple(range(len(selection.parts)))
    is_small = math.prod(mode.size for mode in system.modes) <= _WHOLE_STATES
    fits = _width(set(system.modes)) + sum(qubits) <= _PATCH_QUBITS
    if is_small and (fits or len(system.modes) == 1 or len(system.baths) == 1):
        return [Patch(system, selection.given, positions, start)]

    found = {}
    for modes, owners, centre in _regions(selection, qubits):
        jumps = tuple(jump for jump in system.jumps if set(_acted_on(jump.operator)) <= modes)
        baths = tuple(system.baths[owner] for owner in owners)
        part = OpenSystem(tuple(sorted(modes)), restricted(system.hamiltonian, modes), jumps, baths)
        own = tuple(k for k in positions if selection.owners[k] in owners)
        generic = _generic_start(part.modes, centre, start, most_quanta)
        lacking = (selection.parts[k].modes for k in positions if k not in own)
        undamped = frozenset(modes - centre).intersection(set().union(*lacking))
        state = _livelier(part, start, generic)
        found[part.modes, own] = Patch(part, part.equation, own, state, undamped)
    chosen = list(found.values())
    for index, patch in enumerate(chosen):
        if patch.undamped and any(set(patch.positions) < set(x.positions) for x in chosen):
            chosen[index] = replace(patch, is_for_splitting=bool(patch.positions))
    return chosen


def _acted_on(operator: Operator) -> Iterator[Mode]:
    return (mode for key in operator.terms for mode in modes_of(key))


def _width(modes: set[Mode]) -> int:
    """Return the qubits that `modes` take."""
    return sum((mode.size - 1).bit_length() for mode in modes)


def _regions(
    selection: Selection, qubits: Sequence[int]
) -> Iterator[tuple[set[Mode], list[int], set[Mode]]]:
    """Yield the modes and the baths of each patch, and the modes at its centre.

    Each centre gets a wide patch with one bath, and a narrow one with the baths of all its modes.
    """
    system = selection.system
    span = (0, selection.duration)
    sizes = term_sizes(system.hamiltonian, span)
    for rate, jump in system.jumps:  # a jump ties its modes together as a bond does
        for key, size in term_sizes(rate * jump.dag() * jump, span).items():
            sizes[key] = sizes.get(key, 0) + size
    bath_modes = [{m for q in bath.couplings for m in _acted_on(q)} for bath in system.baths]
    bath_qubits = np.bincount(selection.owners, qubits, len(system.baths))

    def activity(modes: set[Mode]) -> float:
        return sum(size for key, size in sizes.items() if modes_of(key) & modes)

    def around(centre: set[Mode], most_states: int) -> set[Mode]:
        return centre | neighbourhood(sizes, [{_touching(centre): 1}], most_states)

    # Of the baths that share a fit, the one whose modes move fastest is the hardest.
    centres: dict[object, tuple[set[Mode], list[int]]] = {}
    pairs = zip(selection.parts, selection.owners, strict=True)
    for part, owner in sorted(pairs, key=lambda pair: -activity(bath_modes[pair[1]])):
        centres.setdefault(part.key, (bath_modes[owner], [owner]))
    busiest = max(({mode} for mode in system.modes), key=activity)
    if not any(activity(modes) >= activity(busiest) for modes, _ in centres.values()):
        centres = {None: (busiest, []), **centres}

    if any(math.prod(mode.size for mode in modes) > _WHOLE_STATES for modes in bath_modes):
        return  # no patch could hold that bath, and those without it would prove nothing
    for centre, owners in list(centres.values())[:_MOST_CENTRES]:
        yield around(centre, _WIDE_STATES), owners, centre
        for most_states in range(_WIDE_STATES, 1, -1):
            modes = around(centre, most_states)
            inside = [owner for owner, own in enumerate(bath_modes) if own <= modes]
            if _width(modes) + bath_qubits[inside].sum() <= _PATCH_QUBITS:
                if len(inside) > 1:
                    yield modes, inside, centre
                break


def _touching(modes: set[Mode]) -> tuple[Factor, ...]:
    """Return a monomial that acts on all of `modes`."""
    return tuple(Factor(mode, 1, 1) for mode in sorted(modes))


def _livelier(
    system: OpenSystem, start: Sequence[StateFactor], generic: list[StateFactor]
) -> list[StateFactor]:
    """Return the user's state of these modes if it is a product that moves, or else `generic`."""
    given = [factor for factor in start if set(factor.space.modes) <= set(system.modes)]
    terms = system.hamiltonian.terms
    if len(given) != len(system.modes) or not all(map(is_number, terms.values())):
        return generic
    hamiltonian = system.hamiltonian.to_matrix(system.modes)

    def speed(factors: Sequence[StateFactor]) -> float:
        state = np.ones((1, 1), complex)
        for factor in factors:
            state = np.asarray(np.kron(state, factor.matrix), complex)
        return float(np.linalg.norm(hamiltonian @ state - state @ hamiltonian))

    return given if speed(given) > _LIVELY * speed(generic) else generic


def _generic_start(
    modes: Sequence[Mode], centre: set[Mode], start: Sequence[StateFactor], most_quanta: float
) -> list[StateFactor]:
    """Return a random pure state of each mode, within what conserved numbers allow.

    An oscillator keeps the user's state, since its energy decides how hard it pushes its bath.
    """
    rng = np.random.default_rng(0)
    given = {factor.space.modes: factor for factor in start}
    factors = {}
    for index, mode in enumerate(sorted(modes, key=lambda mode: mode not in centre)):
        if mode.kind is Kind.BOSON and (mode,) in given and most_quanta == math.inf:
            factors[mode] = given[mode,]
            continue
        quanta = np.array(excitations(mode))
        ket = (rng.normal(size=mode.size) + 1j * rng.normal(size=mode.size)) * (
            quanta <= most_quanta
        )
        if mode.is_fermionic:  # filled and empty in turn
            ket = np.eye(2, dtype=complex)[int(index % 2 == 0 and most_quanta > 0)]
        most_quanta -= quanta[ket != 0].max()
        ket /= np.linalg.norm(ket)
        factors[mode] = StateFactor(SystemSpace([mode]), np.outer(ket, ket.conj()))
    return [factors[mode] for mode in modes]
