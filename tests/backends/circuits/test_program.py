import numpy as np
import pytest
import sympy as sp

from dqme import Equation, dilated_trotter, dissipator, embed, encode, lcu_trotter, simulate, t
from tests.backends.circuits.programs import S

g, delta = sp.symbols("g delta", real=True)


def rotated(program):
    return simulate(program, observables={"z": S.z}).expect["z"][-1]


@pytest.mark.parametrize("unit", [1e-16, 1e-9, 1, 1e13])
@pytest.mark.parametrize("build", [lcu_trotter, dilated_trotter])
def test_bound_values_are_right_in_any_unit(build, unit):
    encoded = encode(embed((g + g**2 / delta + 4 * g * sp.Heaviside(t - 0.5 / unit)) * S.x))
    program = build(encoded, [1, 0], dt=0.25 / unit, steps=4)
    expected = np.cos(2 * (0.3 + 0.3**2 / 2 + 0.6))
    assert rotated(program.bind(g=0.3 * unit, delta=2 * unit)) == pytest.approx(expected)


def test_a_chirp_in_femtoseconds():
    program = dilated_trotter(encode(embed(g * t * S.x)), [1, 0], dt=0.25e-15, steps=4)
    assert rotated(program.bind(g=1e30)) == pytest.approx(np.cos(1))
    assert rotated(program.bind(g=1e-16)) == pytest.approx(1)


def test_symbols_are_bound_in_turn_and_by_name_alone():
    program = dilated_trotter(encode(embed(g / (g + delta) * S.x)), [1, 0], dt=1, steps=1)
    partly = program.bind({sp.Symbol("g"): 1})
    assert [parameter.name for parameter in partly.circuit.parameters] == ["delta"]
    assert rotated(partly.bind(delta=3)) == pytest.approx(np.cos(0.5))
    with pytest.raises(ValueError, match=r"unbound: delta; use `program\.bind"):
        partly.resources(simulate=True)


def test_the_time_of_a_program_cannot_be_bound():
    program = dilated_trotter(encode(embed(g * sp.cos(t) * S.x)), [1, 0], dt=1, steps=1)
    with pytest.raises(ValueError, match="`t` is not a free symbol"):
        program.bind(g=1, t=0)


def test_an_lcu_step_longer_than_the_decay_warns():
    decay = encode(Equation(dissipator(S.minus)))
    with pytest.warns(UserWarning, match="`dt` well below 1,"):
        simulate(lcu_trotter(decay, [1, 0], dt=1.5, steps=2))
