"""When the dissipatons of one bath may stand for those of another."""

from typing import Any

import numpy as np

from dqme.models.baths.base import Bath
from dqme.models.baths.bosonic import BosonBath
from dqme.models.baths.nonlinear import NonlinearBath
from dqme.models.densities.correlations import SAME


def is_same_bath(first: Bath[Any], second: Bath[Any]) -> bool:
    """Return whether both were made from the same correlation functions of the same fields.

    They may couple to the system in other ways, as they do before and after a quench.
    """
    kinds = {BosonBath if isinstance(b, NonlinearBath) else type(b) for b in (first, second)}
    if len(kinds) > 1 or first.source is None or second.source is None:
        return False
    if first.mixing.shape != second.mixing.shape:
        return False
    if np.abs(first.mixing - second.mixing).max() > SAME * np.abs(first.mixing).max():
        return False
    return first.source.resembles(second.source)
