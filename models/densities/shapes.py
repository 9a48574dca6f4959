"""Spectral densities J(ω): the standard forms, any function, any table, and their sums."""

import numbers
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import real_number, warn
from dqme._support.files import PathLike
from dqme.models.densities.arrays import Reals, checked_energy, evaluate
from dqme.models.densities.piecewise import Piecewise
from dqme.models.densities.survey import survey
from dqme.models.densities.tabulated import scatter, warn_of_a_bridged_gap
from dqme.models.tables.columns import (
    Columns,
    LineWeight,
    Unit,
    checked_table,
    read_density,
    read_lines,
)
from dqme.models.tables.scaling import factors

NEAR_ZERO = 1e-40  # a frequency that stands for 0 in any unit, where a formula may be 0/0
_NEGLIGIBLE_AT_ZERO = 2e-3  # of a table's peak: a J(0) that is set to 0 without a warning
_MEANT_AT_ZERO = 0.05  # of its peak: a J(0) that is no background, and is left as it is
_NEAR_THE_ORIGIN = 0.01  # of its range: a table that starts here is meant to start at 0
_LEVEL = 1.05  # a J that grows by less over the lowest decade does not vanish at 0
_REAL = 1e-9  # of the largest |J|: an imaginary part that is round-off
_ACCURACY = 1e-11  # of the reorganisation energy
_UNDERFLOW = 1e4  # cutoffs, where e^(−x) is 0 and a power of x may overflow


class SpectralDensity:
    """A spectral density J(ω), from any function of the frequency.

    A bosonic bath uses J at ω > 0, a fermionic one on the whole axis. Spectral densities are
    called as `J(omega)`, and can be added, and multiplied or divided by positive numbers.

    Args:
        function: J(ω), for an array or for one number at a time. It must be real, not negative,
            0 outside its band, and fall off at least as 1/ω.

    Raises:
        TypeError: If `function` is not callable.

    Examples:
        >>> import dqme, numpy as np
        >>> J = dqme.SpectralDensity(lambda w: np.pi * w * np.exp(-abs(w))) + dqme.Drude(0.5, 2)
        >>> round(J.reorganisation_energy, 6)
        1.5
    """

    _poles: tuple[complex, ...] | None = None
    _landmarks: Reals = np.empty(0)  # the breakpoints, under the name that stored sweeps hash
    _is_zero = False

    __array_ufunc__ = None  # so that a NumPy number times J is a spectral density

    def __init__(self, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            raise TypeError(
                f"a spectral density must be a function of ω, but is a {type(function).__name__}: "
                "for a table use `SpectralDensity.from_table` or `SpectralDensity.from_file`"
            )
        self._function = function

    @staticmethod
    def from_table(omega: ArrayLike, values: ArrayLike, *, unit: Unit = None) -> "SpectralDensity":
        """Interpolate a table of J(ω) by shape-preserving cubics, with J = 0 outside it.

        For a bosonic bath, a table that starts at or near ω = 0 is made to start at J(0) = 0,
        with a warning if that is a noticeable change. A gap needs rows with J = 0: a stretch
        without rows is interpolated like any other, and draws a warning.

        Args:
            omega: The frequencies, ascending or descending, evenly spaced or not.
            values: J at those frequencies. For a lead or a `CorrelatedBath` with several
                couplings it may be a Hermitian matrix at each, indexed [ω, u, v].
            unit: The unit of both columns, such as `units.wavenumber`, or a factor for each.

        Raises:
            ValueError: If the columns differ in length, are not real and finite, or give one
                frequency two values.

        Examples:
            >>> import dqme
            >>> J = dqme.SpectralDensity.from_table([0, 1, 2, 4], [0, 0.5, 0.3, 0])
            >>> print(J(1), J(5))
            0.5 0.0
        """
        if np.ndim(values) == 3:
            return MatrixTable(omega, np.asarray(values), unit)
        return _given_table(*checked_table("omega", omega, values, real=True, unit=unit))

    @staticmethod
    def from_file(
        path: PathLike, *, columns: Columns = None, decimal: str | None = None, unit: Unit = None
    ) -> "SpectralDensity":
        """Read a text table of ω and J(ω), and interpolate it as `from_table` does.

        Args:
            path: The file. Its encoding, separator, title, header and comments are detected.
            columns: Which columns hold ω and J, counted from 0. This overrules the header.
            decimal: The decimal mark, "." or ",", for a file that leaves it in doubt.
            unit: The unit of both columns, such as `units.wavenumber`, or a factor for each.

        Raises:
            ValueError: If the file is broken or ambiguous, with the line and the cause.

        Examples:
            >>> import dqme, pathlib
            >>> _ = pathlib.Path("J.csv").write_text("omega (meV),J (meV)\\n0,0\\n5,2\\n20,0")
            >>> meV = dqme.units.meV
            >>> J = dqme.SpectralDensity.from_file("J.csv", unit=meV)
            >>> print(round(J(5 * meV) / meV, 6))
            2.0
        """
        return _given_table(*read_density(path, columns, decimal, unit))

    @staticmethod
    def from_lines(
        lines: PathLike | tuple[ArrayLike, ArrayLike],
        *,
        width: ArrayLike,
        weights: LineWeight | None = None,
        columns: Columns = None,
        decimal: str | None = None,
        unit: Unit = None,
    ) -> "SpectralDensity":
        """Broaden the lines J(ω) = π Σ S_k ω_k² δ(ω − ω_k) into Brownian oscillators.

        Each line keeps its reorganisation energy S_k ω_k, whatever its width.

        Args:
            lines: The arrays `(frequencies, weights)`, or the path of a table with those columns.
            width: The full width at half height, for all lines or for each. Like every other
                argument of a model it is in your working units: `unit` does not apply to it.
            weights: What the weights are, unless the header says so: "huang-rhys" for S_k,
                "coupling" for g_k = ω_k √S_k, or "reorganisation" for S_k ω_k.
            columns: Which columns hold the frequency and the weight, counted from 0.
            decimal: The decimal mark, "." or ",", for a file that leaves it in doubt.
            unit: The unit of the frequencies, and of weights that are energies.

        Raises:
            ValueError: If the table is broken, or nothing says what the weights are.

        Examples:
            >>> import dqme
            >>> lines = [100, 250], [0.05, 0.02]
            >>> J = dqme.SpectralDensity.from_lines(lines, weights="huang-rhys", width=10)
            >>> round(J.reorganisation_energy, 6)
            10.0
        """
        omega, energies = read_lines(lines, weights, columns, decimal, unit)
        if np.shape(width) not in ((), omega.shape):
            raise ValueError(
                f"`width` must be one number, or one for each of {len(omega)} lines, "
                f"but has the shape {np.shape(width)}"
            )
        widths = [real_number(w, "width", "positive") for w in np.broadcast_to(width, omega.shape)]
        return _Sum([(1.0, Brownian(*line)) for line in zip(energies, omega, widths, strict=True)])

    @property
    def poles(self) -> tuple[complex, ...] | None:
        """The poles below the real axis, repeated by their order, if J is known to be rational."""
        return self._poles

    @property
    def breakpoints(self) -> Reals:
        """Frequencies that a search for the features of J must not step over."""
        return self._landmarks

    landmarks = breakpoints  # its name in release 0.2

    @property
    def _is_data(self) -> bool:
        """Whether J holds a table."""
        return False

    @property
    def _noise(self) -> float:
        """The scatter of a table, relative to the peak of J."""
        return 0.0

    @cached_property
    def _flat_height(self) -> float:
        """The height of a flat band that has been given a remote cutoff, or else 0."""
        return 0.0

    @property
    def is_zero(self) -> bool:
        """Whether J is known to be 0. A function that only seems so may hide a narrow peak."""
        return self._is_zero

    def continued(self, omega: Any) -> Any:
        """Return J on an array of complex frequencies. Only for a J that has `poles`."""
        return self._formula(omega)

    def _formula(self, omega: Any) -> Any:
        values = evaluate(self._function, omega)
        if not values.imag.any():
            return values.real
        largest = np.nan_to_num(np.abs(values), posinf=0).max(initial=0)
        if np.any(np.abs(values.imag) > _REAL * largest):
            where = np.nanargmax(np.abs(values.imag))
            raise ValueError(
                f"`J` must be real, but J({omega.flat[where]:.4g}) is {values.flat[where]:.4g}"
            )
        return values.real

    def for_bosons(self) -> "SpectralDensity":
        """Return J as a bosonic bath uses it: a table is made to start at J(0) = 0."""
        return self

    def __call__(self, omega: ArrayLike) -> Any:
        """Return J(ω), for a number or an array."""
        return np.asarray(self._formula(np.asarray(omega, dtype=float)))[()]

    @property
    def reorganisation_energy(self) -> float:
        """The reorganisation energy λ = (1/π) ∫₀^∞ J(ω)/ω dω."""
        J = self.for_bosons()
        edges = survey(J, J.breakpoints, {0.0}, (1,), _ACCURACY).edges
        if not len(edges):
            return 0.0
        lower, upper = np.nan_to_num(J(NEAR_ZERO * np.array([1, 10])), posinf=0)
        if lower > 0 and upper < _LEVEL * lower:
            return np.inf

        def integrand(omega: Reals) -> Any:
            return (np.nan_to_num(J(omega), posinf=0, neginf=0) / omega)[:, None]

        integral = Piecewise(integrand, edges, _ACCURACY).fourier(np.zeros(1))
        return float(integral.real.item() / np.pi)

    def __add__(self, other: "SpectralDensity") -> "SpectralDensity":
        if not isinstance(other, SpectralDensity):
            return NotImplemented
        return _Sum([(1.0, self), (1.0, other)])

    def __radd__(self, other: int) -> "SpectralDensity":
        return self if other == 0 else NotImplemented  # the start of `sum`

    def __mul__(self, factor: float) -> "SpectralDensity":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return _Sum([(real_number(factor, "factor", "non-negative"), self)])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "SpectralDensity":
        return self * (1 / real_number(divisor, "divisor", "positive"))

    def __repr__(self) -> str:
        public = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(public) or '...'})"


class Drude(SpectralDensity):
    """The Drude spectral density J(ω) = 2λγω / (ω² + γ²).

    Args:
        lam: The reorganisation energy λ.
        gamma: The cutoff frequency γ.

    Examples:
        >>> import dqme
        >>> print(dqme.Drude(lam=0.5, gamma=2)(2))  # the peak is λ, at ω = γ
        0.5
    """

    def __init__(self, lam: float, gamma: float) -> None:
        self.lam = checked_energy(lam, "lam", "non-negative")
        self.gamma = checked_energy(gamma, "gamma", "positive")
        self._poles = (-1j * self.gamma,)
        self._is_zero = self.lam == 0

    def _formula(self, omega: Any) -> Any:
        x = omega / self.gamma
        return 2 * self.lam * x / (x**2 + 1)


class Brownian(SpectralDensity):
    """The Brownian oscillator J(ω) = 2λω₀²ζω / ((ω² − ω₀²)² + ζ²ω²), at any damping.

    Args:
        lam: The reorganisation energy λ.
        omega0: The oscillator's frequency ω₀.
        zeta: Its friction ζ. The damping is critical at ζ = 2ω₀.

    Examples:
        >>> import dqme
        >>> print(dqme.Brownian(lam=0.5, omega0=1, zeta=0.25)(1))  # 2λω₀/ζ at ω₀
        4.0
    """

    def __init__(self, lam: float, omega0: float, zeta: float) -> None:
        self.lam = checked_energy(lam, "lam", "non-negative")
        self.omega0 = checked_energy(omega0, "omega0", "positive")
        self.zeta = checked_energy(zeta, "zeta", "positive")
        half = self.zeta / (2 * self.omega0)
        fast = half + np.sqrt(complex(half**2 - 1))
        slow = fast.conjugate() if half < 1 else 1 / fast
        self._poles = (-1j * self.omega0 * fast, -1j * self.omega0 * slow)
        self._landmarks = np.array([self.omega0])
        self._is_zero = self.lam == 0

    def _formula(self, omega: Any) -> Any:
        x = omega / self.omega0
        damping = self.zeta / self.omega0
        return 2 * self.lam * damping * x / ((x**2 - 1) ** 2 + (damping * x) ** 2)


class Lorentzian(SpectralDensity):
    """The Lorentzian band J(ω) = ΓW² / ((ω − center)² + W²).

    Args:
        gamma: The height Γ.
        width: The half width W.
        center: The middle of the band, which does not move with the chemical potential.

    Examples:
        >>> import dqme
        >>> print(dqme.Lorentzian(gamma=0.2, width=5)([0, 5]))
        [0.2 0.1]
    """

    def __init__(self, gamma: float, width: float, center: float = 0) -> None:
        self.gamma = checked_energy(gamma, "gamma", "non-negative")
        self.width = checked_energy(width, "width", "positive")
        self.center = checked_energy(center, "center")
        self._poles = (self.center - 1j * self.width,)
        self._landmarks = np.array([self.center])
        self._is_zero = self.gamma == 0

    def _formula(self, omega: Any) -> Any:
        return self.gamma / (((omega - self.center) / self.width) ** 2 + 1)


class Ohmic(SpectralDensity):
    """The spectral density J(ω) = α ω^s cutoff^(1−s) e^(−ω/cutoff), and 0 at ω < 0.

    Args:
        alpha: The dimensionless coupling α.
        cutoff: The cutoff frequency.
        s: The power: sub-Ohmic below 1, super-Ohmic above.

    Examples:
        >>> import dqme, numpy as np
        >>> round(dqme.Ohmic(alpha=0.1 * np.pi, cutoff=5).reorganisation_energy, 6)  # α·cutoff/π
        0.5
    """

    def __init__(self, alpha: float, cutoff: float, s: float = 1) -> None:
        self.alpha = checked_energy(alpha, "alpha", "non-negative")
        self.cutoff = checked_energy(cutoff, "cutoff", "positive")
        self.s = real_number(s, "s", "positive")
        self._is_zero = self.alpha == 0

    def _formula(self, omega: Any) -> Any:
        x = np.clip(omega / self.cutoff, 0, _UNDERFLOW)
        return self.alpha * self.cutoff * x**self.s * np.exp(-x)


class _Sum(SpectralDensity):
    def __init__(self, parts: list[tuple[float, SpectralDensity]]) -> None:
        self._parts: list[tuple[float, SpectralDensity]] = [
            (outer * inner, density)
            for outer, part in parts
            for inner, density in (part._parts if isinstance(part, _Sum) else [(1.0, part)])
        ]
        self._landmarks = np.concatenate([part.breakpoints for _, part in parts])
        self._is_zero = all(factor == 0 or part._is_zero for factor, part in parts)
        if all(part._poles is not None for _, part in parts):
            orders: Counter[complex] = Counter()
            for _, part in parts:
                orders |= Counter(part._poles)
            self._poles = tuple(orders.elements())

    def _formula(self, omega: Any) -> Any:
        return sum(factor * part._formula(omega) for factor, part in self._parts)

    @property
    def _is_data(self) -> bool:
        return any(factor and part._is_data for factor, part in self._parts)

    @property
    def _noise(self) -> float:
        if not self._is_data:
            return 0.0
        rows = self.breakpoints
        scatters = [factor * part._noise * part(rows).max() for factor, part in self._parts]
        return float(np.linalg.norm(scatters) / (self(rows).max() or 1))

    @cached_property
    def _flat_height(self) -> float:
        return max(factor * part._flat_height for factor, part in self._parts)

    def for_bosons(self) -> SpectralDensity:
        return _Sum([(factor, part.for_bosons()) for factor, part in self._parts])

    def __repr__(self) -> str:
        return " + ".join(f"{c!r} * " * (c != 1) + repr(part) for c, part in self._parts)


def _given_table(omega: Reals, values: Reals) -> SpectralDensity:
    warn_of_a_bridged_gap(omega, values)
    return _Table(omega, values)


class _Table(SpectralDensity):
    def __init__(self, omega: Reals, values: Reals) -> None:
        from scipy.interpolate import PchipInterpolator

        self._values = values
        self._landmarks = omega
        self._unit = np.abs(omega).max()
        self._height = np.abs(values).max() or 1.0
        with np.errstate(over="ignore"):  # SciPy inverts slopes, which may be subnormal
            self._cubic = PchipInterpolator(
                omega / self._unit, values / self._height, extrapolate=False
            )

    def _formula(self, omega: Any) -> Any:
        return self._height * np.nan_to_num(self._cubic(omega / self._unit))

    @property
    def _is_data(self) -> bool:
        return True

    @property
    def _noise(self) -> float:
        return scatter(self.breakpoints, self._values) / float(self._height)

    def for_bosons(self) -> SpectralDensity:
        """Start at J(0) = 0: a gap there would add a slow tail to C(t), and noise an infinity."""
        above = self.breakpoints > 0
        omega = self.breakpoints[above]
        values = self._values[above]
        if len(omega) < 2 or abs(self(0)) > _MEANT_AT_ZERO * self._height:
            return self
        if omega[0] > max(2 * (omega[1] - omega[0]), _NEAR_THE_ORIGIN * omega[-1]):
            return self
        if (share := abs(self(0)) / self._height) > _NEGLIGIBLE_AT_ZERO:
            warn(
                f"the table's J(0) is {share:.1%} of its peak, and was set to 0: a bosonic bath "
                "with J(0) > 0 has an infinite reorganisation energy. Subtract the background, or "
                "set that entry to 0 yourself"
            )
        return _Table(np.append(0, omega), np.append(0, values))

    def __repr__(self) -> str:
        return f"<table of J(ω) from ω = {self.breakpoints[0]:g} to {self.breakpoints[-1]:g}>"


class MatrixTable(SpectralDensity):
    """A table of matrices J_uv(ω), which a bath with several couplings interpolates.

    Attributes:
        matrices: The matrix at each of the `breakpoints`.
    """

    def __init__(self, omega: ArrayLike, matrices: Any, unit: Unit) -> None:
        entries = matrices.reshape(len(matrices), -1).T
        rows, values = checked_table("omega", omega, *entries, real=False)
        if len(rows) < 2 or matrices.shape[1] != matrices.shape[2]:
            raise ValueError(
                f"`values` must be square matrices, but has the shape {matrices.shape}"
            )
        frequency_unit, value_unit = factors(unit, (1, 1))
        order = np.argsort(frequency_unit * rows)
        self._landmarks = frequency_unit * rows[order]
        self.matrices = value_unit * values[order].reshape(-1, *matrices.shape[1:])
        warn_of_a_bridged_gap(self.breakpoints, np.einsum("wuu->w", self.matrices).real)

    def projected(self, probe: Any) -> SpectralDensity:
        """Return the table of x†J(ω)x, for the vector x = `probe`."""
        return _Table(self.breakpoints, (self.matrices @ probe @ probe.conj()).real)

    def _formula(self, omega: Any) -> Any:
        raise ValueError(
            "a table of matrices is no single spectral density: give it to a `FermionBath` or a "
            "`CorrelatedBath`, with a list of couplings"
        )

    def __repr__(self) -> str:
        return f"<table of J_uv(ω) from ω = {self.breakpoints[0]:g} to {self.breakpoints[-1]:g}>"
