"""The DQME-SQ equation of a Hamiltonian and its baths."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import sympy as sp

from dqme.algebra import Equation, Mode, commutator, rho
from dqme.algebra.equation import with_stand_ins
from dqme.algebra.expressions import total
from dqme.models.baths import Bath, system_operator


def embed(hamiltonian: Any, baths: Bath[Any] | Iterable[Bath[Any]] = ()) -> Equation:
    """Return the DQME-SQ equation of a system coupled to Gaussian baths (arXiv:2401.17255).

    For one bosonic bath, with ζ_k = √((η_k + η*_k̄)/2) and ξ_k = (η_k − η*_k̄)/(2iζ_k), it is

        dρ̃/dt = −i[H, ρ̃] − Σ γ_k b†_k b_k ρ̃ − i Σ ζ_k (b†_k + b_k)[Q, ρ̃] + Σ ξ_k b†_k {Q, ρ̃}.

    The dissipatons are named b_0, b_1, … through all baths in turn (bb_0, … if the system has a
    mode of such a name).

    Args:
        hamiltonian: The Hamiltonian H of the system. It may hold symbols and the time.
        baths: Any number of baths, of either statistics.

    Raises:
        ValueError: If `hamiltonian` is not Hermitian or changes the fermion parity.
    """
    hamiltonian = system_operator(hamiltonian, "hamiltonian", hermitian=True)
    listed = list(baths) if isinstance(baths, Iterable) else [baths]
    for bath in listed:
        if not isinstance(bath, Bath):
            raise TypeError(f"`baths` must be baths, such as `BosonBath`, but one is {bath!r}")
    taken = {
        mode.name
        for operator in (hamiltonian, *(q for b in listed for q in b.couplings))
        for mode in operator.modes
    }
    name = "b"
    while any(other.startswith(f"{name}_") for other in taken):
        name += "b"
    parts, count = [-sp.I * commutator(hamiltonian, rho)], 0
    stand_ins: dict[Mode, Mode] = {}
    repeats = Counter(listed)
    for bath in listed:
        dissipatons = bath.dissipatons(name, count)
        count += len(dissipatons)
        parts.append(bath.superoperator(dissipatons))
        if repeats[bath] == 1:  # or else its observables could mean either copy
            pairs = zip(bath.dissipatons(), dissipatons, strict=True)
            stand_ins |= {own.mode: b.mode for own, b in pairs}
    return with_stand_ins(total(parts), stand_ins)
