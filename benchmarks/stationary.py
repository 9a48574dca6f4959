"""Steady states and spectra beside QuTiP's fastest way, in CPU time and with the build included.

QuTiP finds a steady state by its sparse LU, or by a run with tsit5 that is just long enough to come
within 1e-6; the faster counts. Its spectrum is the Fourier integral of a run that is just long and
fine enough for 1e-4 of the peak. It is told these lengths for free, and both solvers are given the
steady state that a spectrum starts from. Errors are against dqme at its tightest.

Give parts of names as arguments to run only those rows.
"""

import multiprocessing
import signal
import sys
import time
from functools import partial

import numpy as np
from scipy.integrate import simpson

import dqme
from benchmarks import solver_models as models
from benchmarks.solver_models import Case, equation_of
from dqme.models.units import wavenumber

STEADY_ERROR = 1e-6
SPECTRUM_ERROR = 1e-4
DURATIONS = 0.25 * 1.2 ** np.arange(60)


def weak_coupling():
    s = dqme.Spin("s")
    bath = models.pade(dqme.BosonBath, dqme.Drude(0.01, 10), s.x, 0.3, 9)
    return Case(s.z / 2, [bath], s.ketbra(0, 0), None, 4)


def vibration():
    s = dqme.Spin("s")
    bath = models.pade(dqme.BosonBath, dqme.Brownian(0.25, 1, 0.1), s.z, 0.5, 4)
    return Case((s.x + s.z) / 2, [bath], s.ketbra(0, 0), None, 12)


def absorption():
    sites = dqme.Levels("sites", 8)
    case = models.fmo()
    baths = [bath.with_coupling(sites.ketbra(i, i)) for i, bath in enumerate(case.baths)]
    hamiltonian = sites.operator(np.pad(models.FMO * wavenumber, (0, 1)))
    dipole = sum(sites.ketbra(i, 7) for i in range(7))
    frequencies = np.linspace(-200, 700, 401) * wavenumber
    return Case(hamiltonian, baths, sites.ketbra(7, 7), None, 4), dipole, frequencies


STEADY = {
    "FMO, depth 3": partial(models.fmo, 3),
    "Anderson": models.anderson,
    "Anderson, two leads": models.two_leads,
    "spin-boson, strong coupling": models.strong_coupling,
    "spin-boson, low temperature": models.low_temperature,
    "weak coupling, fast bath": weak_coupling,
    "barely damped vibration": vibration,
}
GRID = np.linspace(-4, 4, 401)
SPECTRA = {
    "FMO, absorption": absorption,
    "Anderson, adding an electron": lambda: (models.anderson(), dqme.Fermion("up").dag(), GRID),
    "spin-boson, low temperature, σz": lambda: (models.low_temperature(), dqme.Spin("s").z, GRID),
    "barely damped vibration, σz": lambda: (vibration(), dqme.Spin("s").z, GRID),
}


def timed(function, *arguments, **options):
    began = time.process_time()
    value = function(*arguments, **options)
    return time.process_time() - began, value


def qutip_solver(case, odd=False):
    """Return QuTiP's solver on the same exponents, and a function that gives its matrices."""
    import qutip
    from qutip.solver.heom import BosonicBath, FermionicBath, HEOMSolver

    def qobj(operator):
        return qutip.Qobj(operator.to_matrix(case.hamiltonian.modes)).to("csr")

    def twin(bath):
        if isinstance(bath, dqme.FermionBath):
            exponents = bath.eta_plus, bath.gamma_plus, bath.eta_minus, bath.gamma_minus
            return FermionicBath(qobj(bath.coupling), *exponents)
        gamma = bath.gamma
        other = bath.eta[abs(gamma[:, None] - gamma.conj()).argmin(axis=0)].conj()
        real = (bath.eta + other) / 2
        imaginary = (bath.eta - other) / 2j
        return BosonicBath(qobj(bath.coupling), real, gamma, imaginary, gamma)

    options = {"method": "tsit5", "nsteps": 10**8, "progress_bar": False, "store_ados": True}
    baths = [*map(twin, case.baths)]
    solver = HEOMSolver(qobj(case.hamiltonian), baths, case.depth, odd_parity=odd, options=options)
    return solver, qobj


def within(seconds, find_state, exact):
    """Return the CPU time of `find_state()` in a child process, or infinity after `seconds`."""

    def child():
        signal.setitimer(signal.ITIMER_PROF, min(seconds, 3600))
        used, state = timed(find_state)
        assert abs(state.full() - exact).max() < 3 * STEADY_ERROR
        spent.value = used

    context = multiprocessing.get_context("fork")
    spent = context.Value("d", np.inf)
    process = context.Process(target=child)
    process.start()
    process.join()
    assert process.exitcode in (0, -signal.SIGPROF)
    return spent.value


def steady_row(case):
    equation = equation_of(case)
    steady = dqme.steady_state(equation, depth=case.depth)
    ours = min(
        timed(lambda: dqme.steady_state(equation_of(case), depth=case.depth))[0] for _ in "ab"
    )
    state = case.rho0
    start = 0
    for end in DURATIONS:
        run = dqme.solve(equation, state, [end - start], depth=case.depth, keep_final_state=True)
        state = run.final_state
        start = end
        if abs(run.states[0] - steady.state).max() < STEADY_ERROR:
            break
    build, (solver, qobj) = timed(qutip_solver, case)
    rho0 = qobj(case.rho0).to("dense")
    # Each way is stopped, or not tried, once it has clearly lost.
    likely = 30 * timed(solver.run, rho0, [0, end / 30])[0] if end < 3000 else np.inf
    lu = within(likely, lambda: solver.steady_state()[0], steady.state)
    run = np.inf
    if likely < 2 * lu:
        run = within(lu, lambda: solver.run(rho0, [0, end]).states[-1], steady.state)
    return "LU" if lu < run else "tsit5", build + min(lu, run), ours


def fourier(values, times, frequencies):
    return 2 * simpson(np.exp(1j * np.outer(frequencies, times)) * values, x=times).real


def spectrum_row(case, operator, frequencies):
    from qutip.solver.heom import HierarchyADOsState

    equation = equation_of(case)
    is_odd = isinstance(case.baths[0], dqme.FermionBath)
    is_ground = not (operator.dag() * case.rho0).to_matrix(case.hamiltonian.modes).any()
    is_ground &= not is_odd
    rho0 = case.rho0 if is_ground else dqme.steady_state(equation, depth=case.depth)
    options = {"rho0": rho0, "depth": case.depth}
    mean = 0 if is_ground or is_odd else rho0.auxiliary(operator).trace()
    spectrum = partial(dqme.spectrum, equation, operator, frequencies, **options)
    exact = spectrum(rtol=1e-9)

    def error(values):
        return abs(values - exact).max() / exact.max()

    for end in DURATIONS[40 / np.ptp(frequencies) < DURATIONS]:
        times = np.linspace(0, end, 2 * int(2 * end * abs(frequencies).max()) + 1)
        values = dqme.correlation(equation, operator.dag(), operator, times, rtol=1e-6, **options)
        if error(fourier(values - abs(mean) ** 2, times, frequencies)) < SPECTRUM_ERROR:
            break

    solver, qobj = qutip_solver(case)
    settling = solver.run(qobj(case.rho0).to("dense"), [0, 1e-12 if is_ground else 1.5 * end])
    settled = settling.final_ado_state
    kicked = np.array(
        [(qobj(operator) @ settled.extract(i)).full() for i in range(len(settled.labels))]
    )
    build, (solver, _) = timed(qutip_solver, case, is_odd)
    solver.options = {"store_ados": False, "store_states": False}
    state = HierarchyADOsState(qobj(operator * case.rho0), solver.ados, kicked.transpose(0, 2, 1))
    seconds, result = timed(solver.run, state, times, e_ops=[qobj(operator.dag())])
    theirs = error(fourier(result.expect[0] - abs(mean) ** 2, times, frequencies))
    assert theirs < 3 * SPECTRUM_ERROR, theirs

    rtol = next(r for r in 10.0 ** -np.arange(3, 9) if error(spectrum(rtol=r)) <= theirs)
    return "tsit5", build + seconds, timed(equation_of, case)[0] + timed(spectrum, rtol=rtol)[0]


def main(wanted):
    import qutip.solver.heom  # noqa: F401 (keeps the import out of the timing)

    print("| job | model | QuTiP's fastest | QuTiP | dqme | speed-up |\n" + "| --- " * 6 + "|")
    jobs = [("steady state", name, steady_row, lambda f=f: [f()]) for name, f in STEADY.items()]
    jobs += [("spectrum", name, spectrum_row, f) for name, f in SPECTRA.items()]
    for job, name, row, arguments in jobs:
        if any(part in f"{job} {name}" for part in wanted or [""]):
            way, theirs, ours = row(*arguments())
            ratio = f"{theirs / ours:.2g}" if theirs < 10 * ours else f"{theirs / ours:.0f}"
            print(
                f"| {job} | {name} | {way} | {theirs:.2f} s | {ours:.3f} s | {ratio}× |", flush=True
            )


if __name__ == "__main__":
    main(sys.argv[1:])
