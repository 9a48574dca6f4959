import numpy as np
import pytest
import sympy as sp
from qiskit.quantum_info import Operator
from scipy.linalg import expm

from dqme import (
    Equation,
    amplify,
    dilated_trotter,
    dissipator,
    embed,
    encode,
    lcu_trotter,
    rho,
    simulate,
    t,
)
from tests.backends.circuits.programs import RHO0, S, post_selected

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


@pytest.mark.parametrize("build", [lcu_trotter, dilated_trotter])
@pytest.mark.parametrize("offset", [0.8, g])
def test_the_step_and_the_circuit_keep_their_global_phase(build, offset):
    encoded = encode(Equation(-1j * (S.x + offset) * rho))
    with pytest.warns(UserWarning):  # of an equation that keeps neither trace nor Hermiticity
        program = build(encoded, RHO0, dt=0.3, steps=2)
    program = program.bind(g=0.8) if offset == g else program
    step = expm(-0.3j * np.kron(np.eye(2), [[0.8, 1], [1, 0.8]])) * np.exp(
        program.time_step.log_scale
    )
    gates = program.step.remove_final_measurements(inplace=False)
    np.testing.assert_allclose(Operator(gates).data[:4, :4], step, atol=1e-12)
    expected = step @ step @ encoded.state(RHO0)
    np.testing.assert_allclose(post_selected(program.circuit, 2), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "size"),
    [
        (lambda p: simulate(p, shots=10**13), "1.00e\\+13"),
        (lambda p: simulate(p.rebuilt(10**12), times=[1]), "1.00e\\+12"),
        (lambda p: simulate(p.rebuilt(10**12), shots=10), "1.00e\\+12"),
        (lambda p: simulate(amplify(p, rounds=10**12)), "2.00e\\+12"),
        (lambda p: dilated_trotter(p.encoded, RHO0, dt=1, steps=10**15), "1.00e\\+15"),
        (lambda p: dilated_trotter(p.encoded, RHO0, dt=1, steps=10**400), "1.00e\\+400"),
    ],
)
def test_absurd_sizes_are_refused_at_once(call, size):
    with pytest.raises(ValueError, match=size):
        call(dilated_trotter(encode(embed(S.x)), RHO0, dt=1, steps=1))
