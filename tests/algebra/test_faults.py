import cmath
import math

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import Equation, dissipator, drive, embed, rho, t
from dqme.algebra.symmetry import conservation_faults
from tests.reference import complex_normal

s = dqme.Spin("s")
SPAN = (0, 3)


@pytest.mark.parametrize(
    "function", [0.3 * sp.sin(2 * t), sp.exp(-((t - 1) ** 2)), drive(math.cos)], ids=str
)
@pytest.mark.parametrize("offset", [0.5, 0.3 - 0.2j])
def test_a_complex_jump_amplitude_is_no_fault(function, offset):
    levels = dqme.Levels("l", 3)
    jump = levels.operator(complex_normal(np.random.default_rng(0), 3, 3))
    equation = Equation(dissipator((offset + 1j * function) * jump))
    assert equation.faults() == conservation_faults(equation.rhs, SPAN) == []


def test_round_off_leaves_no_term_behind():
    f = sp.sin(t)
    assert ((0.1 + 0.2) * f * s.x + s.x - 0.3 * f * s.x).terms == s.x.terms
    assert (1e-30 * f * s.x + 1e-30 * f * s.x + s.x).terms != s.x.terms


def test_functions_that_are_not_conjugates_are_found_out_in_the_run():
    turn = drive(lambda time: cmath.exp(1j * time))
    back = drive(lambda time: cmath.exp(-1j * time) * (1.001 if time > 4 else 1))
    equation = embed(turn * s.plus + back * s.minus)
    dqme.solve(equation, [1, 0], [3])
    with pytest.warns(UserWarning) as caught:
        dqme.solve(equation, [1, 0], [5])
    assert "does not preserve Hermiticity" in str(caught[0].message)
    for hopeless in (turn * s.plus, turn * s.plus + back * s.z, turn * (s.plus + 2 * s.minus)):
        with pytest.raises(ValueError, match="must be Hermitian"):
            embed(hopeless)


def test_drives_may_cancel_each_other_under_the_trace():
    loss = -dqme.anticommutator(s.plus * s.minus, rho) / 2
    jump = s.minus * rho * s.plus
    assert conservation_faults(sp.sin(t) ** 2 * jump + (1 - sp.cos(t) ** 2) * loss, SPAN) == []
    pulse = sp.exp(-(((t - 2) / 1e-6) ** 2))
    (fault,) = conservation_faults((1 + 1e-3 * pulse) * jump + loss, SPAN)
    assert "the trace" in fault
    assert "the trace" in conservation_faults(drive(math.cos) * jump + loss)[0]


@pytest.mark.parametrize("kind", [dqme.BosonDissipaton, dqme.FermionDissipaton])
@pytest.mark.parametrize("unit", [1, 1e-15])
def test_a_dissipaton_that_grows_is_a_fault(kind, unit):
    a = kind("a")
    b = kind("b")

    def grows(terms, span=None):
        return any("grow" in fault for fault in conservation_faults(unit * terms, span))

    assert grows(b.n * rho)
    assert grows(-a.n * rho + (1e-3 + 1j) * (rho * b.n if b.mode.is_fermionic else b.n * rho))
    assert not grows(-(1 + 3j) * b.n * rho + 1j * a.n * rho)
    damped = -(a.n + b.n) * rho
    assert grows(damped + 2 * (a.dag() * b + b.dag() * a) * rho)
    assert not grows(damped + 2 * (a.dag() * b - b.dag() * a) * rho)
    assert not grows((a.n - 3 * b.n + 2 * (a.dag() * b - b.dag() * a)) * rho)
    assert grows((t - 1) * b.n * rho, SPAN)
    assert not grows((t - 2) * b.n * rho, SPAN)
    assert not grows(sp.Symbol("g") * b.n * rho, SPAN)


def test_a_run_warns_of_a_term_that_grows():
    b = dqme.BosonDissipaton("b")
    equation = Equation(-0.3j * (b + b.dag()) * dqme.commutator(s.z, rho) + b.n * rho)
    with pytest.warns(UserWarning, match="dissipatons that grow.*: b† b ρ$"):
        dqme.solve(equation, [1, 0], [1], depth=2)
