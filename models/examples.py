"""The four models of arXiv:2401.17255, with its parameters as defaults.

Each bath is the paper's Padé expansion in `terms` exponentials. It is taken as the definition of
the model, so its distance from the true correlation function (`tol`) draws no warning.
"""

from typing import Any

import numpy as np

from dqme.algebra import Fermion, Levels, Spin
from dqme.models.baths import BosonBath, FermionBath
from dqme.models.densities import Brownian, Drude, Lorentzian, SpectralDensity
from dqme.models.embedding import embed
from dqme.models.model import Model


def _pade_baths(
    kind: type[BosonBath | FermionBath],
    J: SpectralDensity,
    couplings: list[Any],
    temperature: float,
    terms: int,
) -> list[BosonBath | FermionBath]:
    first = kind.from_spectral_density(
        J, couplings[0], temperature, terms=terms, tol=np.inf, method="pade"
    )
    return [first, *(first.with_coupling(q) for q in couplings[1:])]


def spin_boson(
    *,
    bias: float = 1.0,
    tunnelling: float = 1.0,
    lam: float = 0.4,
    omega0: float = 1.0,
    zeta: float = 1.0,
    temperature: float = 0.5,
    terms: int = 3,
) -> Model:
    """Return H = Ωσz + Vσx with a Brownian bath on σz, starting from σz = +1.

    The paper's high-temperature case is `temperature=5, terms=2`, and needs `n_max=7`.

    Args:
        bias: The energy Ω.
        tunnelling: The energy V.
        lam: The reorganisation energy λ of the bath.
        omega0: The frequency ω₀ of the bath.
        zeta: The friction ζ of the bath.
        temperature: The temperature.
        terms: The number of exponentials.
    """
    s = Spin("s")
    baths = _pade_baths(BosonBath, Brownian(lam, omega0, zeta), [s.z], temperature, terms)
    equation = embed(bias * s.z + tunnelling * s.x, baths)
    return Model(
        equation, (1 + s.z) / 2, {"sigma_z": s.z}, np.linspace(0, 10, 101), n_max=3, dt=0.01
    )


def anderson(
    *,
    energy: float = -0.5,
    repulsion: float = 1.0,
    gamma: float = 0.125,
    width: float = 1.0,
    temperature: float = 0.125,
    terms: int = 3,
) -> Model:
    """Return H = E₀(n↑ + n↓) + U n↑n↓ with a Lorentzian band, starting doubly occupied.

    The observable `P0` is the probability that the impurity is empty.

    Args:
        energy: The level E₀.
        repulsion: The interaction U.
        gamma: The hybridisation Γ.
        width: The half-width W of the band.
        temperature: The temperature. The paper's other case is 0.25.
        terms: The number of exponentials for each spin.
    """
    up = Fermion("up")
    down = Fermion("down")
    baths = _pade_baths(FermionBath, Lorentzian(gamma, width), [up, down], temperature, terms)
    equation = embed(energy * (up.n + down.n) + repulsion * up.n * down.n, baths)
    empty = {"P0": (1 - up.n) * (1 - down.n)}
    return Model(equation, up.n * down.n, empty, np.linspace(0, 10, 101), dt=0.01, epsilon=0.005)


def exciton_dimer(
    *,
    energies: tuple[float, float] = (1.0, 1.0),
    hopping: float = 1.0,
    lam: float = 0.5,
    gamma: float = 5.0,
    temperature: float = 1.0,
    terms: int = 2,
) -> Model:
    """Return H = Σ ε_u |u⟩⟨u| + V(|1⟩⟨2| + |2⟩⟨1|), with a Drude bath on each site.

    Level 0 is the ground state. The paper gives no initial state; here site 1 is excited.

    Args:
        energies: The energies ε₁ and ε₂ of the sites.
        hopping: The coupling V.
        lam: The reorganisation energy λ of each bath.
        gamma: The cutoff γ of each bath.
        temperature: The temperature.
        terms: The number of exponentials for each site.
    """
    dimer = Levels("dimer", 3)
    first = dimer.ketbra(1, 1)
    second = dimer.ketbra(2, 2)
    epsilon1, epsilon2 = energies
    transfer = dimer.ketbra(1, 2) + dimer.ketbra(2, 1)
    baths = _pade_baths(BosonBath, Drude(lam, gamma), [first, second], temperature, terms)
    equation = embed(epsilon1 * first + epsilon2 * second + hopping * transfer, baths)
    return Model(
        equation, first, {"P1": first, "P2": second}, np.linspace(0, 10, 101), n_max=3, dt=0.01
    )


def double_anderson(
    *,
    repulsion: float = 12.0,
    cross_repulsion: float = 12.0,
    hopping: float = 10.0,
    gamma: float = 1.0,
    width: float = 50.0,
    temperature: float = 5.0,
    terms: int = 1,
) -> Model:
    """Return two impurities at half filling, each orbital with a Lorentzian band.

    H = Σ_u (ε n_u + U n_u↑ n_u↓) + U_C n₁n₂ + t Σ_s (a†_1s a_2s + h.c.), with ε = −U/2 − U_C.
    `P1` is the probability of two electrons on impurity 1 and none on 2, and `P_double` of four.

    The paper gives neither the initial state nor its single exponential. Here P1 starts at 1, and
    the exponential is the pole of the band, (ΓW/2) e^(−Wt). That is the Padé expansion of order
    zero, which knows no temperature: raise `terms` to see one.

    Args:
        repulsion: The interaction U on one impurity.
        cross_repulsion: The interaction U_C between the impurities.
        hopping: The hopping t.
        gamma: The hybridisation, the paper's Δ.
        width: The half-width W of the band.
        temperature: The temperature.
        terms: The number of exponentials for each orbital.
    """
    orbitals = [Fermion(name) for name in ("up1", "down1", "up2", "down2")]
    up1, down1, up2, down2 = orbitals
    n1 = up1.n + down1.n
    n2 = up2.n + down2.n
    double1 = up1.n * down1.n
    double2 = up2.n * down2.n
    transfer = up1.dag() * up2 + down1.dag() * down2
    hamiltonian = (
        -(repulsion / 2 + cross_repulsion) * (n1 + n2)
        + repulsion * (double1 + double2)
        + cross_repulsion * n1 * n2
        + hopping * (transfer + transfer.dag())
    )
    equation = embed(
        hamiltonian,
        _pade_baths(FermionBath, Lorentzian(gamma, width), orbitals, temperature, terms),
    )
    on_first = double1 * (1 - up2.n) * (1 - down2.n)
    observables = {"P1": on_first, "P_double": double1 * double2}
    return Model(equation, on_first, observables, np.linspace(0, 1, 101), dt=0.001, epsilon=0.005)
