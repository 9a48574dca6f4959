"""The state that one period of a driven equation leaves unchanged.

With P the map of a period, GMRES solves (1 − P)δ = Px − x for the correction δ to a state x. Most
of the hierarchy decays within a period, so it takes about one period for each slow mode, however
slow that is. Every conserved quantity, the trace among them, keeps the value that it has in x.
"""

from collections import deque

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, gmres

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.progress import check_deadline
from dqme.algebra import Equation
from dqme.backends.common.backend import Stationary
from dqme.backends.sparse.operator.generator import Generator
from dqme.backends.sparse.propagation import propagate
from dqme.compile.fock import FockBasis, HierarchyState
from dqme.compile.fock.basis import SMALLER
from dqme.compile.local.space import SystemSpace

RTOL = 1e-11
"""The error allowed to the integration of one period."""

_VECTORS = 100
_RESTARTS = 10
_DIFFERENT = 1e-5


def periodic_state(
    equation: Equation, basis: FockBasis, start: HierarchyState | None, period: float
) -> Stationary:
    """Return the one periodic state at t = 0, or that which `start` leads to if it is given.

    Raises:
        ValueError: If no `start` is given and there are several.
        RuntimeError: If the solver does not converge.
    """
    space = SystemSpace(equation.system_modes)
    mixed = np.eye(space.dimension) / space.dimension
    state, error = _fixed_point(start or HierarchyState.from_matrix(equation, basis, mixed), period)
    if start is None:
        ket = np.random.default_rng(0).normal(size=2 * space.dimension).view(complex)
        random = np.outer(ket, ket.conj()) * np.equal.outer(space.parity, space.parity)
        seed = HierarchyState.from_matrix(equation, basis, random / random.trace().real)
        other, other_error = _fixed_point(seed, period)
        distance = abs(other.auxiliary() - state.auxiliary()).max()
        if distance > _DIFFERENT + 10 * (error + other_error):
            raise ValueError(
                "the periodic state is not unique: something is conserved, as under pure dephasing "
                "or with a decoupled level. Choose the state that the run starts from with `rho0`"
            )
        error = max(error, distance)
    return Stationary(
        state,
        np.zeros(0),
        np.zeros(0),
        error,
        False,
        len(state.values),
        state.auxiliary(),
        error,
        basis.is_complete,
        start is None,
    )


def _fixed_point(seed: HierarchyState, period: float) -> tuple[HierarchyState, float]:
    """Return the periodic state, and how far one more correction has moved it."""
    generator = Generator(seed.equation, seed.basis, [seed])
    size = generator.size
    nothing = scipy.sparse.coo_array((1, generator.size))
    require_memory(8 * _VECTORS * size, f"solving for {size:,} unknowns", SMALLER)

    def loss(x: Array) -> Array:
        """Return (1 − P)x."""
        check_deadline()
        (last,) = deque(propagate(generator, x, np.array([period]), nothing, rtol=RTOL), maxlen=1)
        if last.time != period:
            raise RuntimeError("the equation diverges within one period: raise the truncation")
        return np.asarray(x - last.vector)

    if not (trace := abs(seed.auxiliary().trace())):
        raise ValueError("`rho0` must be a density matrix, but has no populations")
    vector = generator.vector(seed) / trace
    operator = LinearOperator((size, size), loss, dtype=float)
    floor = RTOL / 100
    for gain in (1e-8, 1e-4):  # the second round measures and mends what the first has left
        residual = -loss(vector)
        # Round-off lets what is conserved drift, which GMRES would cancel by changing its value.
        drift = abs(generator.state(residual).auxiliary().trace())
        atol = floor * np.linalg.norm(vector) + 10 * drift
        options = {"rtol": gain, "atol": atol, "restart": _VECTORS, "maxiter": _RESTARTS}
        correction, failed = gmres(operator, residual, **options)
        vector = vector + correction
    if failed:
        raise RuntimeError(
            f"no periodic state is found for {size:,} unknowns, as can happen if many modes are "
            "barely damped: follow the dynamics in time"
        )
    moved = abs(generator.state(correction).auxiliary()).max()
    return generator.state(vector), float(moved)
