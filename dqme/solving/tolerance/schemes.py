"""The ways to truncate a fitted equation, each as a sequence of ever finer levels.

A level means the same for every fit of the baths, so that fits can be compared at one level.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from math import comb, inf, log10
from typing import NamedTuple

import numpy as np

from dqme._support.convergence import negligible
from dqme._support.jit import Array
from dqme._support.memory import TooLargeError
from dqme.algebra import Equation
from dqme.backends.common.inputs import dimension
from dqme.compile.fock.importance import (
    DEEPEST,
    LEAST_GROWTH,
    TruncationLevel,
    depths_by_cost,
    next_depth,
    quantum_costs,
)
from dqme.compile.truncation import Truncation
from dqme.models.balancing import Balanced, balanced
from dqme.models.balancing.depths import depths_for
from dqme.models.refitting.multiphonon import resonant_depths
from dqme.solving.attempts import Task

# Fast terms that cancel matter more than their importance says, up to about the third tier. So all
# dissipatons get those tiers, as long as that takes too few ADOs to be worth saving.
_EVEN_TIERS = 3
_FEW_ADOS = 500
_MIXED_COST = 5  # of an unknown in a balanced basis, whose terms b†_j b_k are dense
# In a linear solve, and in the unit of the MPS's cost:
_SOLVE_COST = 4  # of an unknown
_FILL_COST = 0.05  # more for each pair of mixed dissipatons, between which an incomplete LU fills
_CHARGE_SHARE = 1 / 3  # of the entries, that are left as unknowns by one conserved charge
_USUAL_CHARGES = 2  # one for each spin
_LARGEST_WHOLE = 32  # levels: a linear solve takes no long steps that would pay for fuller bonds
_TIME_STEP_SHARE = 0.01  # of `tol`, for an MPS that cuts nothing off


class Level(NamedTuple):
    """How fine a truncation is: the `step` of its scheme, and the `least` depth of a dissipaton."""

    step: int
    least: int = 0


class Trial(NamedTuple):
    """A run to make.

    Attributes:
        equation: The fitted equation, in the basis of the scheme.
        truncation: The truncation.
        cost: The work, in unknowns of the sparse solver. It does not depend on the machine.
        is_complete: Whether the truncation cuts nothing off.
        rtol: The `rtol` that goes with the truncation, if it has its own.
    """

    equation: Equation
    truncation: Truncation
    cost: float
    is_complete: bool
    rtol: float | None = None


class Scheme(ABC):
    """One way to truncate."""

    @abstractmethod
    def first(self, fitted: Equation) -> Level:
        """Return the coarsest level that can give an answer."""

    def preliminary(self, fitted: Equation) -> list[Level]:
        """Return coarser levels still, which serve only to compare with."""
        return []

    @abstractmethod
    def trial(self, fitted: Equation, level: Level) -> Trial:
        """Return the run of `fitted` at `level`."""

    @abstractmethod
    def following(self, fitted: Equation, level: Level) -> Level:
        """Return the next finer level.

        Raises:
            TooLargeError: If there is none.
        """

    def probe(self, fitted: Equation, levels: Sequence[Level]) -> Level | None:
        """Return a level that refines what the three last `levels` did not, if there is such."""
        return None


class Tiers(Scheme):
    """HEOM with one depth for all dissipatons.

    The result then depends only on C(t), so it does not mind terms of a fit that cancel.
    """

    def __init__(self, task: Task, method: str) -> None:
        self._task = task
        self._fixed = replace(task.fixed, method=method)
        self._trials: dict[tuple[int, Level], Trial] = {}

    def equation(self, fitted: Equation) -> Equation:
        """Return `fitted` in the basis of this scheme."""
        return fitted

    def first(self, fitted: Equation) -> Level:
        """Return the least depth that the job needs."""
        return Level(self._task.least_depth(fitted))

    def preliminary(self, fitted: Equation) -> list[Level]:
        """Return the tier below that, which saves a deep run where the coupling is weak."""
        step = self.first(fitted).step
        return [Level(step - 1)] if step > 1 else []

    def depths(self, fitted: Equation, level: Level) -> dict[str, float]:
        """Return the depth of each dissipaton, by name."""
        return {mode.name: level.step for mode in fitted.dissipatons}

    def trial(self, fitted: Equation, level: Level) -> Trial:
        """Return the run of `fitted` at `level`."""
        if (id(fitted), level) not in self._trials:
            equation = self.equation(fitted)
            depth, ados, is_complete = TruncationLevel.of(equation, self.depths(fitted, level))
            truncation = replace(self._fixed, depth=depth)
            if isinstance(depth, int):  # which is the same truncation in every basis
                equation = fitted
            cost = ados * dimension(fitted) ** 2 * self._entry_cost(fitted, equation is not fitted)
            self._trials[id(fitted), level] = Trial(equation, truncation, cost, is_complete)
        return self._trials[id(fitted), level]

    def _entry_cost(self, fitted: Equation, is_mixed: bool) -> float:
        """Return the work for each entry of an ADO, in a basis that `is_mixed` or is not."""
        if self._task.requirements.duration < inf:
            return _MIXED_COST if is_mixed else 1.0
        orbitals = sum(mode.is_fermionic for mode in fitted.system_modes)
        has_leads = any(mode.is_fermionic for mode in fitted.dissipatons)
        share = _CHARGE_SHARE ** min(orbitals, _USUAL_CHARGES) if has_leads else 1.0
        fill = _FILL_COST * len(fitted.dissipatons) ** 2 if is_mixed else 0.0
        return share * (_SOLVE_COST + fill)

    def following(self, fitted: Equation, level: Level) -> Level:
        """Return the next level that adds enough ADOs, or some depth to every dissipaton."""
        cost = self.trial(fitted, level).cost
        shallowest = min(self.depths(fitted, level).values(), default=0)
        while (level := level._replace(step=next_depth(level.step))).step <= DEEPEST:
            trial = self.trial(fitted, level)
            is_deeper = min(self.depths(fitted, level).values(), default=0) > shallowest
            if trial.cost >= LEAST_GROWTH * cost or is_deeper or trial.is_complete:
                return level
        raise TooLargeError(f"no depth above {DEEPEST} is tried")

    def probe(self, fitted: Equation, levels: Sequence[Level]) -> Level | None:
        """Return the last level with another tier for the dissipatons that gained none.

        The answer may have seemed to settle only because those stood still.
        """
        before = self.depths(fitted, levels[-3:][0])
        now = self.depths(fitted, levels[-1])
        stalled = [int(depth) for name, depth in now.items() if int(depth) == int(before[name])]
        return levels[-1]._replace(least=min(stalled) + 1) if stalled else None


class ImportantTiers(Tiers):
    """HEOM with more depth for the dissipatons that matter more.

    Args:
        task: What the search must respect.
        method: The backend.
        states: Gives the reduced states of the latest run, if the error is judged on them.
    """

    def __init__(self, task: Task, method: str, states: Callable[[], Array | None]) -> None:
        super().__init__(task, method)
        self._states = states
        self._costs: dict[int, dict[str, float]] = {}

    def depths(self, fitted: Equation, level: Level) -> dict[str, float]:
        """Return the depth of each dissipaton, by name."""
        least = max(self._task.least_depth(fitted), level.least)
        slots = sum(1 + mode.is_fermionic for mode in fitted.dissipatons)
        while least < _EVEN_TIERS and comb(slots + least + 1, slots) <= _FEW_ADOS:
            least += 1
        if level.step <= least:
            return super().depths(fitted, level)
        if id(fitted) not in self._costs:
            duration = self._task.requirements.duration or inf
            self._costs[id(fitted)] = quantum_costs(fitted, duration, self._states())
        return depths_by_cost(self._costs[id(fitted)], level.step, least)


class ResonantTiers(ImportantTiers):
    """The same, beginning at the tiers that hold the resonances of several quanta."""

    def __init__(
        self, task: Task, method: str, states: Callable[[], Array | None], tol: float
    ) -> None:
        super().__init__(task, method, states)
        self._tol = tol
        self._resonances: dict[int, dict[str, int]] = {}

    def resonances(self, fitted: Equation) -> dict[str, int]:
        """Return the tier that each resonant dissipaton needs, by name."""
        if id(fitted) not in self._resonances:
            found = resonant_depths(fitted, self._task.requirements, negligible(self._tol))
            self._resonances[id(fitted)] = found
        return self._resonances[id(fitted)]

    def depths(self, fitted: Equation, level: Level) -> dict[str, float]:
        """Return the depth of each dissipaton, by name."""
        depths = super().depths(fitted, level)
        for name, quanta in self.resonances(fitted).items():
            depths[name] = max(depths[name], quanta + level.step - 1)
        return depths


class BalancedTiers(Tiers):
    """HEOM in a balanced basis, with the ADOs whose importance is above 10^(−step)."""

    def __init__(self, task: Task, method: str, tol: float) -> None:
        super().__init__(task, method)
        self._tol = tol
        self._equations: dict[int, Equation] = {}

    def first(self, fitted: Equation) -> Level:
        """Return the level at which the dropped ADOs are about as important as `tol`.

        The error is larger than that, so three levels are seen before it meets `tol`.
        """
        return Level(max(round(-log10(self._tol)), 1))

    def preliminary(self, fitted: Equation) -> list[Level]:
        """Return none, since a coarser level often keeps the very same ADOs."""
        return []

    def equation(self, fitted: Equation) -> Equation:
        """Return `fitted` in its balanced basis, if it has one."""
        if id(fitted) not in self._equations:
            self._equations[id(fitted)] = balanced(fitted, self._task.requirements) or fitted
        return self._equations[id(fitted)]

    def depths(self, fitted: Equation, level: Level) -> dict[str, float]:
        """Return the depth of each dissipaton, by name."""
        equation = self.equation(fitted)
        if not isinstance(equation, Balanced):
            return super().depths(fitted, level)
        least = max(self._task.least_depth(fitted), level.least)
        hankel = equation.hankel_values
        depths = depths_for(np.array(list(hankel.values())), 10.0**-level.step, least)
        return dict(zip(hankel, depths.clip(max=DEEPEST).tolist(), strict=True))


class BondDimensions(Scheme):
    """A matrix product state (MPS) with ever larger bond dimensions."""

    def __init__(self, task: Task, tol: float) -> None:
        self._fixed = replace(task.fixed, method="mps")
        self._tol = tol
        self._is_stationary = task.requirements.duration == inf

    def first(self, fitted: Equation) -> Level:
        """Return the coarsest level."""
        return Level(0)

    def trial(self, fitted: Equation, level: Level) -> Trial:
        """Return the run of `fitted` at `level`."""
        from dqme.backends.mps import cost, is_small, refinements

        fixed = self._fixed
        levels = refinements(fixed, self._tol, is_stationary=self._is_stationary)
        for truncation, rtol in islice(levels, level.step, None):
            work = cost(fitted, truncation.bond_dim or 1, is_stationary=self._is_stationary)
            may_be_whole = not self._is_stationary or dimension(fitted) <= _LARGEST_WHOLE
            if fixed.bond_dim is None and may_be_whole and is_small(fitted, fixed.n_max):
                return Trial(fitted, fixed, work, True, _TIME_STEP_SHARE * self._tol)
            return Trial(fitted, truncation, work, False, rtol)
        raise TooLargeError(f"`bond_dim={fixed.bond_dim}` allows no more; raise it or leave it out")

    def following(self, fitted: Equation, level: Level) -> Level:
        """Return the next finer level."""
        return Level(level.step + 1)


def first_scheme(task: Task, tol: float) -> Scheme:
    """Return the plainest scheme that the task allows."""
    method = task.methods[0]
    return BondDimensions(task, tol) if method == "mps" else Tiers(task, method)


def schemes(
    fitted: Equation, task: Task, tol: float, states: Callable[[], Array | None]
) -> list[Scheme]:
    """Return the schemes that the task allows, with the one to begin with first."""
    found: list[Scheme] = []
    for method in task.methods:
        if method == "mps":
            found.append(BondDimensions(task, tol))
        else:
            found += _tiers(fitted, task, method, tol, states)
    return found


def _tiers(
    fitted: Equation, task: Task, method: str, tol: float, states: Callable[[], Array | None]
) -> list[Scheme]:
    if (resonant := ResonantTiers(task, method, states, tol)).resonances(fitted):
        return [resonant]
    important = ImportantTiers(task, method, states)
    uniform = Tiers(task, method)
    requirements = task.requirements
    # Dissipatons that the user names, or that a state brings along, must stay as they are.
    if requirements.refit and requirements.after is None:
        mixed = BalancedTiers(task, method, tol)
        if isinstance(equation := mixed.equation(fitted), Balanced):
            # Exponents that the user gave keep their names, unless a run gets costly.
            if fitted.fit_error and equation.is_better:
                return [mixed, important, uniform]
            return [important, mixed, uniform]
    return [important, uniform]
