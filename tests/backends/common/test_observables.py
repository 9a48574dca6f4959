import numpy as np
import pytest

from dqme.algebra import Levels, Spin, rho
from dqme.backends.common.observables import resolve_observables
from dqme.models import spin_boson
from tests.reference import bosonic_twin, fermionic_twin


def reality(equation, *observables):
    named = {str(i): observable for i, observable in enumerate(observables)}
    return [each.is_real for each in resolve_observables(equation, named).values()]


@pytest.mark.parametrize("unit", [1e-13, 1, 1e13])
def test_hermitian_operators_are_real(unit):
    s = Spin("s")
    equation = spin_boson().equation
    assert all(reality(equation, unit * s.y, rho * s.x, s.plus * rho * s.minus, np.eye(2), 0))
    assert not any(reality(equation, unit * s.plus, 1j * s.z, s.x * rho * s.y, s.z + 1e-9j * s.x))


def test_bath_observables_are_real_also_after_rescaling():
    for twin, name in ((bosonic_twin(1), "coupling_energy"), (fermionic_twin(1), "current")):
        observable = getattr(twin.baths[0], name)
        scales = {mode: 1.3 + 0.2j * i for i, mode in enumerate(twin.equation.dissipatons)}
        for equation in (twin.equation, twin.equation.rescaled(scales)):
            assert reality(equation, observable, (1 + 1j) * observable) == [True, False]


@pytest.mark.parametrize(
    ("observables", "error", "message"),
    [
        ([Spin("s").z], TypeError, "must be a dict"),
        ({0: Spin("s").z}, TypeError, "must be a string"),
        ({"x": Levels("other", 2).ketbra(0, 0)}, ValueError, "unknown mode"),
    ],
)
def test_refusals(observables, error, message):
    with pytest.raises(error, match=message):
        resolve_observables(spin_boson().equation, observables)
