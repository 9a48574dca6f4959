"""The unknowns that FMO at 77 K needs for an error of 1e-3: by importance, and at a uniform depth.

Each site has a Drude bath of four Padé terms. The error is the largest over the elements of the
reduced state up to 1 ps, against a much finer truncation. As in the search for `tol`, a run at
depth 1 tells the ladder where the excitation goes.
"""

import itertools

import numpy as np

import dqme
from benchmarks.solver_models import FMO, pade
from dqme.compile.fock import FockBasis, ladder
from dqme.models.units import kelvin, wavenumber

TARGET = 1e-3
MOST_ADOS = 40_000
SITES = dqme.Levels("sites", 7)


def row(femtoseconds):
    density = dqme.Drude(35 * wavenumber, 1000 / femtoseconds)
    baths = [pade(dqme.BosonBath, density, SITES.ketbra(i, i), 77 * kelvin, 4) for i in range(7)]
    equation = dqme.embed(SITES.operator(FMO * wavenumber), baths)

    def run(depth):
        times = np.linspace(0, 1, 101)
        return dqme.solve(equation, SITES.ketbra(0, 0), times, depth=depth, rtol=1e-6)

    def first_within(depths):
        for depth in depths:
            result = run(depth)
            if (error := abs(result.states - exact).max()) <= TARGET:
                break
        return result.solver.unknowns, error, result.depth

    def levels(**options):
        within = itertools.takewhile(lambda r: r.nodes < MOST_ADOS, ladder(equation, **options))
        return [level.depth for level in within]

    exact = run(levels()[-1]).states
    depths = (n for n in range(1, 9) if FockBasis(equation.dissipatons, None, n).size < MOST_ADOS)
    ours = first_within(levels(states=run(1).states))
    uniform = first_within(depths)
    cells = (f"{count:,} (depth {n}) | {error:.1e}" for count, error, n in (uniform, ours))
    more = "" if uniform[1] <= TARGET else "over "
    return f"| {femtoseconds} fs | {' | '.join(cells)} | {more}{uniform[0] / ours[0]:.3g} |"


if __name__ == "__main__":
    print("| bath's memory | uniform depth | error | by importance | error | ratio |")
    print("| --- " * 6 + "|")
    for femtoseconds in (166, 50):
        print(row(femtoseconds), flush=True)
