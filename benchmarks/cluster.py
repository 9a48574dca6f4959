"""FMO at depth 7 over MPI ranks: the measured time and memory, and the traffic on many ranks.

`python -m benchmarks.cluster 1 2` launches 1 and then 2 ranks of one thread each. Without numbers
it only counts what a product would exchange, from the real partition and the real links.
"""

import json
import os
import resource
import subprocess
import sys
import time

import numpy as np

import dqme
from benchmarks.solver_models import equation_of, fmo
from dqme._support.ranks import together
from dqme.backends.sparse.distributed.liouvillian import SharedLiouvillian
from dqme.backends.sparse.distributed.states import localised, own_ados
from dqme.backends.sparse.operator.folding import Folding
from dqme.backends.sparse.operator.liouvillian import compile_tables
from dqme.compile.fock import FockBasis, HierarchyState
from dqme.compile.fock.partition import Partition
from dqme.compile.fock.tables import ROUND_OFF

CASE = fmo(7)


def one_rank():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    equation = equation_of(CASE)
    dqme.solve(equation, CASE.rho0, CASE.times, depth=2, comm=comm)  # loads the kernels
    began = time.perf_counter()
    result = dqme.solve(equation, CASE.rho0, CASE.times, depth=CASE.depth, comm=comm)
    seconds = time.perf_counter() - began
    unit = 1 if sys.platform == "darwin" else 1024
    peak = max(comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit))
    with together(comm) as ranks:
        basis = FockBasis(equation.dissipatons, None, CASE.depth)
        state = HierarchyState.from_matrix(equation, basis, CASE.rho0.to_matrix())
        seed = localised(state, own_ados(equation, basis, ranks), ranks)
        fetched = (
            len(SharedLiouvillian(equation, seed, ranks).halo.entries) if ranks.size > 1 else 0
        )
        sent = 8 * int(ranks.total(fetched))
    if comm.rank == 0:
        print(json.dumps([seconds, peak, sent, result.states[-1, 0, 0].real]))


def measure(counts):
    print("| ranks | time | speed-up | peak of a rank | sent for a product | P₁ at 1 ps |")
    print("| --- " * 6 + "|")
    environment = os.environ | {"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    first = None
    for count in counts:
        command = ["mpiexec", "-n", count, sys.executable, "-m", "benchmarks.cluster", "--rank"]
        seconds, peak, sent, value = json.loads(subprocess.check_output(command, env=environment))
        first = first or (seconds, peak)
        print(
            f"| {count} | {seconds:.1f} s | {first[0] / seconds:.2f}× | {peak / 1e6:,.0f} MB "
            f"({peak / first[1]:.0%}) | {sent / 1e6:.2f} MB | {value:.9f} |",
            flush=True,
        )


def project():
    equation = equation_of(CASE)
    basis = FockBasis(equation.dissipatons, None, CASE.depth)
    tables = compile_tables(equation, basis)
    folding = Folding(equation, tables, [], doubled=False)
    # Here every ADO is its own mirror image and holds all 49 elements, so one bit stands for each.
    terms, _, columns, values = folding.entries()
    read = np.zeros(len(tables.ladders) + 1, dtype=np.uint64)
    for part, elements in ((values.real, columns), (values.imag, folding.element_mirror[columns])):
        kept = abs(part) > ROUND_OFF * abs(values)
        np.bitwise_or.at(read, terms[kept], np.uint64(1) << elements[kept].astype(np.uint64))
    links = tables.links
    sources = tables.links.sources
    print(f"A vector has {8e-6 * basis.size * tables.elements:.1f} MB.\n")
    print("| ranks | in all | most to one rank | beside its own part | most partners |")
    print("| --- " * 5 + "|")
    for parts in 2 ** np.arange(1, 11):
        owners = Partition(equation, basis, int(parts)).owners(np.arange(basis.size))
        cut = owners[links.targets] != owners[sources]
        pairs, which = np.unique(
            owners[links.targets[cut]] * basis.size + sources[cut], return_inverse=True
        )
        wanted = np.zeros(len(pairs), dtype=np.uint64)
        np.bitwise_or.at(wanted, which, read[links.terms[cut]])
        readers, ados = np.divmod(pairs, basis.size)
        received = 8 * np.bincount(
            readers, np.unpackbits(wanted.view(np.uint8)).reshape(-1, 64).sum(1)
        )
        partners = np.bincount(np.unique(readers * parts + owners[ados]) // parts).max()
        own = 8 * basis.size * tables.elements / parts
        print(
            f"| {parts:,} | {received.sum() / 1e6:.2f} MB | {received.max() / 1e3:,.0f} kB "
            f"| {received.max() / own:.2f} | {partners} |"
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["--rank"]:
        one_rank()
    elif sys.argv[1:]:
        measure(sys.argv[1:])
    else:
        project()
