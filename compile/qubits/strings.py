"""Pauli strings, spelt out qubit by qubit or packed into two bit masks."""

PauliString = tuple[tuple[int, str], ...]
"""Pairs of a qubit and "X", "Y" or "Z", by rising qubit. The identity is ()."""

MaskSum = dict[tuple[int, int], complex]
"""Weights of strings, each given by the masks x, which marks X and Y, and z, for Z and Y."""


def spell(string: PauliString) -> str:
    """Return a string as text, such as "X0 Z2"."""
    return " ".join(f"{letter}{qubit}" for qubit, letter in string)


def bit_masks(string: PauliString) -> tuple[int, int]:
    """Return the masks x and z of a string."""
    return (
        sum([1 << qubit for qubit, letter in string if letter != "Z"]),
        sum([1 << qubit for qubit, letter in string if letter != "X"]),
    )


def from_masks(x: int, z: int, zs: PauliString) -> PauliString:
    """Spell the masks out, copying each run of Zs in one piece from `zs`, a Z on every qubit."""
    string: PauliString = ()
    while occupied := x | z:
        done = occupied & -occupied
        qubit = done.bit_length() - 1
        if x & done:
            string += ((qubit, "Y" if z & done else "X"),)
        else:
            plain = z & ~x
            done = plain & ~(plain + done)
            string += zs[qubit : done.bit_length()]
        x = x & ~done
        z = z & ~done
    return string


def multiply_masks(first: MaskSum, second: MaskSum) -> MaskSum:
    """Return the product of two sums of strings."""
    result: MaskSum = {}
    for (x1, z1), a in first.items():
        for (x2, z2), b in second.items():
            x = x1 ^ x2
            z = z1 ^ z2
            # A string is i^(number of Ys) X^x Z^z, and Z^z1 anticommutes past X^x2.
            ys = (x1 & z1).bit_count() + (x2 & z2).bit_count() - (x & z).bit_count()
            phase = (1, 1j, -1, -1j)[(ys + 2 * (z1 & x2).bit_count()) % 4]
            result[x, z] = result.get((x, z), 0) + phase * a * b
    return {masks: weight for masks, weight in result.items() if weight}
