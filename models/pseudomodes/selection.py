"""The pseudomode models of one equation, from the crudest to the finest.

Baths with the same correlation functions share their fits, which are made for the Bohr
frequencies of them all. So a chain of any length costs one series of fits.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

from dqme._support.checks import listed
from dqme.algebra import Equation, Mode
from dqme.algebra.expressions import total
from dqme.models.bohr_frequencies import BohrSpectrum, Resolution, SystemLevels, term_sizes
from dqme.models.open_system import open_system
from dqme.models.pseudomodes.bath import PseudomodeBath, pseudomode_bath
from dqme.models.pseudomodes.bath_fit import BathFit, FitSeries
from dqme.models.pseudomodes.channels import Channels, channels
from dqme.models.pseudomodes.cutoffs import CutoffRequest
from dqme.models.pseudomodes.importance import RESOLVED_PHASE, line_widths
from dqme.models.pseudomodes.physical import PhysicalModel, mode_names

Levels = Mapping[str | None, int]
"""The levels that the user has fixed, by the name of the mode, or under None for all modes."""

_SOURCE_SHARE = 0.1  # of the tolerance, for the exponentials that stand for a spectral density
_FIT_SHARE = 0.5  # of the tolerance, for the fit of bosons; the rest is for their cutoffs
_FIRST_OUTPUT = 0.1  # of the run: the earliest time for which those exponentials are made
_WEAKEST_LINES = 1e-3  # of a coupling's strength, which are left out
_MOST_LINES = 16  # since the time of a fit grows with them


class Selection:
    """An equation that is ready to get pseudomodes for a run of that `duration`.

    Attributes:
        given: The equation as it was given.
        equation: The same with exponentials for each spectral density.
        system: Its Hamiltonian, jumps and baths.
        parts: The independent parts of the baths.
        owners: For each part, the position of its bath.
        series: For each part, its fits.
    """

    def __init__(self, equation: Equation, duration: float, tol: float) -> None:
        self.given = equation
        self.duration = duration
        self.tol = tol
        self.equation = equation.fitted(
            tol=_SOURCE_SHARE * tol, duration=duration, resolution=_FIRST_OUTPUT * duration
        )
        self.system = open_system(self.equation, duration)
        self.resolution = Resolution(
            absolute=RESOLVED_PHASE / duration, weakest=_WEAKEST_LINES, most_lines=_MOST_LINES
        )
        self.parts: list[Channels] = []
        self.owners: list[int] = []
        for position, bath in enumerate(self.system.baths):
            parts = channels(bath, duration)
            self.parts += parts
            self.owners += [position] * len(parts)
        self.series = self._fit_series()

    def fits(self, counts: Sequence[int | None], slack: float = 1) -> list[BathFit]:
        """Return a fit for each part, with the number of modes in `counts` for each bath.

        Where that is None, the fit has the fewest modes that meet `slack` times the tolerance.
        """
        fits = []
        for series, owner in zip(self.series, self.owners, strict=True):
            count = counts[owner]
            fits.append(
                series.with_modes(count) if count else series.within(slack * series.problem.tol)
            )
        return fits

    def baths(
        self,
        fits: Sequence[BathFit],
        dt: float,
        levels: Levels,
        *,
        positions: Iterable[int] | None = None,
        most_added: float = math.inf,
        most_quanta: float = math.inf,
    ) -> dict[int, PseudomodeBath]:
        """Return the pseudomodes of each part, by its position.

        Args:
            fits: One for each part.
            dt: The step, or 0 for continuous time.
            levels: The cutoffs that are fixed.
            positions: The parts that are wanted, by default all.
            most_added: The most qubits that a set of modes may have beyond one for each mode.
            most_quanta: What a conserved number allows in the modes of rotating-wave baths.
        """
        remaining = iter(self._fixed_levels(fits, levels))
        fixed = [list(islice(remaining, fit.num_modes)) for fit in fits]
        baths = {}
        for k in range(len(fits)) if positions is None else positions:
            budget = self._cutoff_budget(fits[k])
            request = CutoffRequest(budget, dt, fixed[k], most_quanta, most_added)
            baths[k] = pseudomode_bath(self.parts[k], fits[k], request)
        return baths

    def model(self, baths: Iterable[PseudomodeBath]) -> PhysicalModel:
        """Return the system with these `baths`."""
        system = self.system
        return PhysicalModel(
            self.equation, system.hamiltonian, system.jumps, list(baths), self.duration, self.tol
        )

    def _cutoff_budget(self, fit: BathFit) -> float:
        return max(self.tol - fit.error, (1 - _FIT_SHARE) * self.tol)

    def _fixed_levels(self, fits: Sequence[BathFit], levels: Levels) -> list[int | None]:
        pairs = zip(self.parts, fits, strict=True)
        kinds = [part.kind for part, fit in pairs for _ in range(fit.num_modes)]
        names = mode_names(self.system.modes, len(kinds))
        bosons = {name for name, kind in zip(names, kinds, strict=True) if kind != "fermionic"}
        if unknown := levels.keys() - {None, *bosons}:
            raise ValueError(
                f"`n_max` must name bosonic pseudomodes ({listed(bosons) or 'there are none'}), "
                f"but names {listed(unknown)}"
            )
        return [levels.get(name, levels.get(None)) for name in names]

    def _fit_series(self) -> list[FitSeries]:
        groups: dict[object, list[Channels]] = {}
        for part in self.parts:
            groups.setdefault(part.key, []).append(part)
        systems = self._levels()
        spectra = {}
        widths = {}
        for key, group in groups.items():
            own = [x.spectrum(part.couplings, self.resolution) for part in group for x in systems]
            spectra[key] = spectrum = BohrSpectrum.joined(own, self.resolution)
            widths[key] = line_widths(group[0], spectrum, self.duration).max() - spectrum.blur
        jumps = self._jump_widths()

        def damping(part: Channels) -> float:
            """Return how fast the jumps and the other baths damp the transitions of `part`."""
            others = [(x.modes, widths[x.key]) for x in self.parts if x is not part]
            return float(sum(width for modes, width in others + jumps if modes & part.modes))

        series = {}
        for key, group in groups.items():
            tol = self.tol * (1 if group[0].kind == "fermionic" else _FIT_SHARE)
            fastest = max(map(damping, group))
            series[key] = FitSeries(group[0], spectra[key], fastest, self.duration, tol)
        return [series[part.key] for part in self.parts]

    def _levels(self) -> list[SystemLevels]:
        """Return the bare system, and the system as the baths shift it, if a run can tell."""
        span = (0, self.duration)
        hamiltonians = [self.system.hamiltonian]
        shift = total(part.static_shift(self.duration) for part in self.parts)
        sizes = (size for key, size in term_sizes(shift, span).items() if key)
        if max(sizes, default=0) > self.resolution.absolute:
            hamiltonians.append(self.system.hamiltonian + shift)
        return [SystemLevels(hamiltonian, span) for hamiltonian in hamiltonians]

    def _jump_widths(self) -> list[tuple[set[Mode], float]]:
        """Return the modes of each jump, and how fast it damps their coherences."""
        widths = []
        for rate, jump in self.system.jumps:
            size = sum(term_sizes(rate * jump.dag() * jump, (0, self.duration)).values())
            # Dephasing by σz damps a coherence at twice its rate, and a decay at half of its own.
            widths.append((set(jump.modes), 2 * size if jump == jump.dag() else size / 2))
        return widths
