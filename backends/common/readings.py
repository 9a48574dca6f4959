"""Observables that depend on the time, as sums f(t)·S of ones that do not."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Superoperator
from dqme.algebra.coefficients import split_time
from dqme.algebra.expressions import total
from dqme.algebra.sampling import evaluator


class Readings:
    """Some `superoperators` that may depend on the time.

    Attributes:
        static: The parts that a backend is asked for. Without drives they are the superoperators.
    """

    def __init__(self, superoperators: Iterable[Superoperator]) -> None:
        self.static: list[Superoperator] = []
        self._drives: list[Any] = []
        self._parts: list[slice] = []
        for superoperator in superoperators:
            groups: dict[Any, dict[Any, Any]] = {}
            for key, coefficient in superoperator.terms.items():
                for drive, constant in split_time(coefficient).items():
                    groups.setdefault(drive, {})[key] = constant
            groups = groups or {1: {}}
            self._parts.append(slice(len(self.static), len(self.static) + len(groups)))
            self.static += [Superoperator(terms, superoperator.modes) for terms in groups.values()]
            self._drives += groups

    def _factors(self, times: Array) -> Array:
        """Return the f(t) of each part, with one row for each time."""
        if all(drive == 1 for drive in self._drives):
            return np.ones((len(times), len(self._drives)))
        return evaluator(self._drives)(times).T

    def combined(self, values: Array, times: Array) -> list[Array]:
        """Return each superoperator's values, from `values[time, part, …]` of the parts."""
        factors = self._factors(times)
        return [
            values[:, own.start]
            if self._drives[own] == [1]
            else np.einsum("tk,tk...->t...", factors[:, own], values[:, own])
            for own in self._parts
        ]

    def errors(self, errors: Array, times: Array) -> list[float]:
        """Return a bound on each superoperator's error, from those of the parts."""
        scaled = abs(self._factors(times)).max(axis=0) * errors
        return [float(scaled[own].sum()) for own in self._parts]

    def at(self, time: float) -> list[Superoperator]:
        """Return the superoperators at one `time`."""
        factors = self._factors(np.array([time]))[0].tolist()
        parts = [part * factor for part, factor in zip(self.static, factors, strict=True)]
        return [total(parts[own]) for own in self._parts]
