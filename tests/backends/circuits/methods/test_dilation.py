import numpy as np
import pytest
from scipy.optimize import minimize

from dqme.algebra import BosonDissipaton, commutator, rho
from dqme.backends.circuits.methods.dilation import Dilation
from dqme.compile import encode
from dqme.models import anderson, embed, spin_boson
from tests.backends.circuits.steps import (
    DRIVEN,
    STATIC,
    boson_bath,
    c,
    closed,
    distance,
    evolved,
    integrated,
    lead,
    random_vector,
    s,
    spin_in_bath,
    stepped,
)
from tests.reference import dense_states


def rate(encoded):
    """The μ of the dilated step."""
    return -Dilation().step(encoded, dt=0.01, steps=100)[1].log_scale / 0.01


def best_rate(encoded):
    """The largest eigenvalue of D, which no step can beat."""
    return np.linalg.eigvalsh((-1j * encoded.generator.antihermitian_part().to_sparse()).toarray())[
        -1
    ]


@pytest.mark.parametrize("name", STATIC)
def test_the_step_is_of_second_order(name):
    original = STATIC[name]()
    vector = random_vector(original)
    errors = []
    for dt in (4e-3, 2e-3):
        encoded, step = Dilation().step(original, dt=dt, steps=1)
        errors.append(distance(stepped(step, vector), evolved(encoded, vector, dt)))
    assert (step.order, step.num_ancillas) == (2, 0 if name == "closed" else 1)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("name", DRIVEN)
def test_time_dependence_keeps_second_order(name):
    original = DRIVEN[name]()
    vector = random_vector(original)
    errors = []
    for steps in (4, 8):
        encoded, step = Dilation().step(original, dt=0.4 / steps, steps=steps)
        errors.append(distance(stepped(step, vector, steps), integrated(encoded, vector, 0.4)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


def test_the_scales_leave_the_reduced_state_alone():
    equation = spin_in_bath(2)
    up = np.diag([1.0, 0.0])
    encoded, step = Dilation().step(encode(equation, n_max=3), dt=0.02, steps=30)
    assert encoded.equation != equation
    state = encoded.reduced(stepped(step, encoded.state(up), 30))
    np.testing.assert_allclose(state, dense_states(equation, up, [0, 0.6], 3)[-1], atol=3e-4)


def test_the_scales_are_as_good_as_a_dense_optimiser_finds():
    encoded = encode(spin_in_bath(2), n_max=3)

    def objective(logs):
        scales = dict(zip(encoded.equation.dissipatons, np.exp(logs), strict=True))
        return best_rate(encoded.rescaled(scales))

    best = minimize(objective, [0.1, 0.1], method="Nelder-Mead", options={"xatol": 1e-2}).fun
    assert best < 0.95 * best_rate(encoded)
    assert rate(encoded) == pytest.approx(best, rel=0.005)


@pytest.mark.parametrize("scale", [1e-9, 30.0, 1e9j])
def test_the_scale_that_the_user_chose_does_not_matter(scale):
    encoded = encode(embed(c.n, [lead(c), boson_bath(c.n)]), n_max=3)
    rescaled = encoded.rescaled(dict.fromkeys(encoded.equation.dissipatons, scale))
    assert rate(rescaled) == pytest.approx(rate(encoded), rel=0.05)


@pytest.mark.parametrize(("make", "most"), [(spin_boson, 0.456), (anderson, 0.3)])
def test_the_rates_of_the_papers_models(make, most):
    assert 0 < rate(encode(make().equation, n_max=3)) < most


@pytest.mark.parametrize("name", ["spin-boson", "unary", "cavity", "fermionic loss"])
def test_commuting_pieces_lose_nothing(name):
    encoded, step = Dilation().step(STATIC[name](), dt=0.01, steps=100)
    assert -step.log_scale / 0.01 == pytest.approx(best_rate(encoded), rel=1e-9)


@pytest.mark.slow
def test_a_large_cutoff_is_cut_up_with_its_decay():
    small, large = (rate(encode(spin_in_bath(), n_max=n_max)) for n_max in (7, 63))
    assert small < large < 3 * small


def test_a_bath_without_a_source_of_growth_always_succeeds():
    b = BosonDissipaton("b")
    equation = closed(s.x) + (-b.n * rho - 0.7j * (b + b.dag()) * commutator(s.z, rho))
    assert rate(encode(equation, n_max=3)) == pytest.approx(0, abs=1e-14)


def test_a_uniform_loss_needs_no_ancilla():
    _, step = Dilation().step(encode(closed(s.x) - 0.3 * rho), dt=0.1, steps=10)
    assert (step.num_ancillas, step.log_scale) == (0, pytest.approx(0.03))
