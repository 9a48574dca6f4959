"""Raising a program's success probability."""

import math
from dataclasses import replace

from dqme._support.checks import whole_number
from dqme._support.memory import TooLargeError
from dqme.backends.circuits.postselected.amplitudes import AmplitudeProgram
from dqme.backends.circuits.program import Program, require_program

_LEAST_LOG10_SUCCESS = -12  # a million rounds


def amplify(program: Program, *, rounds: int | None = None) -> Program:
    """Return `program` with amplitude amplification around all of it, the preparation included.

    A success probability sin²θ becomes sin²((2·rounds + 1)θ), for 2·rounds + 1 times the gates,
    and the state of a successful run stays the same. The m ancilla measurements give way to a
    counter of failures on ⌈log₂(m + 1)⌉ qubits, which is measured once, at the end.

    Args:
        program: The program.
        rounds: The number of rounds; by default the best, ⌊π/4θ⌋, with θ from a simulation.
            With 0, the measurements are only deferred, for devices that measure at the end alone.

    Returns:
        The amplified program, which gives the last time only.

    Raises:
        ValueError: If `rounds` is not given and the program is too large to simulate, or succeeds
            too rarely to be amplified.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> encoded = dqme.encode(dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus))
        >>> program = dqme.dilated_trotter(encoded, (1 + s.z) / 2, dt=0.5, steps=20)
        >>> [round(10 ** p.resources().log10_success, 2) for p in (program, dqme.amplify(program))]
        [0.07, 0.93]
    """
    require_program(program)
    if not isinstance(program, AmplitudeProgram) or program.training is not None:
        raise ValueError(f"`program` must be post-selected, but {program.method} always succeeds")
    if rounds is not None:
        return replace(program.with_odds(None), rounds=whole_number(rounds, "rounds", 0))
    program = replace(program, rounds=None)
    success = program.odds(program.steps)
    if success.log10_success < _LEAST_LOG10_SUCCESS:
        raise ValueError(
            f"amplification would take over a million rounds, at a {success}; "
            + (program.note or "use a shorter time")
        )
    try:
        program = program.with_odds(True)
    except TooLargeError as error:
        raise ValueError("`rounds` must be given for a program too large to simulate") from error
    angle = math.asin(min(1.0, 10 ** (program.odds(program.steps).log10_success / 2)))
    return replace(program, rounds=int(math.pi / (4 * angle)))
