"""A correlation function as a sum of exponentials, with its error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from dqme.models.densities.arrays import Complexes
from dqme.models.densities.correlations import Correlation
from dqme.models.fitting.samples import Samples


@dataclass(frozen=True)
class Reference:
    """A true correlation function, computed only once something is compared with it."""

    compute: Callable[[], Correlation]
    floor: float

    @cached_property
    def correlation(self) -> Correlation:
        """The function."""
        return self.compute()

    @cached_property
    def samples(self) -> Samples:
        """The function, resolved down to `floor` times its peak."""
        return Samples(self.correlation, self.floor)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The exponentials of a bath, and the true correlation function that they stand for.

    Attributes:
        gamma: The decay rates: γ for bosons, γ⁻ for fermions.
        amplitudes: A row for each rate: η for bosons, η⁻ and η⁺* for fermions.
        method: How the exponentials were found.
        reference: What they stand for, or None if they are exact.
        terminator: For each column, the ∫₀^∞ C dt of a part that decays at once, if any does.
    """

    gamma: Complexes
    amplitudes: Complexes
    method: str
    reference: Reference | None
    terminator: Complexes | None = None

    @cached_property
    def error(self) -> float:
        """The ratio max |C(t) − Σ η e^(−γt)| / max |C(t)|, on times that no fit used."""
        return self.reference.samples.error(self.gamma, self.amplitudes) if self.reference else 0.0
