"""What both kinds of step must do: free symbols, any unit of energy, and linear cost."""

import numpy as np
import pytest
import sympy as sp
from qiskit import qasm3

from benchmarks.gates import joined
from dqme.algebra import Fermion, dissipator, t
from dqme.backends.circuits.methods.dilation import Dilation
from dqme.backends.circuits.step import Step
from dqme.compile import encode
from dqme.models import anderson, embed
from tests.backends.circuits.steps import (
    boson_bath,
    c,
    closed,
    cx_count,
    distance,
    lcu_step,
    lead,
    random_vector,
    s,
    stepped,
)

a, b = sp.symbols("a b", real=True)


def lcu(encoded, dt):
    return lcu_step(encoded, dt=dt, epsilon=0.05, order=2)


def first_order_lcu(encoded, dt):
    return lcu_step(encoded, dt=dt, epsilon=0.05, order=1)


def dilated(encoded, dt):
    return Dilation().step(encoded, dt=dt, steps=3)[1]


def reloaded(step):
    """The step after a trip through OpenQASM 3."""
    blocks = tuple(qasm3.loads(qasm3.dumps(b, disable_constants=True)) for b in step.blocks)
    for loaded, block in zip(blocks, step.blocks, strict=True):
        loaded.global_phase = block.global_phase  # which Qiskit's exporter drops
    return Step(**vars(step) | {"blocks": blocks})


def check_free(build, equation, dt, **values):
    encoded = encode(equation, n_max=1)
    vector = random_vector(encoded)
    free = reloaded(build(encoded, dt))
    bound = stepped(build(encoded.bind(**values), dt), vector, 3)
    assert distance(bound, vector) > 0.01
    assert distance(stepped(free, vector, 3, **values), bound) < 1e-12


@pytest.mark.parametrize("build", [first_order_lcu, lcu, dilated])
def test_free_symbols_survive_export(build):
    field = (a + 1j * b) * sp.exp(2 * sp.I * t) * s.plus
    hamiltonian = (0.3 + a**2 / (1 + b**2) - a * sp.sin(t)) * s.z + field + field.dag()
    check_free(build, embed(hamiltonian, [boson_bath(s.z)]), 0.1, a=0.7, b=-1.3)


def test_a_rate_can_stay_free_in_the_lcu_step():
    check_free(lcu, closed(s.x) + a * dissipator(s.minus), 0.1, a=0.7)


def test_the_elements_of_an_array_can_stay_free():
    field = sp.IndexedBase("h", real=True)
    encoded = encode(closed(field[0] * s.x + field[1] * sp.cos(t) * s.z))
    vector = random_vector(encoded)
    bound = dilated(encoded.bind(h=[0.3, 0.8]), 0.2)
    free = stepped(dilated(encoded, 0.2), vector, **{"h[0]": 0.3, "h[1]": 0.8})
    assert distance(free, stepped(bound, vector)) < 1e-12


def test_a_symbol_may_be_named_like_a_drive():
    check_free(lcu, closed(sp.Symbol("drive0", real=True) * s.x + t * s.z), 0.1, drive0=2.0)


@pytest.mark.parametrize("unit", [1e-13, 1e15])
def test_free_symbols_in_any_unit(unit):
    # At 1e15 the factor of `a` is one that Qiskit would drop, with `a`.
    check_free(dilated, closed((a + 0.3 * unit) * s.z + unit * s.x), 0.1 / unit, a=0.7 * unit)


@pytest.mark.parametrize("build", [lcu, dilated])
@pytest.mark.parametrize(
    ("coefficient", "reason"),
    [
        (sp.Symbol("g"), "must be real"),
        (sp.cos(a), r"only under \+"),
        (sp.cos(a * t), r"only under \+"),
        (sp.Function("f", real=True)(t), "unbound"),
        (1e-30 * a, "would lose the number"),
    ],
)
def test_what_cannot_stay_free_is_refused(build, coefficient, reason):
    with pytest.raises(ValueError, match=reason):
        build(encode(closed(coefficient * s.x)), 0.1)


def test_a_rate_cannot_stay_free_in_the_dilated_step():
    with pytest.raises(ValueError, match=r"sets the dissipation cannot stay free.* a would"):
        dilated(encode(closed(s.x) + a * dissipator(s.minus)), 0.1)


@pytest.mark.parametrize(
    "envelope",
    [
        sp.exp(-((t - 50) ** 2) + sp.I * t),
        sp.Piecewise((1, t < 50), (sp.I, True)),
        sp.Heaviside(t - 1) * (1 + 2j),
    ],
)
def test_a_pulse_leaves_a_closed_system_unitary(envelope):
    encoded = encode(closed(envelope * s.plus + sp.conjugate(envelope) * s.minus))
    step = dilated(encoded, 1e-3)
    sizes = [abs(drive(50.2 - step.dt / 2)) / step.dt for drive in step.drives.values()]
    assert step.num_ancillas == 0
    assert max(sizes) == pytest.approx(
        max(abs(part.subs(t, 50.2)) for part in sp.sympify(envelope).as_real_imag())
    )


@pytest.mark.parametrize("build", [lcu, dilated])
def test_the_unit_of_energy_does_not_matter(build):
    states = []
    for unit in (1.0, 1e13, 1e-13):
        baths = [lead(c, 2, unit=unit), boson_bath(c.n, unit=unit)]
        encoded = encode(embed(unit * c.n, baths) + unit * dissipator(c), n_max=1)
        step = build(encoded, 0.1 / unit)
        states.append(stepped(step, random_vector(encoded)) * np.exp(step.log_scale))
    assert max(distance(state, states[0]) for state in states) < 1e-11


def level(terms):
    return embed(c.n, [lead(c, terms)])


def impurity(terms):
    return anderson(terms=terms).equation


@pytest.mark.parametrize("build", [first_order_lcu, lcu, dilated])
@pytest.mark.parametrize(
    ("model", "terms", "code"),
    [(level, 2, "jordan-wigner"), (impurity, 3, "jordan-wigner"), (level, 8, "bravyi-kitaev")],
)
def test_cost_is_linear_in_the_fermionic_dissipatons(build, model, terms, code):
    few, many = (build(encode(model(n), fermion_code=code), 0.01) for n in (terms, 4 * terms))
    assert cx_count(many) <= 4.6 * cx_count(few)
    assert joined(many).depth() <= 4.6 * joined(few).depth()


@pytest.mark.slow
@pytest.mark.parametrize("build", [first_order_lcu, dilated])
def test_cost_is_linear_in_the_sites_with_a_lead_each(build):
    counts = []
    for length in (8, 16, 24):
        sites = [Fermion(f"c{i}") for i in range(length)]
        equation = embed(sum(site.n for site in sites), [lead(site, 2) for site in sites])
        counts.append(cx_count(build(encode(equation), 0.01)))
    assert counts[2] - counts[1] == pytest.approx(counts[1] - counts[0], rel=0.02)
