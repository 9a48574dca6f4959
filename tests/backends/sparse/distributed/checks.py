"""What real ranks check. `mpiexec` runs this file once, and `test_ranks.py` reads its report."""

import json
import sys
import traceback
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqme
from dqme._support.ranks import ALONE, collective, current_ranks
from dqme.backends.common import checkpoint
from dqme.backends.sparse.distributed.liouvillian import SharedLiouvillian
from dqme.backends.sparse.stationary.resolvent import Effort, Resolvent
from dqme.backends.sparse.stationary.unknowns import Hierarchy, Unknowns
from dqme.compile.fock import FockBasis, HierarchyState
from tests.backends.sparse.equations import chain, lopsided

S = dqme.Spin("s")
TIMES = np.linspace(0, 1, 4)
UP = S.ketbra(0, 0)
CHECKS = {}


def check(*sizes):
    """Run the decorated function on so many ranks, in turn."""

    def register(function):
        CHECKS.update({f"{function.__name__}-{size}": (function, size) for size in sizes})

    return register


def spin(hamiltonian=S.x + 0.3 * S.z):
    bath = dqme.BosonBath(S.z, [0.3 - 0.1j, 0.2 + 0.05j, 0.1], [1 + 0.7j, 1 - 0.7j, 4])
    return dqme.embed(hamiltonian, bath), bath


def junction():
    a = dqme.Fermion("a")
    b = dqme.Fermion("b")
    leads = [
        dqme.FermionBath(c, [0.1 + 0.02j, 0.03j], [1 - mu, 3 - mu], [0.1, 0.03j], [1 + mu, 3 + mu])
        for c, mu in ((a, 0.5j), (b, -0.4j))
    ]
    hop = (0.3 + 0.2j) * a.dag() * b
    equation = dqme.embed(0.2 * a.n + a.n * b.n + hop + hop.dag(), leads)
    return equation, a.n * (1 - b.n), {"I": leads[0].current}


def agrees(comm, equation, rho0, **options):
    shared = dqme.solve(equation, rho0, TIMES, comm=comm, **options)
    alone = dqme.solve(equation, rho0, TIMES, **options)
    assert_allclose(shared.states, alone.states, atol=1e-8, rtol=0)
    for name, values in alone.expect.items():
        assert_allclose(shared.expect[name], values, atol=1e-8, rtol=0)
    assert shared.solver.unknowns == alone.solver.unknowns
    return shared


@check(1, 2, 3, 4)
def bosons(comm, folder):
    agrees(comm, chain(0, sites=2, terms=3), [0.6, 0.8j], depth=3)


@check(2, 3, 4)
def fermions(comm, folder):
    equation, rho0, observables = junction()
    agrees(comm, equation, rho0, observables=observables, depth=3)


@check(2, 3, 4)
def drives(comm, folder):
    bath = dqme.BosonBath((1 + dqme.t / 2) * S.z, [0.3 - 0.1j, 0.1], [1 + 0.7j, 4])
    agrees(comm, dqme.embed((1 + dqme.t**2) * S.x, bath), UP, depth=3)


@check(2)
def no_symmetry(comm, folder):
    with pytest.warns(UserWarning):
        agrees(comm, lopsided(0), np.eye(4) / 4, n_max=2)
    equation, bath = spin()
    with pytest.warns(UserWarning):
        agrees(comm, equation + dqme.drive(lambda t: 1j * t) * S.x * dqme.rho, UP, depth=2)
    agrees(comm, equation, S.ketbra(0, 1), depth={bath: 3, "b_2": 1.5})


@check(4)
def more_ranks_than_ados(comm, folder):
    equation = dqme.embed(S.x) + dqme.dissipator(S.minus)
    agrees(comm, equation, UP)
    assert_allclose(dqme.steady_state(equation, comm=comm).state, dqme.steady_state(equation).state)


@check(2, 3)
def steady_states(comm, folder):
    equation, _, observables = junction()
    jobs = [(equation, observables, 2), (spin()[0], {"x": S.x}, 4)]
    for equation, observables, depth in jobs[comm.size - 2 :]:
        job = partial(dqme.steady_state, equation, observables=observables, depth=depth)
        shared = job(comm=comm)
        alone = job()
        assert_allclose(shared.state, alone.state, atol=1e-11)
        assert shared.expect == pytest.approx(alone.expect, abs=1e-11)
        assert_allclose(shared.values, alone.at(shared.indices), atol=1e-11)
        assert len(shared.values) < len(alone.values) == comm.allreduce(len(shared.distinct()[0]))


@check(2)
def the_preconditioner_is_that_of_one_rank(comm, folder):
    equation = spin()[0]

    def correction(ranks):
        basis = FockBasis(equation.dissipatons, None, 3, ranks.size)
        seed = HierarchyState.from_matrix(equation, basis, np.eye(2))
        hierarchy = Hierarchy(equation, seed, ranks)
        unknowns = Unknowns(hierarchy, hierarchy.seed.indices)
        resolvent = Resolvent(unknowns, effort=Effort(iteration_cost=0))
        return ranks.norm(resolvent.inverse(-0.1)(resolvent.source()))

    shared = collective(lambda comm: correction(current_ranks()))(comm=comm)
    assert shared == pytest.approx(correction(ALONE), rel=1e-9)


@check(2)
def rho0_chooses_among_steady_states(comm, folder):
    steady = dqme.steady_state(spin(S.z)[0], rho0=[0.6, 0.8j], depth=3, comm=comm)
    assert_allclose(steady.state, np.diag([0.36, 0.64]), atol=1e-9)


@check(3)
def a_checkpoint_resumes_on_other_ranks(comm, folder):
    equation = spin()[0]
    times = np.linspace(0, 2, 5000)  # more than one stride passes
    save = checkpoint.Checkpoint.save
    pair = comm.Split(comm.rank < 2)

    def run(comm, path, **options):
        steady = dqme.steady_state(spin(S.y + S.z)[0], depth=3, comm=comm)
        return dqme.solve(equation, steady, times, checkpoint=path, comm=comm, **options)

    def save_and_stop(file, *arguments):
        save(file, *arguments)
        raise TimeoutError

    stopping = {"is_due": lambda file: True, "save": save_and_stop}
    with (
        patch.multiple(checkpoint.Checkpoint, **stopping),
        pytest.raises(TimeoutError),
    ):
        run(comm, folder / "run.npz")
    copy = folder / f"copy-{pair.size}.npz"
    if pair.rank == 0:
        copy.write_bytes((folder / "run.npz").read_bytes())
        with np.load(copy) as saved:
            assert 0 < len(saved["values"]) < len(times)
    assert_allclose(run(pair, copy).states, run(None, None).states, atol=2e-8)


@check(2)
def an_error_on_one_rank_reaches_all(comm, folder):
    equation = spin()[0]
    fetch = SharedLiouvillian.fetch
    calls = iter(range(10**6))
    run = partial(dqme.solve, depth=2, comm=comm)

    def faulty(*arguments):
        if comm.rank == 1 and next(calls) == 3:
            raise ZeroDivisionError("midway")
        fetch(*arguments)

    with (
        patch.object(SharedLiouvillian, "fetch", faulty),
        pytest.raises(ZeroDivisionError, match="midway" if comm.rank else "on rank 1: midway"),
    ):
        run(equation, UP, TIMES)
    for job, message in [
        ((equation, [1, comm.rank], TIMES), "trace 1"),
        ((equation, S.ketbra(comm.rank, comm.rank), TIMES), "same `rho0`"),
        ((equation, UP, TIMES * (1 + comm.rank)), "same `times`"),
        ((spin((1 + comm.rank) * S.x)[0], UP, TIMES), "same equation"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(*job)
    with pytest.raises(ValueError, match="same truncation"):
        run(equation, UP, TIMES, depth=2 + comm.rank)
    with pytest.raises(RuntimeError, match="out of step"):
        run(equation, UP, TIMES, time_limit=100 if comm.rank else None)
    with pytest.raises(ValueError, match="without `comm`"):
        dqme.solve(equation, UP, TIMES, rank=4, comm=comm)
    with pytest.raises(ValueError, match="not unique"):
        dqme.steady_state(spin(S.z)[0], depth=2, comm=comm)


def main(folder):
    from mpi4py import MPI

    warnings.simplefilter("error")
    world = MPI.COMM_WORLD
    report = {}
    sizes = sorted({size for _, size in CHECKS.values() if size <= world.size})
    comms = {size: world.Split(world.rank < size) for size in sizes}
    for name, (function, size) in CHECKS.items():
        if world.rank < size <= world.size:
            try:
                function(comms[size], folder)
                report[name] = ""
            except BaseException:
                report[name] = traceback.format_exc()
            (folder / f"report-{world.rank}.json").write_text(json.dumps(report))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
