"""The number of excitations, which caps the quanta in the modes of a rotating-wave bath.

Such a bath gains a quantum only when the system loses one. If nothing else adds any, its modes
never hold more than the system had at the start, and a cutoff there is exact.
"""

from collections.abc import Sequence

from dqme.algebra import Factor, Kind, Mode, Operator, commutator
from dqme.algebra.expressions import total
from dqme.models.open_system import OpenSystem
from dqme.models.pseudomodes.channels import Channels


def excitations(mode: Mode) -> list[int]:
    """Return the excitations in each level of `mode`. A spin's level 0 is up, which has one."""
    return [1, 0] if mode.kind is Kind.SPIN else list(range(mode.size))


def excitations_only_fall(system: OpenSystem, parts: Sequence[Channels]) -> bool:
    """Return whether the excitations of the system and of its rotating-wave baths never rise.

    The Hamiltonian and all other baths must then keep their number. Jumps may lower it, and so may
    the coupling of a rotating-wave bath in its vacuum.
    """
    if not any(part.kind == "rotating" for part in parts):
        return False
    number = total(map(_number_operator, system.modes))

    def lowers(operator: Operator, by: int) -> bool:
        return bool(commutator(number, operator) + by * operator == 0)

    for part in parts:
        is_rotating = part.kind == "rotating"
        functions = part.correlations
        if is_rotating and (functions.weights[:, 1, 1].any() or functions.white[1, 1]):
            return False
        if not all(lowers(coupling, int(is_rotating)) for coupling in part.couplings):
            return False
    jumps_fall = all(lowers(jump, 0) or lowers(jump, 1) for _, jump in system.jumps)
    return jumps_fall and lowers(system.hamiltonian, 0)


def _number_operator(mode: Mode) -> Operator:
    if mode.kind is Kind.SPIN:
        return Operator({(Factor(mode, 0, 1),): 0.5})  # σz/2, as a constant does not matter
    if mode.kind is Kind.LEVELS:
        return Operator({(Factor(mode, n, n, is_ketbra=True),): n for n in range(mode.size)})
    return Operator({(Factor(mode, 1, 1),): 1})
