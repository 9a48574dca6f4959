import numpy as np
import pytest

import dqme

s = dqme.Spin("s")
DECAY = dqme.embed(s.x) + dqme.dissipator(s.minus)
BATH = dqme.embed(s.x, dqme.BosonBath(s.z, [0.1], [1]))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (
            lambda: dqme.solve(DECAY + 1e300 * dqme.dissipator(s.z), [1, 0], [1]),
            "rates in `equation`",
        ),
        (lambda: dqme.steady_state(DECAY + 1e300 * dqme.dissipator(s.z)), "rates in `equation`"),
        (lambda: dqme.BosonBath(s.z, [0.1], [1e300]), "`gamma`"),
        (
            lambda: dqme.BosonBath.from_spectral_density(dqme.Drude(1, 1), s.z, 1e300),
            "`temperature`",
        ),
        (lambda: dqme.reset_trotter(BATH, [1, 0], dt=1e-300, steps=1), "`dt`"),
    ],
)
def test_a_number_beyond_the_range_of_the_methods_is_named(call, name):
    with pytest.raises(ValueError, match=name):
        call()


@pytest.mark.parametrize("equation", [DECAY, dqme.embed(s.x + dqme.drive(np.cos) * s.z)])
def test_a_run_without_end_stops_at_its_time_limit(equation):
    with pytest.raises(TimeoutError):
        dqme.solve(equation, [1, 0], [1, 1e300], time_limit=0.1)
