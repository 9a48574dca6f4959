"""The whole of ρ̃ as an MPS."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import inf, prod
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.algebra import BathOperator, Equation, ObservableLike, Superoperator
from dqme.algebra.fields.operator import require_even_for_leads
from dqme.backends.mps import arithmetic
from dqme.backends.mps.blocks import FockBlock, reordering_signs, to_blocks
from dqme.backends.mps.chain import Chain
from dqme.backends.mps.operators import static_mpo
from dqme.compile.fock.state import MIXED
from dqme.compile.history import recorded
from dqme.compile.local.space import STATE_TOLERANCE, SystemSpace
from dqme.compile.truncation import Truncation

LAYOUT_VERSION = 1
_HERMITIAN = 1e-11
_PURE = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class TrainState:
    """The system together with its dissipatons, as a matrix product state (MPS).

    `solve` takes it as `rho0`.

    Attributes:
        equation: The equation whose modes and scales it is written in.
        truncation: The limits under which it was found.
        chain: The sites of the MPS, with their bases.
        cores: For each site an array, indexed by bond, basis vector and bond.
        quanta: For each site of bosonic dissipatons, the most quanta that it holds at present.
        time: When a run reached it, if one did.
        resolution: The largest `Chain.dilution` of the observables that it is good for.
        tol: The tolerance of the search that found it, which runs from it then take too.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> equation = dqme.embed(s.x, dqme.BosonBath(s.z, [0.2 - 0.05j], [1.0]))
        >>> state = dqme.solve(equation, [1, 0], [1], bond_dim=8, keep_final_state=True).final_state
        >>> state.auxiliary().diagonal().real.round(2)
        array([0.33, 0.67])
    """

    equation: Equation
    truncation: Truncation
    chain: Chain
    cores: Sequence[Array]
    quanta: Sequence[int]
    time: float | None = None
    resolution: float = inf
    tol: float | None = None

    @property
    def rank(self) -> int:
        """The largest bond dimension."""
        return max(len(core) for core in self.cores)

    @property
    def odd_share(self) -> float:
        """The share of its squared norm that is odd in fermions, as all of c†ρ̃ is."""
        pairs = zip(self.chain.sites, self.cores, strict=True)
        flipped = [core * site.parities[:, None] for site, core in pairs]
        return (
            arithmetic.distance(self.cores, flipped) / (2 * arithmetic.norm(self.cores) or 1)
        ) ** 2

    @property
    def parity(self) -> int | None:
        """1 if ρ̃ is even in fermions, −1 if it is odd, and `None` if it is a mixture."""
        share = self.odd_share
        return 1 if share < _PURE else -1 if share > 1 - 2 * _PURE else None

    def compressed(self) -> Self:
        """Return the state with the smallest bonds that hold it, and with real cores if it can."""
        cores = arithmetic.rounded(self.cores)
        if self.chain.is_self_adjoint and np.iscomplexobj(cores[0]):
            adjoint = [core.conj() for core in cores]
            if arithmetic.distance(cores, adjoint) <= _HERMITIAN * np.linalg.norm(cores[0]):
                cores = arithmetic.rounded(arithmetic.real_part(cores), max(map(len, cores)))
        return replace(self, cores=cores)

    @recorded
    def apply(self, superoperator: ObservableLike) -> Self:
        """Return Sρ̃, for S written with `rho`. An operator O stands for `O * rho`."""
        return self.acted_on(self._resolve(superoperator)).compressed()

    def _resolve(self, superoperator: ObservableLike) -> Superoperator:
        if isinstance(superoperator, BathOperator):
            require_even_for_leads(superoperator, self.odd_share > MIXED)
        return self.equation.resolve(superoperator)

    def acted_on(self, superoperator: Superoperator) -> Self:
        """Return Sρ̃, not compressed, for an S in the dissipatons of the state's own equation."""
        cores = list(self.cores)
        quanta = list(self.quanta)
        span, operator = static_mpo(self.chain, superoperator)
        for i, part in zip(span, operator, strict=True):
            quanta[i] = min(quanta[i] + part.most_raised, sum(part.site.tops))
            core = part.times(arithmetic.padded(cores[i], part.site.size(quanta[i])), quanta[i])
            core = core[: 1 if i == span[0] else None, :, :, -1 if i == span[-1] else 0 :]
            cores[i] = core.reshape(prod(core.shape[:2]), core.shape[2], -1)
        resolution = self.resolution / self.chain.dilution(superoperator)
        return replace(self, cores=cores, quanta=quanta, resolution=resolution)

    def auxiliary(self, superoperator: ObservableLike = 1) -> NDArray[np.complex128]:
        """Return ⟨0|Sρ̃|0⟩, a matrix on the system. By default it is the reduced state.

        Args:
            superoperator: S, written with `rho`, such as `b1 * b2 * rho`. An operator O stands
                for `O * rho`.

        Raises:
            ValueError: If it holds an unknown mode, or the matrix is too large for the memory.
        """
        return self.acted_on(self._resolve(superoperator)).reduced()

    def reduced(self) -> NDArray[np.complex128]:
        """Return the reduced state ⟨0|ρ̃|0⟩, in the order of `equation.system_modes`."""
        space = SystemSpace(self.equation.system_modes)
        if self.chain.discount > 1:
            raise ValueError(
                f"an MPS of a system of {space.dimension:,} levels resolves only short "
                "products of operators, and not its whole matrix: ask for `observables`"
            )
        job = f"a matrix on {len(space.modes)} modes"
        require_memory(80 * space.dimension**2, job, "ask for `observables`")
        cores = [block.reshape(len(block), -1, block.shape[-1]) for block in self._system_cores()]
        modes = [site.mode for site in self.chain.sites if not site.mode.is_dissipaton]
        tensor = arithmetic.dense(cores).reshape([mode.size for mode in modes for _ in range(2)])
        axes = [2 * modes.index(mode) + side for side in range(2) for mode in space.modes]
        levels = {(mode, False): level[:, None] for mode, level in space.levels.items()}
        levels |= {(mode, True): level for mode, level in space.levels.items()}
        signs = reordering_signs(levels, [(m, side) for m in modes for side in (False, True)])
        return np.asarray(tensor.transpose(axes).reshape(space.dimension, -1) * signs)

    def _system_cores(self) -> list[Array]:
        """Return the MPS of ⟨0|ρ̃|0⟩, each core indexed by bond, ket, bra and bond."""
        cores = []
        carried = np.ones((1, 1))
        for site, core in zip(self.chain.sites, self.cores, strict=True):
            if site.mode.is_dissipaton:
                carried = carried @ core[:, 0]
            else:
                cores.append(site.as_matrices(np.tensordot(carried, core, 1)))
                carried = np.eye(core.shape[2])
        return [*cores[:-1], cores[-1] @ carried]

    def is_density_matrix(self) -> bool:
        """Return whether the reduced state is Hermitian with trace 1, unlike that of c†ρ̃."""
        cores = self._system_cores()
        trace = reduce(np.matmul, (np.einsum("aiib->ab", core) for core in cores)).item()
        if not abs(trace - 1) < STATE_TOLERANCE:
            return False
        if self.chain.discount == 1 and self.parity is None:
            matrix = self.reduced()
            return bool(abs(matrix - matrix.conj().T).max() <= STATE_TOLERANCE)
        own = []
        adjoint = []
        sites = (site for site in self.chain.sites if not site.mode.is_dissipaton)
        for site, core in zip(sites, cores, strict=True):
            core = FockBlock(site.slots, core).discounted(site.discount).core
            # The adjoint reverses a product of 2k odd sites, which gives i^(2k).
            phases = np.array([[1, 1j], [1j, 1]])[..., None] if site.mode.is_fermionic else 1
            own.append(core.reshape(len(core), -1, core.shape[-1]))
            adjoint.append((core.swapaxes(1, 2).conj() * phases).reshape(own[-1].shape))
        return arithmetic.distance(own, adjoint) <= STATE_TOLERANCE * arithmetic.norm(own)

    def blocks(self) -> list[FockBlock]:
        """Return the MPS in plain Fock bases."""
        return to_blocks(self.chain, self.cores, self.quanta)

    def arrays(self) -> dict[str, Array]:
        """Return the numbers that a checkpoint stores: each block with its modes and sides."""
        arrays = {"layout": np.array(LAYOUT_VERSION)}
        modes = self.equation.modes
        for i, (slots, core) in enumerate(self.blocks()):
            arrays[f"slots_{i}"] = np.array([(modes.index(mode), side) for mode, side in slots])
            arrays[f"core_{i}"] = core
        return arrays

    def __repr__(self) -> str:
        return f"TrainState({len(self.cores):,} sites, bond dimension {self.rank})"
