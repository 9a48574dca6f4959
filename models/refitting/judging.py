"""How wrong the fits of an equation are for another job than the one they were made for."""

from collections import defaultdict
from typing import Any

from dqme.algebra import Equation, rho
from dqme.algebra.equation import FitRequirements
from dqme.models.baths import Bath
from dqme.models.refitting.jobs import Job, filter_functions
from dqme.models.refitting.weighted_fit import WEIGHTED, error_of


def misfit_for(fitted: Equation, requirements: FitRequirements, tol: float) -> float:
    """Return the relative error that the weighted fits in `fitted` cause in this run."""
    stages = [*requirements.earlier, (fitted, requirements)]
    jobs = [
        Job(
            -1j * equation.hamiltonian * rho, dict(enumerate(b[0] for b in _parts(equation))), asked
        )
        for equation, asked in stages
        if equation.hamiltonian is not None
    ]
    parts = _parts(fitted)
    errors = [0.0]
    for owners, filter_function in filter_functions(jobs):
        for owner in owners:
            fits = [bath.decomposition for bath in parts[owner] if bath.decomposition]
            if fits and fits[-1].method == WEIGHTED:
                errors.append(error_of(fits, filter_function, tol))
    return max(errors)


def _parts(equation: Equation) -> list[list[Bath[Any]]]:
    """Return each bath of `equation`, followed by any corrections to its fit."""
    parts = defaultdict(list)
    for bath in equation.baths:
        parts[bath.key].append(bath)
    return list(parts.values())
