"""FMO from depth 4 to 7: one product, and a run to 1 ps, on one thread."""

import os
from functools import partial

import numpy as np

import dqme
from benchmarks.solver import in_new_process, peak_megabytes, timed
from benchmarks.solver_models import fmo, solve
from dqme.backends.sparse.operator.liouvillian import Liouvillian
from dqme.backends.sparse.operator.space import VectorSpace, one_product
from dqme.compile.fock import FockBasis, HierarchyState
from dqme.compile.local.space import density_matrix


def measure(depth):
    solve(fmo(1))  # loads the kernels
    case = fmo(depth)
    run, states = timed(solve, case, rtol=1e-6)
    peak = peak_megabytes()

    equation = dqme.embed(case.hamiltonian, case.baths)
    basis = FockBasis(equation.dissipatons, None, depth)
    seed = HierarchyState.from_matrix(equation, basis, density_matrix(equation, case.rho0))
    liouvillian = Liouvillian(equation, basis, [seed])
    space = VectorSpace(liouvillian, 2)
    space.vectors[0] = np.random.default_rng(0).normal(size=liouvillian.size)
    product = min(timed(partial(space.run, one_product, matvecs=1))[0] for _ in range(20))
    work = liouvillian.plan.work()
    return (
        f"| {depth} | {liouvillian.size:,} | {1e3 * product:.2f} ms "
        f"| {1e9 * product / liouvillian.size:.2f} ns | {1e9 * product / work:.2f} ns "
        f"| {run:.1f} s | {peak:.0f} MB | {states[-1, 0, 0].real:.6f} |"
    )


def main():
    os.environ["NUMBA_NUM_THREADS"] = "1"
    print("| depth | unknowns | product | per unknown | per multiply-add | run | peak | P₁(1 ps) |")
    print("| --- " * 8 + "|")
    for depth in range(4, 8):
        print(in_new_process(measure, depth), flush=True)


if __name__ == "__main__":
    main()
