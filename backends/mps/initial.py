"""Any initial state as an MPS, without a matrix of the whole system."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation, Kind, StateLike, rho
from dqme.backends.common.backend import State
from dqme.backends.mps.blocks import FockBlock, from_blocks, from_entries, with_one_string
from dqme.backends.mps.chain import Chain, chain_for
from dqme.backends.mps.sites import Slot
from dqme.backends.mps.state import LAYOUT_VERSION, TrainState
from dqme.compile.fock import HierarchyState
from dqme.compile.fock.state import scale_ratio
from dqme.compile.local.space import STATE_TOLERANCE, SystemSpace
from dqme.compile.local.states import state_factors
from dqme.compile.truncation import Truncation

_SMALL_KET = 256  # a longer one is never made a matrix


def initial_state(
    equation: Equation, rho0: StateLike | State, truncation: Truncation
) -> TrainState:
    """Return a user's `rho0`, checked, on the chain of `equation`."""
    chain = chain_for(equation, truncation.n_max)
    space = SystemSpace(equation.system_modes)

    def assembled(blocks: Sequence[FockBlock]) -> TrainState:
        return TrainState(equation, truncation, chain, *from_blocks(chain, blocks))

    if isinstance(rho0, State):
        blocks = _saved_blocks(rho0, equation, chain, truncation.bond_dim)
        resolution = rho0.resolution if isinstance(rho0, TrainState) else np.inf
        return replace(assembled(blocks), time=rho0.time, resolution=resolution).compressed()
    if space.dimension > _SMALL_KET and not space.operators(rho0):
        array = space.array(rho0)
        if array.ndim == 1:
            return assembled(_pure_blocks(array, equation, chain)).compressed()
    factors = state_factors(equation, rho0)
    if factors[0].operator is None:
        matrix = factors[0].matrix
        levels = _system_levels(space, *matrix.nonzero())
        return assembled(from_entries(chain, levels, matrix[matrix != 0], None)).compressed()
    state = assembled([FockBlock(site.slots, site.identity_block()) for site in chain.sites])
    for factor in factors:
        assert factor.operator is not None
        state = state.acted_on(factor.operator * rho)
        state = state.compressed() if state.rank > 1 else state
    return state.compressed()


def restored(equation: Equation, arrays: Mapping[str, Array], truncation: Truncation) -> TrainState:
    """Return the state that gave these `arrays`."""
    if (layout := int(arrays["layout"])) > LAYOUT_VERSION:
        raise ValueError(f"the MPS has the layout {layout}, which is new; upgrade dqme")
    modes = equation.modes
    chain = chain_for(equation, truncation.n_max)
    blocks = [
        FockBlock(
            tuple((modes[k], bool(side)) for k, side in arrays[f"slots_{i}"]), arrays[f"core_{i}"]
        )
        for i in range(len(arrays) // 2)
    ]
    return TrainState(equation, truncation, chain, *from_blocks(chain, blocks)).compressed()


def moved(state: TrainState, equation: Equation, is_stationary: bool = False) -> TrainState:
    """Return `state` on the chain that suits `equation`, for a run or for a linear solve."""
    if equation is state.equation and not is_stationary:
        return state
    chain = chain_for(equation, state.truncation.n_max, is_stationary)
    if chain == state.chain:
        return state
    cores, quanta = from_blocks(chain, state.blocks())
    return replace(state, chain=chain, cores=cores, quanta=quanta).compressed()


def _system_levels(space: SystemSpace, *sides: Array) -> dict[Slot, Array]:
    """Return the levels of the modes in these basis states of the ket, and then of the bra."""
    return {
        (mode, bool(is_bra)): levels
        for is_bra, states in enumerate(sides)
        for mode, levels in zip(space.modes, np.unravel_index(states, space.dims), strict=True)
    }


def _pure_blocks(ket: Array, equation: Equation, chain: Chain) -> list[FockBlock]:
    """Return |ψ⟩⟨ψ| from the MPS of ψ."""
    space = SystemSpace(equation.system_modes)
    trace = np.linalg.norm(ket) ** 2
    if abs(trace - 1) > STATE_TOLERANCE:
        raise ValueError(f"`rho0` must have trace 1, but has {trace:.8g}")
    has_leads = any(mode.kind is Kind.FERMION_DISSIPATON for mode in equation.modes)
    if has_leads and min(abs(ket[space.parity == p]).max() for p in (1, -1)) > STATE_TOLERANCE:
        raise ValueError("`rho0` must not superpose even and odd numbers of fermions")
    halves = from_entries(chain, _system_levels(space, *ket.nonzero()), ket[ket != 0], None)
    blocks = []
    for slots, half in halves:
        if len(slots) == 1 or not slots[1][1]:  # bosonic dissipatons, in the vacuum
            core = np.einsum("a...b,c...d->ac...bd", half, half.conj())
        else:
            core = np.einsum("aib,cjd->acijbd", half[:, :, 0], half[:, :, 0].conj())
        blocks.append(FockBlock(slots, core.reshape(len(half) ** 2, *core.shape[2:-2], -1)))
    return with_one_string(blocks)


def _saved_blocks(
    state: State, equation: Equation, chain: Chain, bond_dim: int | None
) -> list[FockBlock]:
    """Return a state of either solver in the dissipatons of `equation`, which may be rescaled."""
    assert isinstance(state, TrainState | HierarchyState)
    arrays = state.cores if isinstance(state, TrainState) else [state.values]
    if not all(np.isfinite(array).all() and array.any() for array in arrays):
        raise ValueError("`rho0` must be finite and not zero")
    if isinstance(state, TrainState):
        slots = state.chain.scales
        ratios = {slot: scale_ratio(state.equation, equation, slot) for slot in slots}
        return [block.scaled(ratios) for block in state.blocks()]
    state = state.rescaled_for(equation)
    space = SystemSpace(equation.system_modes)
    ados, *sides = np.unravel_index(state.indices, (state.basis.size, *[space.dimension] * 2))
    levels = _system_levels(space, *sides)
    ados, inverse = np.unique(ados, return_inverse=True)
    for slot, counted in zip(state.basis.slots, np.eye(len(state.basis.slots)), strict=True):
        levels[slot] = state.basis.weigh(counted, ados).real.astype(np.int16)[inverse]
    return from_entries(chain, levels, state.values, bond_dim)
