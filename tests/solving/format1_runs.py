"""Runs of every kind, whose checkpoints in `format1/` release 0.1.0 wrote part of the way."""

import numpy as np
import sympy as sp

import dqme
from dqme import dissipator, embed

s, a, c, d = dqme.Spin("s"), dqme.Boson("a", 3), dqme.Fermion("c"), dqme.Fermion("d")
TIMES = np.linspace(0, 12, 7)


def fermions():
    leads = [dqme.FermionBath(mode, [0.2], [1 + 0.3j], [0.1], [1 - 0.3j]) for mode in (c, d)]
    hopping = (0.4 + 0.2j) * c.dag() * d
    equation = embed(0.3 * c.n + c.n * d.n + hopping + hopping.dag(), leads)
    return equation, c.n * (1 - d.n), {"observables": {"I": leads[0].current}, "depth": 2}


def complex_drive():
    bath = dqme.BosonBath(s.z, [0.1 - 0.05j, 0.05 + 0.02j], [1 + 2j, 1 - 2j])
    field = 0.4 * sp.exp(1j * dqme.t) * s.plus
    b = dqme.BosonDissipaton("b_0")
    options = {"observables": {"x": s.x}, "auxiliaries": {"first": b * dqme.rho}, "n_max": 5}
    return embed(s.z + field + field.dag(), bath), [1, 0], options


def dense_coupling():
    m, (h, q) = dqme.Levels("m", 4), np.random.default_rng(1).normal(size=(2, 4, 4))
    bath = dqme.BosonBath(m.operator(q + q.T), [0.01 - 0.002j, 0.004, 0.002], [1, 3, 7])
    return embed(m.operator(h + h.T), bath), m.ketbra(0, 0), {"depth": 4, "rtol": 1e-7}


def lindblad_with_a_boson():
    equation = embed(a.n + s.z / 2 + 0.3 * (a * s.plus + a.dag() * s.minus)) + 0.1 * dissipator(a)
    return equation, a.ketbra(0, 0) * s.ketbra(0, 0), {"observables": {"n": a.n}, "start": -1}


def not_hermitian():
    equation = embed(s.x, dqme.BosonBath(s.z, [0.2 - 0.1j], [1]))
    state = dqme.solve(equation, [1, 0], [0], depth=5, keep_final_state=True).final_state
    return equation, state.apply(s.minus), {"observables": {"plus": s.plus}}


def miscomputed():
    """Release 0.1.0 got this one wrong."""
    equation, _, options = complex_drive()
    state = dqme.solve(equation, [1, 0], [0], n_max=5, keep_final_state=True).final_state
    return equation, state.apply(s.minus), {"observables": options["observables"]}


def fitted_bath():
    bath = dqme.BosonBath.from_spectral_density(dqme.Drude(0.05, 1), s.z, 2.0)
    return embed(s.x + s.z, bath), [1, 0], {"depth": 2}


def stored_fit():
    """The fit in `fitted_bath.npz`, whose last digits belong to the processor that wrote it."""
    eta = [
        0.19689253803044388 - 0.0500933549476055j,
        0.05254457409594904 + 0.00016778778913538j,
        0.05371804228829517 - 0.00014361482919913j,
    ]
    gamma = [1.00670875727193, 16.68442977426812, 87.16930931514537]
    return embed(s.x + s.z, dqme.BosonBath(s.z, eta, gamma))


RUNS = [fermions, complex_drive, dense_coupling, lindblad_with_a_boson, not_hermitian]
