"""Retarded Green's functions and the self-energy, at complex frequencies."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.jit import Array
from dqme.algebra import (
    Equation,
    ObservableLike,
    Operator,
    StateLike,
    anticommutator,
    commutator,
    rho,
)
from dqme.backends.common.backend import State
from dqme.compile.qubits.encoding import Encoded
from dqme.solving.arrays import Computed
from dqme.solving.job import Job
from dqme.solving.options import Keywords, Options, takes_options
from dqme.solving.pathways import is_list_of_operators
from dqme.solving.spectra.transforms import Correlator, laplace_transforms, with_adjoint
from dqme.solving.states.initial import has_odd_parity


@takes_options
def greens_function(
    equation: Equation | Encoded,
    c: ObservableLike | Sequence[ObservableLike],
    z: ArrayLike,
    *,
    rho0: StateLike | State | None = None,
    **options: Unpack[Keywords],
) -> Computed:
    """Return the retarded Green's function G(z) = −i ∫₀^∞ e^(izt) ⟨{c(t), c†(0)}⟩ dt.

    An operator that is even in fermions, such as a boson's annihilator, has the commutator in place
    of the anticommutator. In equilibrium, G(μ + iωₙ) is the Matsubara Green's function.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        c: An operator or a matrix on the system. A list gives the matrix G_ij of c_i and c_j†.
        z: The complex frequencies, with Im z ≥ 0.
        rho0: The state at time 0, as for `solve`. By default the steady state.
        **options: `tol`, `rtol`, `depth`, `n_max`, `method`, `bond_dim`, `time_limit` and `remake`,
            as for `solve`.

    Returns:
        The values, shaped like `z`, and with two more axes for a list of operators. The array also
        has `errors`, `equation` and `settings`, as a `Result` does.

    Raises:
        ValueError: If the equation depends on the time, the operators differ in fermion parity, or
            `rho0` is left out and the equation has no unique steady state.

    Examples:
        >>> import dqme
        >>> c = dqme.Fermion("c")
        >>> level = dqme.embed(0.5 * c.n) + 0.2 * dqme.dissipator(c)
        >>> dqme.greens_function(level, c, [0.6, 0.5 + 0.4j]).imag.round(3)  # 1/(z − 0.5 + 0.1i)
        array([-5., -2.])
    """
    job = Job(equation, rho0, _listed(c), Options.checked(options))
    operators = _operators(job.equation, c)
    correlators = _correlators(operators, operators)

    def combine(transforms: Array) -> Array:
        matrix = -1j * _as_matrices(transforms, len(operators))
        return matrix if is_list_of_operators(c) else matrix[..., 0, 0]

    return laplace_transforms(job, correlators, _upper_half_plane(z), combine)


@takes_options
def self_energy(
    equation: Equation | Encoded,
    c: ObservableLike | Sequence[ObservableLike],
    z: ArrayLike,
    *,
    interaction: ObservableLike | None = None,
    rho0: StateLike | State | None = None,
    **options: Unpack[Keywords],
) -> Computed:
    """Return the self-energy Σ(z) of the interaction, in G(z) = 1/(z − ε − Δ(z) − Σ(z)).

    It is found as Σ = F G⁻¹, where F is the Green's function of [c, H_int] and c† (Bulla, Hewson
    and Pruschke, J. Phys.: Condens. Matter 10, 8365). Unlike Dyson's equation, that takes no
    difference of large numbers.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        c: The annihilator of an orbital. Orbitals that mix must be given together, as a list.
        z: The complex frequencies, with Im z ≥ 0.
        interaction: H_int. By default it is all of the Hamiltonian that is not quadratic in
            fermions, and the coupling to each bosonic bath. So Σ holds the Hartree term U⟨n⟩.
        rho0: The state at time 0, as for `solve`. By default the steady state.
        **options: `tol`, `rtol`, `depth`, `n_max`, `method`, `bond_dim`, `time_limit` and `remake`,
            as for `solve`.

    Returns:
        The values, shaped as those of `greens_function`, with `errors`, `equation` and `settings`.

    Raises:
        ValueError: If `c` is not odd in fermions, or as `greens_function` does.

    Examples:
        >>> import numpy as np
        >>> import dqme
        >>> up, down = dqme.Fermion("up"), dqme.Fermion("down")
        >>> atom = dqme.embed(2 * up.n * down.n - up.n - down.n)
        >>> dqme.self_energy(atom, up, [2j], rho0=np.eye(4) / 4).round(3)
        array([1.-0.5j])
    """
    job = Job(equation, rho0, _listed(c), Options.checked(options))
    operators = _operators(job.equation, c)
    if not has_odd_parity(operators[0] * rho, "c"):
        raise ValueError(f"`c` must be the annihilator of a fermion, but is {operators[0]}")
    if interaction is None:
        interaction = _interaction(job.equation)
    coupling = with_adjoint(job.equation, interaction, "interaction")
    forces = [commutator(operator, coupling) for operator in operators]
    correlators = _correlators(forces, operators) + _correlators(operators, operators)

    def combine(transforms: Array) -> Array:
        f, g = (_as_matrices(half, len(operators)) for half in np.split(transforms, 2))
        with np.errstate(invalid="ignore"):  # a truncation may have diverged
            matrix = f @ np.linalg.inv(g)
        return matrix if is_list_of_operators(c) else matrix[..., 0, 0]

    return laplace_transforms(job, correlators, _upper_half_plane(z), combine)


def _listed(c: Any) -> list[Any]:
    return list(c) if is_list_of_operators(c) else [c]


def _operators(equation: Equation, c: Any) -> list[Operator]:
    """Return a user's `c` as a list of operators on the system, all of one fermion parity."""
    operators: list[Any] = [with_adjoint(equation, each, "c") for each in _listed(c)]
    for operator in operators:
        if not isinstance(operator, Operator):
            raise ValueError(f"`c` must be an operator on the system, but is {operator}")
    if len({has_odd_parity(operator * rho, "c") for operator in operators}) > 1:
        raise ValueError("the operators in `c` must be all even or all odd in fermions")
    return operators


def _correlators(later: Sequence[Any], earlier: Sequence[Operator]) -> list[Correlator]:
    """Return ⟨{A(t), B†}⟩, or ⟨[A(t), B†]⟩ for even operators, for each A and B in turn."""
    bracket = anticommutator if has_odd_parity(earlier[0] * rho, "c") else commutator
    return [Correlator(a, bracket(b.dag(), rho)) for a in later for b in earlier]


def _as_matrices(transforms: Array, size: int) -> Array:
    return np.moveaxis(transforms, 0, -1).reshape(*transforms.shape[1:], size, size)


def _upper_half_plane(z: ArrayLike) -> Array:
    """Return `z` as complex numbers with Im z ≥ 0, or refuse it."""
    values = np.asarray(z)
    if values.dtype.kind not in "iufc":
        raise TypeError(f"`z` must be complex numbers, but is {z!r}")
    if not values.size or not np.isfinite(values).all():
        raise ValueError(f"`z` must be one or more finite numbers, but is {z!r}")
    if (values.imag < 0).any():
        raise ValueError(
            f"`z` must have Im z ≥ 0, but holds {values.flat[values.imag.argmin()]:g}; "
            "below the real axis, G(z) is the adjoint of G(z*)"
        )
    return values.astype(complex)


def _interaction(equation: Equation) -> Any:
    """Return what keeps the fermions of `equation` from being free."""
    if not isinstance(equation.hamiltonian, Operator):
        raise ValueError("`interaction` must be given, unless `embed` was given a Hamiltonian")

    def is_quadratic(monomial: Any) -> bool:
        return sum(f.p + f.q if f.mode.is_fermionic else np.inf for f in monomial) <= 2

    terms = equation.hamiltonian.terms.items()
    interaction = Operator({key: value for key, value in terms if not is_quadratic(key)})
    bosonic = {bath.key: bath for bath in equation.baths if not bath.fields[0].is_odd}
    return sum((bath.coupling_energy for bath in bosonic.values()), interaction)
