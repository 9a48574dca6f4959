"""Trying a choice of step, pseudomodes and cutoffs: its gates are run, beside the solver."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqme._support.memory import TooLargeError
from dqme.algebra import Equation
from dqme.backends.circuits.methods.reset.brickwork import Brickwork
from dqme.compile.local.states import StateFactor
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.pseudomodes.bath import PseudomodeBath
from dqme.models.pseudomodes.bath_fit import BathFit
from dqme.models.pseudomodes.conservation import excitations, excitations_only_fall
from dqme.models.pseudomodes.selection import Levels, Selection
from dqme.resets.fitted import FittedBath, Trainer, trainers
from dqme.resets.patches import Patch, as_state, patches
from dqme.resets.plan import CircuitBath, Plan
from dqme.resets.program import SystemProgram, finished_program, program_fields, step_counts
from dqme.resets.reference import Reference, reference_run

_CHECKED_STEPS = 20  # spread over the run, beside the times that were asked for
_LATEST_CHECK = 0.25  # of the run: they begin here, or at the first output if that is earlier
_CHECKED_OUTPUTS = 200
_CHECKED_FRACTIONS = 10  # each length of a last step has gates of its own
_MOST_QUBITS = 10
_MOST_WORK = 10**8  # entries of a density matrix times steps: about ten seconds
_QUICK_QUBITS = 8
_QUICK_WORK = 10**7
_FEWEST_LEAD_MODES = 2  # one mode cannot tell the filled states of a lead from the empty ones
_BOSONIC_QUBITS = 3  # that a patch leaves for a bosonic bath: the largest fitted memory
_STEP_OVERHEAD = 4**6  # in the same entries, for a step of any size
_DRIVEN_OVERHEAD = 4**8  # and for one whose gates must be multiplied anew
_FINER_SPLITTING = 4  # leaves a sixteenth of an error of the second order
_TIME_DIGITS = 9  # of the run: times that agree so far are solved for once
_ROUND_OFF = 1e-12


class Setting(NamedTuple):
    """What is chosen for a circuit.

    Attributes:
        steps: The number of steps.
        slack: The error that a fit of pseudomodes may expect, over the tolerance.
        added: The most qubits that a set of bosonic pseudomodes has beyond one for each mode.
            No more are added than the estimate of their error asks for.
        layout: The circuit of those baths that can be fitted steps, or None for pseudomodes.
        lead_modes: The most pseudomodes in a lead, if there is a limit.
        parts: Into how many parts each step is cut, once the modes and cutoffs are chosen.
        substeps: The steps that the system takes by itself within each step.
    """

    steps: int
    slack: float = 1.0
    added: float = math.inf
    layout: Brickwork | None = None
    lead_modes: int | None = None
    parts: int = 1
    substeps: int = 1

    @property
    def all_steps(self) -> int:
        """The number of steps that are run."""
        return self.steps * self.parts


@dataclass(frozen=True, eq=False)
class Trial:
    """What the gates of a setting did on the patches.

    Attributes:
        setting: The setting.
        gates: The two-qubit gates of all patches.
        order: The power of the step in its error.
        differences: For each patch, its states less the solver's.
        distances: The error in a probability, at each checked time of each patch.
    """

    setting: Setting
    gates: int
    order: int
    differences: list[Complexes]
    distances: Reals

    @property
    def error(self) -> float:
        """The largest error."""
        return float(self.distances.max())

    @property
    def typical_error(self) -> float:
        """The root mean square of the errors, which shows a gain that the largest may hide."""
        return float(np.sqrt(np.mean(self.distances**2)))


class Trials:
    """The circuits of one equation and start, which are built and run as they are asked for.

    Args:
        selection: The equation.
        start: Its initial state.
        outputs: The times that the user wants.
        ladder: The numbers of steps that may be tried.
        counts: For each bath, the number of pseudomodes if the user has fixed it.
        levels: The cutoffs that the user has fixed.
    """

    def __init__(
        self,
        selection: Selection,
        start: Sequence[StateFactor],
        outputs: Reals,
        ladder: Sequence[int],
        counts: Sequence[int | None],
        levels: Levels,
    ) -> None:
        self.selection = selection
        self.ladder = ladder
        self._start = start
        self._outputs = outputs
        self._counts = counts
        self._levels = levels
        falls = excitations_only_fall(selection.system, selection.parts)
        self._most_quanta = _most_excitations(start) if falls else math.inf
        qubits = [
            min(fit.num_modes, _FEWEST_LEAD_MODES)
            if part.kind == "fermionic"
            else max(fit.num_modes, _BOSONIC_QUBITS)
            for part, fit in zip(selection.parts, selection.fits(counts), strict=True)
        ]
        self.patches = patches(selection, start, qubits, self._most_quanta)
        self._checked = sorted({position for patch in self.patches for position in patch.positions})
        self._fitted: dict[tuple[Brickwork, int], dict[int, FittedBath]] = {}
        self._lead_references: dict[object, dict[Patch, Reference]] = {}
        self._trials: dict[object, Trial | None] = {}

    @cached_property
    def trainers(self) -> list[Trainer]:
        """The groups of baths that can be fitted steps, and that some patch checks."""
        checked = set(self._checked)
        return [group for group in trainers(self.selection) if checked & group.couplings.keys()]

    @property
    def reference_error(self) -> float:
        """The solver's own error."""
        return max(reference.error for reference in self._references.values())

    def sizes(self, setting: Setting) -> tuple[object, ...]:
        """Return the numbers of modes and levels, which many settings have in common."""
        baths = self._pseudomodes(setting, self._checked).values()
        return tuple((x.levels, x.input_levels, x.is_cascade) for bath in baths for x in bath.sets)

    def fit_error(self, setting: Setting) -> float:
        """Return the largest error that the fits of the pseudomodes expect of themselves."""
        return max((fit.error for fit in self._fits(setting)), default=0.0)

    def run(self, setting: Setting) -> Trial | None:
        """Return the trial of `setting`, or None if it is too large to simulate."""
        if not self.patches or _STEP_OVERHEAD * setting.steps > _MOST_WORK:
            return None
        key = setting.steps, setting.layout, setting.parts, setting.substeps, self.sizes(setting)
        if key not in self._trials:
            self._trials[key] = self._trial(setting, self.checked_times(setting.steps))
        trial = self._trials[key]
        return trial and replace(trial, setting=setting)

    def checked_times(self, steps: int) -> Reals:
        """Return the ends of some steps, and the outputs or a fair sample of them."""
        dt = self.selection.duration / steps
        counts = step_counts(_sample(self._outputs, _CHECKED_OUTPUTS), dt)
        fractions = step_counts(counts % 1, 1)
        sampled = _sample(np.unique(fractions), _CHECKED_FRACTIONS)
        # Steps in between keep a coarse circuit from passing by chance at a few outputs.
        first = min(self._outputs[self._outputs > 0][0] / dt, _LATEST_CHECK * steps)
        ends = _sample(np.arange(math.ceil(first), steps + 1.0), _CHECKED_STEPS)
        return np.asarray(dt * np.union1d(counts[np.isin(fractions, sampled)], ends))

    def program(
        self, setting: Setting, method: str, error: float | None, *, dt: float | None = None
    ) -> SystemProgram:
        """Return the program of the whole system, with `dt` if that is known to the last digit."""
        plan = self.plan(setting, dt)
        model = self.selection.model(plan.pseudomode_baths)
        return finished_program(plan, model, method, error)

    def plan(self, setting: Setting, dt: float | None = None) -> Plan:
        """Return the plan of the whole system. A bath that no patch checks gets no slack."""
        parts = self.selection.parts
        checked_keys = {parts[position].key for position in self._checked}
        checked = [k for k, part in enumerate(parts) if part.key in checked_keys]
        unchecked = [k for k, part in enumerate(parts) if part.key not in checked_keys]
        baths = {
            **self._pseudomodes(Setting(setting.steps), unchecked),
            **self._baths(setting, checked),
        }
        system = self.selection.system
        return Plan(
            hamiltonian=system.hamiltonian,
            jumps=system.jumps,
            start=self._start,
            baths=[baths[position] for position in range(len(parts))],
            dt=dt or self.selection.duration / setting.steps,
            steps=setting.steps,
            substeps=setting.substeps,
            outputs=self._outputs.tolist(),
        )

    def _fits(self, setting: Setting) -> list[BathFit]:
        selection = self.selection
        fits = selection.fits(self._counts, setting.slack)
        for k, part in enumerate(selection.parts):
            if setting.lead_modes and part.kind == "fermionic":
                fits[k] = selection.series[k].with_modes(min(fits[k].num_modes, setting.lead_modes))
        return fits

    def _pseudomodes(self, setting: Setting, positions: Sequence[int]) -> dict[int, PseudomodeBath]:
        if setting.layout:
            fitted = {position for trainer in self.trainers for position in trainer.couplings}
            positions = [position for position in positions if position not in fitted]
        baths = self.selection.baths(
            self._fits(setting),
            self.selection.duration / setting.steps,
            self._levels,
            positions=positions,
            most_added=setting.added,
            most_quanta=self._most_quanta,
        )
        if setting.parts == 1:
            return baths
        dt = self.selection.duration / setting.all_steps
        return {position: bath.in_steps(dt) for position, bath in baths.items()}

    def _baths(self, setting: Setting, positions: Sequence[int]) -> Mapping[int, CircuitBath]:
        pseudomodes = self._pseudomodes(setting, positions)
        if not setting.layout:
            return pseudomodes
        key = setting.layout, setting.steps
        if key not in self._fitted:
            groups = (trainer.baths(*key) for trainer in self.trainers)
            self._fitted[key] = {k: bath for group in groups for k, bath in group.items()}
        return {**pseudomodes, **self._fitted[key]}

    @cached_property
    def _all_times(self) -> Reals:
        """The times that any trial may check."""
        duration = self.selection.duration
        shares = np.concatenate([self.checked_times(steps) for steps in self.ladder]) / duration
        return np.asarray(duration * np.unique(shares.round(_TIME_DIGITS)))

    def _solved(self, equation_of: Callable[[Patch], Equation]) -> dict[Patch, Reference]:
        """Return the solver's states for an equation on each patch that needs them."""
        tol = self.selection.tol
        return {
            patch: reference_run(equation_of(patch), as_state(patch.start), self._all_times, tol)
            for patch in self.patches
            if not patch.is_for_splitting
        }

    @cached_property
    def _references(self) -> dict[Patch, Reference]:
        return self._solved(lambda patch: patch.equation)

    def _difference(
        self, patch: Patch, program: SystemProgram, setting: Setting, simulated: Setting
    ) -> Complexes:
        """Return the errors of `setting` on a patch, from the `program` of the `simulated` one."""
        times = self.checked_times(setting.steps)
        found = _states(program, times)
        if patch.is_for_splitting:
            finer = replace(program._plan, substeps=_FINER_SPLITTING * setting.substeps)
            return found - _states(_bare_program(finer, patch), times)
        if simulated != setting:
            found += self._with_leads_of(setting)[patch].at(times)
            found -= self._with_leads_of(simulated)[patch].at(times)
        return found - self._references[patch].at(times)

    def _trial(self, setting: Setting, times: Reals) -> Trial | None:
        programs = self._programs(setting, times)
        simulated = self._with_smaller_leads(setting)
        running = programs if simulated == setting else self._programs(simulated, times)
        if not all(map(_is_affordable, running)):
            return None
        try:
            differences = [
                self._difference(patch, program, setting, simulated)
                for patch, program in zip(self.patches, running, strict=True)
            ]
        except TooLargeError:
            return None
        return Trial(
            setting=setting,
            gates=sum(x.schedule(x.steps).count_ops()["cx"] for x in programs),
            order=min(program.time_step.order for program in programs),
            differences=differences,
            distances=self.distances(differences),
        )

    def _programs(self, setting: Setting, times: Reals) -> list[SystemProgram]:
        baths = self._baths(setting, self._checked)
        dt = self.selection.duration / setting.all_steps
        plans = [
            replace(patch.plan(baths, dt, setting.all_steps, times), substeps=setting.substeps)
            for patch in self.patches
        ]
        return list(map(_bare_program, plans, self.patches))

    def _with_smaller_leads(self, setting: Setting) -> Setting:
        """Return `setting` with so few modes in each lead that its gates are quick to simulate.

        The error of the step hardly depends on those left out. What they change is found by the
        solver, which is exact for leads since they have no cutoffs.
        """
        baths = self._baths(setting, self._checked)
        fits = self._fits(setting)
        leads = [k for k in self._checked if self.selection.parts[k].kind == "fermionic"]
        most = max((fits[k].num_modes for k in leads), default=0)
        dt = self.selection.duration / setting.steps
        for limit in range(most, 0, -1):
            is_quick = True
            for patch in self.patches:
                qubits = len(patch.plan(baths, dt, setting.steps, np.zeros(0)).register.labels)
                qubits -= sum(
                    max(fits[k].num_modes - limit, 0) for k in patch.positions if k in leads
                )
                is_quick &= qubits <= _QUICK_QUBITS and setting.all_steps * 4**qubits <= _QUICK_WORK
            if is_quick or limit == _FEWEST_LEAD_MODES:
                return setting if limit == most else setting._replace(lead_modes=limit)
        return setting

    def _with_leads_of(self, setting: Setting) -> dict[Patch, Reference]:
        """Return the solver's states if the leads are the pseudomodes of `setting`."""
        baths = self._pseudomodes(setting, self._checked)
        key = tuple(bath.fit for bath in baths.values() if bath.channels.kind == "fermionic")
        if key not in self._lead_references:
            solved = self._solved(lambda patch: patch.with_pseudomode_leads(baths))
            self._lead_references[key] = solved
        return self._lead_references[key]

    def distances(self, differences: Sequence[Complexes]) -> Reals:
        """Return the errors that these `differences` of the patches' states make."""
        return np.concatenate(list(map(Patch.distances, self.patches, differences)))


def _bare_program(plan: Plan, patch: Patch) -> SystemProgram:
    return SystemProgram(**program_fields(plan, patch.equation, "trial"))


def _states(program: SystemProgram, times: Reals) -> Complexes:
    return np.asarray(program.exact({}, program.stops(times), None, None).states)


def _is_affordable(program: SystemProgram) -> bool:
    qubits = len(program.labels)
    overhead = _DRIVEN_OVERHEAD if program.time_step.drives else _STEP_OVERHEAD
    return qubits <= _MOST_QUBITS and program.steps * max(4**qubits, overhead) <= _MOST_WORK


def _sample(values: Reals, count: int) -> Reals:
    """Return at most `count` of `values`, evenly spread, with the first and the last."""
    positions = np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))
    return np.asarray(values[positions])


def _most_excitations(start: Sequence[StateFactor]) -> int:
    most = 0
    for factor in start:
        levels = factor.space.levels
        counts = sum(np.array(excitations(mode))[levels[mode]] for mode in factor.space.modes)
        most += int(np.max(counts * (factor.matrix.diagonal().real > _ROUND_OFF)))
    return most
