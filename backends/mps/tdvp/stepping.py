"""The Liouvillian of an equation as an MPS, and the length of the steps that it allows."""

from contextlib import AbstractContextManager
from functools import cache
from math import ceil, inf, sqrt
from typing import Any

import numpy as np
import sympy as sp
from threadpoolctl import ThreadpoolController

from dqme._support.jit import Array
from dqme.algebra import Equation
from dqme.algebra.sampling import evaluator
from dqme.backends.mps import arithmetic
from dqme.backends.mps.chain import Chain
from dqme.backends.mps.operators import build_mpo, real_part
from dqme.backends.mps.tdvp.sweeps import DivergenceError, Sweeper
from dqme.compile.local.cutoff import cut_off
from dqme.compile.local.merging import fewest_drives
from dqme.compile.local.products import Drive, driven_products

# The fourth-order Magnus step without commutators: each sweep takes one mixture of two samples.
_NODES = 0.5 + np.array([-1, 1]) / sqrt(12)
_MIXTURES = 0.5 + np.array([[1, -1], [-1, 1]]) / sqrt(3)

# The step times the largest rate is limited, since a bond's step back amplifies what decays.
_STIFFEST = 20
_STIFFEST_UNCHECKED = 10
_SHORTEST = 1e-9  # the step times the largest coefficient
_FIRST_STEP = 0.5  # times the largest coefficient
_TOO_STIFF = 1.5  # times the stable step: a longer one is taken again
_AFTER_OVERFLOW = 1 / 8  # of the step that has overflowed
_ROUNDING = 1e-9  # of a step, so that round-off adds no further one
# The control of the step, whose error goes as its 2.5th power where a bond cuts something off:
_ERROR_ORDER = 2.5
_CAUTION = 0.8
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 3
_SETTLED_GROWTH = 1.3  # a step that would grow by less needs fewer checks
_HALVES_GAIN = 3  # two half steps err this much less than they differ from a whole one
_MOST_UNCHECKED = 14  # steps in a row
_THREADED_BOND_DIM = 200  # below it, BLAS threads cost more than they bring


class Stepper:
    """Advances MPSs on `chain` that have the fermion `parity`, or any if that is `None`.

    A step is checked against two of half its length: always under a drive that varies, and
    otherwise until its length has settled, and ever more rarely after that.

    Attributes:
        drives: The functions of time in the equation.
        liouvillian: The cores of 𝓛, with the amplitudes 1, Re f₁, Im f₁, Re f₂ and so on.
    """

    def __init__(self, equation: Equation, chain: Chain, parity: int | None) -> None:
        numbers: dict[Drive, int] = {}
        terms = []
        for drive, product in fewest_drives(driven_products(cut_off(equation))):
            term = chain.place(product, parity)
            number = 0 if drive == 1 else numbers.setdefault(drive, 1 + 2 * len(numbers))
            terms.append((number, term))
            if not sp.sympify(drive).is_real:
                terms.append((number + 1, term._replace(coefficient=1j * term.coefficient)))
        cores = build_mpo(chain.sites, terms, range(len(chain.sites)))
        self.liouvillian = real_part(cores) if chain.is_self_adjoint else cores
        self.drives = list(numbers)
        self._evaluate = evaluator(self.drives) if numbers else None
        rate = max((abs(term.coefficient) for _, term in terms), default=0.0)
        self._step = _FIRST_STEP / rate if rate else inf
        self._shortest = _SHORTEST * self._step
        self._trusted = 0
        self._unchecked = 0

    def amplitudes(self, now: float, step: float) -> Array:
        """Return the amplitudes for each of the two sweeps of a step."""
        if self._evaluate is None:
            return np.ones((2, 1))
        values = np.ascontiguousarray(_MIXTURES @ self._evaluate(now + step * _NODES).T)
        return np.hstack([np.ones((2, 1)), values.view(float)])

    def step(
        self, sweeper: Sweeper, now: float, end: float, longest: float
    ) -> tuple[Sweeper, float]:
        """Return the MPS and the time after one step towards `end`.

        `longest` is infinite unless a drive varies.

        Raises:
            DivergenceError: If the numbers overflow however short the step.
        """
        with blas_threads_for(sweeper):
            while True:
                limit = min(self._step, longest, _stable_step(sweeper))
                count = max(ceil((end - now) / limit - _ROUNDING), 1)
                step = (end - now) / count
                try:
                    if new := self._try(sweeper, now, step, is_driven=longest < inf):
                        return new, end if count == 1 else now + step
                except DivergenceError:
                    if step <= self._shortest:
                        raise
                    self._step = step * _AFTER_OVERFLOW

    def _try(self, sweeper: Sweeper, now: float, step: float, is_driven: bool) -> Sweeper | None:
        """Return the MPS after `step`, unless that proves too long, and plan the next step."""
        whole = sweeper.stepped(step, self.amplitudes(now, step))
        if step > _TOO_STIFF * _stable_step(whole):
            self._step = _stable_step(whole)
            return None
        if whole.is_exact and not is_driven:
            self._step = max(self._step, _MOST_GROWTH * step)
            return whole
        if self._unchecked and not is_driven:
            self._unchecked -= 1
            return whole
        new = sweeper
        for start in now, now + step / 2:
            new = new.stepped(step / 2, self.amplitudes(start, step / 2))
        allowed = new.accuracy * sqrt(len(new.cores)) * float(np.linalg.norm(new.cores[0]))
        excess = arithmetic.distance(whole.cores, new.cores) / allowed if allowed else 0.0
        factor = _CAUTION * excess ** (-1 / _ERROR_ORDER) if excess else inf
        planned = step * min(max(factor, _MOST_SHRINKING), _MOST_GROWTH)
        # A step that was cut short, by an output or by stiffness, says nothing against longer ones.
        is_settled = planned < _SETTLED_GROWTH * self._step
        self._step = max(planned, self._step) if planned > step else planned
        self._trusted = min(2 * self._trusted + 2, _MOST_UNCHECKED) * (is_settled and excess <= 1)
        self._unchecked = self._trusted
        return new if excess <= _HALVES_GAIN or step <= self._shortest else None


def blas_threads_for(sweeper: Sweeper) -> AbstractContextManager[object]:
    """Return a context in which BLAS has one thread, unless the bonds are large enough for more."""
    is_threaded = max(map(len, sweeper.cores)) >= _THREADED_BOND_DIM
    context: AbstractContextManager[object] = _blas().limit(limits=None if is_threaded else 1)
    return context


def _stable_step(sweeper: Sweeper) -> float:
    most = _STIFFEST_UNCHECKED if sweeper.is_exact else _STIFFEST
    return most / sweeper.stiffness if sweeper.stiffness else inf


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")
