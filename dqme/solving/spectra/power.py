"""Power spectra, cross-spectra and spectral functions, at real frequencies."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import real_array, real_number
from dqme._support.jit import Array
from dqme.algebra import Equation, ObservableLike, Operator, StateLike, anticommutator, rho
from dqme.backends.common.backend import State
from dqme.compile.qubits.encoding import Encoded
from dqme.solving.arrays import Computed
from dqme.solving.job import Job
from dqme.solving.options import Keywords, Options, takes_options
from dqme.solving.pathways import is_list_of_operators
from dqme.solving.spectra.transforms import Correlator, laplace_transforms, with_adjoint
from dqme.solving.states.initial import has_odd_parity


@takes_options
def spectrum(
    equation: Equation | Encoded,
    operator: ObservableLike | tuple[ObservableLike, ObservableLike],
    frequencies: ArrayLike,
    *,
    rho0: StateLike | State | None = None,
    broadening: float = 0.0,
    **options: Unpack[Keywords],
) -> Computed:
    """Return S(ω) = 2 Re ∫₀^∞ e^(iωt) ⟨O†(t)O(0)⟩ dt, without the δ(ω) of the mean values.

    With the dipole as O it is the absorption line shape: ω is the energy that O puts in. With
    a lead's `current` it is the current noise, and S(0) is the rate at which the variance of the
    transferred charge grows.

    A pair (A, B) gives the cross-spectrum ∫ e^(iωt) ⟨δA†(t) δB(0)⟩ dt over all t, which is complex.
    Negative times are those of a stationary state: ⟨A†(−t)B(0)⟩ = ⟨B†(t)A(0)⟩*.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        operator: O, an operator or a matrix on the system, or a quantity of a bath. Or a pair.
        frequencies: The frequencies ω, in any order and at any spacing.
        rho0: The state at time 0, as for `solve`. By default the steady state.
        broadening: η in an extra factor e^(−ηt), which shows lines that have no width.
        **options: `tol`, `rtol`, `depth`, `n_max`, `method`, `bond_dim`, `time_limit` and `remake`,
            as for `solve`.

    Returns:
        The values, shaped like `frequencies`. The array also has `errors`, `equation` and
        `settings`, as a `Result` does.

    Raises:
        ValueError: If the equation depends on the time, `operator` mixes fermion parities, or
            `rho0` is left out and the equation has no unique steady state.
        RuntimeError: If the solver does not converge.

    Warns:
        UserWarning: If `rtol` or `tol` is missed, or the spectrum of a steady state is negative.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> atom = dqme.embed(0.5 * s.z) + 0.2 * dqme.dissipator(s.minus)
        >>> dqme.spectrum(atom, s.plus, [0.9, 1.0, 1.1]).round(3)
        array([10., 20., 10.])
    """
    operators: Any = operator if is_list_of_operators(operator) else [operator]
    job = Job(equation, rho0, operators, Options.checked(options))
    z = _complex_frequencies(frequencies, broadening)
    if not is_list_of_operators(operator):
        o = with_adjoint(job.equation, operators[0])
        return laplace_transforms(job, [Correlator(2 * o.dag(), o)], z, _real, is_positive=True)
    if len(operators) != 2:
        raise ValueError(f"`operator` must be one operator or a pair, but is {len(operators)}")
    a, b = (with_adjoint(job.equation, each) for each in operators)
    halves = [Correlator(a.dag(), b), Correlator(b.dag(), a)]
    return laplace_transforms(job, halves, z, lambda found: found[0] + found[1].conj())


@takes_options
def spectral_function(
    equation: Equation | Encoded,
    operator: ObservableLike,
    frequencies: ArrayLike,
    *,
    rho0: StateLike | State | None = None,
    broadening: float = 0.0,
    **options: Unpack[Keywords],
) -> Computed:
    """Return A(ω) = −Im G^R(ω)/π = (1/π) Re ∫₀^∞ e^(iωt) ⟨{c(t), c†(0)}⟩ dt, with ∫A dω = 1.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        operator: The annihilator c, or any operator that is odd in fermions.
        frequencies: The frequencies ω, in any order and at any spacing.
        rho0: The state at time 0, as for `solve`. By default the steady state.
        broadening: η in an extra factor e^(−ηt), which shows lines that have no width.
        **options: `tol`, `rtol`, `depth`, `n_max`, `method`, `bond_dim`, `time_limit` and `remake`,
            as for `solve`.

    Returns:
        The values, shaped like `frequencies`. The array also has `errors`, `equation` and
        `settings`, as a `Result` does.

    Raises:
        ValueError: If the equation depends on the time, `operator` is not odd, or `rho0` is left
            out and the equation has no unique steady state.
        RuntimeError: If the solver does not converge.

    Warns:
        UserWarning: If `rtol` or `tol` is missed, or the spectral function of a steady state is
            negative.

    Examples:
        >>> import dqme
        >>> c = dqme.Fermion("c")
        >>> level = dqme.embed(0.5 * c.n) + 0.2 * dqme.dissipator(c)
        >>> dqme.spectral_function(level, c, [0.5, 0.6]).round(3)
        array([3.183, 1.592])
    """
    job = Job(equation, rho0, [operator], Options.checked(options))
    c = with_adjoint(job.equation, operator)
    if not isinstance(c, Operator) or not has_odd_parity(c * rho, "operator"):
        raise ValueError(f"`operator` must be odd in fermions, like c, but is {c}; see `spectrum`")
    correlator = Correlator(c / np.pi, anticommutator(c.dag(), rho))
    z = _complex_frequencies(frequencies, broadening)
    return laplace_transforms(job, [correlator], z, _real, is_positive=True)


def _complex_frequencies(frequencies: ArrayLike, broadening: float) -> Array:
    """Return z = ω + iη, in the shape of `frequencies`."""
    omega = real_array(np.ravel(frequencies), "frequencies")
    z = omega + 1j * real_number(broadening, "broadening", "non-negative")
    return z.reshape(np.shape(frequencies))


def _real(transforms: Array) -> Array:
    return np.asarray(transforms[0].real)
