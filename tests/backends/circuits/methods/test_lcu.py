import numpy as np
import pytest
from scipy.linalg import expm, sinm

from benchmarks.gates import MODELS, qiskit_best
from dqme.compile import encode
from dqme.models import embed, spin_boson
from tests.backends.circuits.steps import (
    DRIVEN,
    STATIC,
    c,
    closed,
    cx_count,
    d,
    distance,
    evolved,
    integrated,
    lcu_step,
    lead,
    orbitals,
    random_vector,
    s,
    stepped,
    t,
)


@pytest.mark.parametrize("name", STATIC)
@pytest.mark.parametrize("order", [1, 2])
def test_the_step_is_of_first_order(name, order):
    encoded = STATIC[name]()
    vector = random_vector(encoded)
    errors = []
    for dt in (2e-3, 1e-3):
        step = lcu_step(encoded, dt=dt, epsilon=1e-3, order=order)
        errors.append(distance(stepped(step, vector), evolved(encoded, vector, dt)))
    assert step.order == (order if name == "closed" else 1)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(step.order + 1, abs=0.05)


def test_the_step_is_the_papers():
    encoded = STATIC["spin-boson"]()
    epsilon = 0.4
    vector = random_vector(encoded)
    generator = encoded.generator.to_sparse().toarray()
    h = (generator + generator.conj().T) / 2
    decay = (generator - generator.conj().T) / 2j
    dt = 1e-3
    paper = sinm(epsilon * (np.eye(len(h)) + dt * decay)) @ expm(-1j * dt * h) @ vector
    step = lcu_step(encoded, dt=dt, epsilon=epsilon, order=2)
    assert step.log_scale == pytest.approx(np.log(np.sin(epsilon)))
    assert distance(stepped(step, vector) * np.sin(epsilon), paper) < 0.1 * dt**2


def test_the_error_is_of_second_order_in_epsilon():
    encoded = STATIC["spin-boson"]()
    vector = random_vector(encoded)
    dt = 1e-6
    steps = [lcu_step(encoded, dt=dt, epsilon=epsilon, order=2) for epsilon in (0.2, 0.1)]
    coarse, fine = (distance(stepped(step, vector), evolved(encoded, vector, dt)) for step in steps)
    assert coarse / fine == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("name", DRIVEN)
def test_time_dependence_converges(name):
    encoded = DRIVEN[name]()
    vector = random_vector(encoded)
    exact = integrated(encoded, vector, 0.2)
    coarse, fine = (
        distance(stepped(lcu_step(encoded, dt=0.2 / n, epsilon=1e-3, order=2), vector, n), exact)
        for n in (4, 8)
    )
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.15)


def test_a_driven_closed_system_keeps_second_order():
    encoded = encode(closed(s.z + (1 + 3 * t**2) * s.x))
    vector = random_vector(encoded)
    exact = integrated(encoded, vector, 1)
    coarse, fine = (
        distance(stepped(lcu_step(encoded, dt=1 / n, epsilon=0.1, order=2), vector, n), exact)
        for n in (10, 20)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.05)


def test_a_step_is_the_product_formula_and_not_the_exponential():
    encoded = encode(closed(s.x + s.z))
    step = lcu_step(encoded, dt=1, epsilon=0.05, order=1)
    state = encoded.reduced(stepped(step, encoded.state((1 + s.z) / 2)))
    assert state[1, 1] == pytest.approx(0.70807, abs=1e-5)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("code", ["jordan-wigner", "bravyi-kitaev"])
def test_both_sides_of_a_closed_system_follow_one_formula(order, code):
    encoded = encode(orbitals() + closed(s.x * c.n + s.y + s.z * d.n).rhs, fermion_code=code)
    start = encoded.state((1 + s.z) / 2 * c.n * (1 - d.n))
    state = encoded.reduced(stepped(lcu_step(encoded, dt=0.9, epsilon=0.05, order=order), start))
    np.testing.assert_allclose(state, state.conj().T, atol=1e-12)
    np.testing.assert_allclose(state @ state, state, atol=1e-12)


def test_a_tiny_rotation_is_kept():
    encoded = encode(closed(1e-11 * s.x + s.z))
    step = lcu_step(encoded, dt=1, epsilon=1, order=1)
    state = encoded.reduced(stepped(step, encoded.state((1 + s.z) / 2)))
    assert abs(state[1, 0]) == pytest.approx(1e-11, rel=1e-4, abs=0)


def test_the_spin_boson_step_has_at_most_50_cx():
    encoded = encode(spin_boson().equation, n_max=3)
    assert cx_count(lcu_step(encoded, dt=0.01, epsilon=0.05, order=1)) <= 50


@pytest.mark.slow
@pytest.mark.parametrize("make", MODELS)
def test_qiskit_needs_no_fewer_cx(make):
    model = make()
    encoded = encode(model.equation, n_max=model.n_max)
    assert cx_count(lcu_step(encoded, dt=0.01, epsilon=0.05, order=1)) <= qiskit_best(encoded)


def test_one_dissipaton_costs_the_same_however_many_there_are():
    counts = [
        cx_count(lcu_step(encode(embed(c.n, [lead(c, terms)])), dt=0.01, epsilon=0.05, order=1))
        for terms in (3, 4, 53)
    ]
    assert counts[2] - counts[0] == 50 * (counts[1] - counts[0])
