"""Time from `embed` to a Pauli sum, its growth with size, and binding beside compiling.

Run as `python -m benchmarks.compiler`. Times are CPU times. Imports are not timed; building the
baths is.
"""

import gc
import time

import numpy as np
import openfermion
import sympy as sp

import dqme


def timed(function, *arguments, **options):
    gc.collect()
    start = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - start


def exponents(count):
    rng = np.random.default_rng(0)
    return rng.normal(size=count) + 1j * rng.normal(size=count), rng.uniform(1, 5, count)


def bosonic(count):
    s = dqme.Spin("s")
    return dqme.embed(s.z + s.x, [dqme.BosonBath(s.z, *exponents(count))])


def fermionic(count):
    c = dqme.Fermion("c")
    (eta, gamma) = exponents(count)
    return dqme.embed(0.3 * c.n, [dqme.FermionBath(c, eta, gamma + 1j, eta[::-1], gamma - 1j)])


def compiled(model, count):
    return dqme.encode(model(count), n_max=3)


def as_one_fermion_operator(encoded):
    """Return Λ on one Jordan-Wigner string through both sides, as OpenFermion takes it.

    That has the same number of terms, but not the same signs: the two sides of ρ̃ commute.
    """
    position = encoded.layout.fermions
    operator = openfermion.FermionOperator()
    for (left, right), coefficient in encoded.equation.rhs.terms.items():
        word = []
        for side, offset in ((left, 0), ([f.dag() for f in right], len(position))):
            for factor in side:
                index = position[factor.mode] + offset
                word += [(index, 1)] * factor.p + [(index, 0)] * factor.q
        operator.terms[tuple(word)] = 1j * complex(coefficient)
    return operator


def scaling():
    print("| dissipatons | qubits | terms | Pauli letters | seconds |\n|" + " --- |" * 5)
    for model, count in ((bosonic, 1000), (bosonic, 10_000), (fermionic, 200), (fermionic, 2000)):
        encoded, seconds = timed(compiled, model, count)
        terms = encoded.generator.terms
        print(
            f"| {count:,} {model.__name__} | {encoded.num_qubits:,} | {len(terms):,} "
            f"| {sum(map(len, terms)):,} | {seconds:.2f} |"
        )
        del encoded, terms


def beside_openfermion():
    operator = as_one_fermion_operator(compiled(fermionic, 200))
    # In turns, so that both meet the same load on the machine.
    runs = [
        (timed(compiled, fermionic, 200)[1], timed(openfermion.jordan_wigner, operator)[1])
        for _ in range(15)
    ]
    ours, theirs = np.median(runs, axis=0)
    print(
        f"\n200 fermionic dissipatons, median of 15: {ours:.3f} s, against {theirs:.2f} s for "
        f"`openfermion.jordan_wigner` on an operator of the same size ({theirs / ours:.1f} times)."
    )


def binding(count=30):
    s = dqme.Spin("s")
    (eta, gamma) = exponents(count)
    real, imag, rate = (sp.IndexedBase(name, positive=True) for name in ("re", "im", "rate"))
    weights = [real[k] + sp.I * imag[k] for k in range(count)]
    equation = dqme.embed(s.z + s.x, dqme.BosonBath(s.z, weights, [rate[k] for k in range(count)]))
    values = {"re": abs(eta.real), "im": abs(eta.imag), "rate": gamma}
    encoded, compiling = timed(dqme.encode, equation, n_max=3)
    _, first = timed(encoded.bind, values)
    _, later = timed(encoded.bind, {name: 2 * array for name, array in values.items()})
    _, numeric = timed(lambda: dqme.encode(equation.subs(values), n_max=3))
    print(
        f"\n{count} bosonic dissipatons with {3 * count} symbols: "
        f"compiling {compiling * 1e3:.0f} ms, "
        f"or {numeric * 1e3:.0f} ms from substituted values; first bind {first * 1e3:.1f} ms, "
        f"later ones {later * 1e3:.1f} ms."
    )


if __name__ == "__main__":
    compiled(fermionic, 1)  # loads the lazily imported parts
    scaling()
    beside_openfermion()
    binding()
