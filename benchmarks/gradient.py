"""The cost of a gradient by the samples of a pulse, and a pulse that inverts a quantum dot.

python benchmarks/gradient.py              the gradient beside a forward run
python benchmarks/gradient.py optimise     a plain π pulse beside an optimised one
"""

import sys
import time

import numpy as np
import sympy as sp
from scipy.optimize import minimize

import dqme

DURATION = 6.0  # ps
s = dqme.Spin("s")
a = sp.IndexedBase("a", real=True)
EXCITED = s.ketbra(0, 0)
GROUND = s.ketbra(1, 1)


def quantum_dot(samples):
    """Return the equation of a driven dot with phonons at 4 K, and the samples of a π pulse."""
    phonons = dqme.BosonBath.from_spectral_density(
        lambda w: 0.027 * np.pi * w**3 * np.exp(-((w / 2.2) ** 2)), EXCITED, 0.52368
    )
    polaron_shift = 0.027 * 2.2**3 * np.sqrt(np.pi) / 4
    times = np.linspace(0, DURATION, samples)
    pulse = dqme.drive([a[k] for k in range(samples)], times)
    gaussian = np.sqrt(np.pi / 2) * np.exp(-((times - DURATION / 2) ** 2) / 2)
    return dqme.embed(polaron_shift * EXCITED + pulse * s.x / 2, phonons), gaussian


def seconds(work, repeats=3):
    """Return the least processor time of some calls, each with a number of its own."""
    spent = []
    for call in range(repeats):
        began = time.process_time()
        work(call)
        spent.append(time.process_time() - began)
    return min(spent)


def cost():
    equation, gaussian = quantum_dot(100)
    found = dqme.gradient(equation, GROUND, DURATION, EXCITED, {a: gaussian})
    print("| truncation | forward run | gradient | ratio |\n| --- | --- | --- | --- |")
    for name, symbolic, options in [
        ("the default search", equation, {}),
        ("the settings that it found", found.equation, found.settings),
    ]:
        # Each call has another pulse, as in an optimisation, so that no cache helps.
        def forward(call, symbolic=symbolic, options=options):
            bound = symbolic.subs({a: gaussian * (1.01 + call / 100)})
            dqme.solve(bound, GROUND, [DURATION], observables={"n": EXCITED}, **options)

        def both_ways(call, symbolic=symbolic, options=options):
            values = {a: gaussian * (0.99 - call / 100)}
            dqme.gradient(symbolic, GROUND, DURATION, EXCITED, values, **options)

        run, whole = seconds(forward), seconds(both_ways)
        print(f"| {name} | {run:.2f} s | {whole:.2f} s | {whole / run:.1f} |")


def optimise():
    equation, gaussian = quantum_dot(20)

    def population(samples):
        bound = equation.subs({a: samples})
        return dqme.solve(bound, GROUND, [DURATION], observables={"n": EXCITED}).expect["n"][0]

    # The fit and the truncation are chosen once, for a strong pulse, so that the goal is smooth.
    chosen = dqme.gradient(equation, GROUND, DURATION, EXCITED, {a: 4 * gaussian}, tol=1e-2)

    def loss(samples):
        arguments = chosen.equation, GROUND, DURATION, EXCITED, {a: samples}
        value, slopes = dqme.gradient(*arguments, **chosen.settings)
        return 1 - value, -slopes[a]

    bounds = [(-5, 5)] * len(gaussian)
    best = minimize(loss, gaussian, jac=True, bounds=bounds, options={"maxiter": 20})
    print(f"π pulse: {population(gaussian):.4f}")
    print(f"optimised in {best.nfev} gradients: {population(best.x):.4f}")


if __name__ == "__main__":
    optimise() if sys.argv[1:] == ["optimise"] else cost()
