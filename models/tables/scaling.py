"""The units of a table: those that `unit=` gives, checked against those in its header."""

import math
import re
from collections.abc import Sequence
from typing import TypeAlias

from dqme._support.checks import real_number, warn
from dqme.models import units
from dqme.models.tables.header import unit_in

Unit: TypeAlias = float | tuple[float, float] | None
"""The unit of a table's frequencies or times, or one factor for each of its two quantities."""

# A unit in a header: how to write it for `unit=`, its value, and its power of energy.
_KNOWN = {
    "cm": ("units.wavenumber", units.wavenumber, 1),
    "mev": ("units.meV", units.meV, 1),
    "ev": ("units.eV", units.eV, 1),
    "thz": ("units.THz", units.THz, 1),
    "ghz": ("(1e-3 * units.THz)", 1e-3 * units.THz, 1),
    "hz": ("(1e-12 * units.THz)", 1e-12 * units.THz, 1),
    r"hartree|a\.u\.": ("units.hartree", units.hartree, 1),
    "ry": ("(units.hartree / 2)", units.hartree / 2, 1),
    "k": ("units.kelvin", units.kelvin, 1),
    "fs": ("units.fs", units.fs, -1),
    "ps": ("units.ps", units.ps, -1),
    "ns": ("(1e3 * units.ps)", 1e3, -1),
    "s": ("(1e12 * units.ps)", 1e12, -1),
}


def factors(
    unit: Unit, powers: tuple[int, int], names: Sequence[str] = ("", ""), source: object = ""
) -> tuple[float, float]:
    """Return the factors that convert the two quantities of a table.

    Args:
        unit: The user's argument. One number is the unit of the first frequency or time.
        powers: The power of energy in each quantity, which is −1 for a time.
        names: Their names in the header, if there is one.
        source: The file, for messages.
    """
    if isinstance(unit, tuple | list):
        pair = [real_number(factor, "unit") for factor in unit]
        if len(pair) != 2 or pair[0] <= 0 or pair[1] == 0:
            raise ValueError(f"`unit` must be a positive number or two factors, but is {unit}")
        return pair[0], pair[1]
    axis = [abs(power) for power in powers].index(1)
    scale = 1.0 if unit is None else real_number(unit, "unit", "positive")
    stated = {k: _stated(names[k], powers[k]) for k in (0, 1) if powers[k] and unit_in(names[k])}
    if stated:
        # Each quantity with a unit in the header implies one for the frequency or the time.
        implied = [value ** (powers[axis] / powers[k]) for k, (_, value) in stated.items()]
        says = (
            f"the header of {source} gives the units {' and '.join(repr(names[k]) for k in stated)}"
        )
        is_mixed = not math.isclose(implied[0], implied[-1])
        cure = _stated(names[axis if axis in stated else 1 - axis], powers[axis])[0]
        cure = f"({stated[0][0]}, {stated[1][0]})" if is_mixed else cure
        if is_mixed and "a.u." in names[1].lower():  # atomic units would hardly stand alone
            cure = f"({stated[0][0]}, {stated[0][0]})"
            says += ', where "a.u." seems to mean arbitrary units, so that J needs scaling too'
        if unit is None and not all(math.isclose(value, 1) for value in implied):
            warn(
                f"{says}, but the numbers were taken as they stand. Pass `unit={cure}` to convert "
                f"them, or `unit={'(1, 1)' if is_mixed else 1}` to keep them"
            )
        elif unit is not None and is_mixed:
            raise ValueError(f"{says}, so `unit` must be a factor for each, such as `{cure}`")
        elif scale not in (1, implied[0]) and scale in [value for _, value, _ in _KNOWN.values()]:
            warn(f"{says}, which would be `unit={cure}`, but `unit` is {scale:.6g}")
    return scale ** (powers[0] / powers[axis]), scale ** (powers[1] / powers[axis])


def _stated(name: str, power: int) -> tuple[str, float]:
    """Return the unit in `name` for a quantity of that power of energy, as code and as a number."""
    written = unit_in(name).lower()
    code, value, own = next(known for key, known in _KNOWN.items() if re.search(key, written))
    return code + f"**{power * own}" * (power * own != 1), value ** (power * own)
