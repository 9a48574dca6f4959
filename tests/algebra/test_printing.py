import pytest
import sympy as sp
from matplotlib.mathtext import MathTextParser

from dqme.algebra import Boson, Equation, Fermion, Levels, Spin, commutator, rho

s = Spin("s")
c = Fermion("c")


def test_text():
    assert str(c[0] * c[1].dag()) == "-c_1† c_0"
    assert str(Boson("a", 3) ** 2 / 3 - 0.5j) == "1/3 a^2 - 0.5i"
    assert str(Equation(-1j * commutator(s.x, rho))) == "dρ/dt = -i s.x ρ + i ρ s.x"
    assert str(0 * s.x) == "0"


def test_latex():
    term = sp.Symbol("gamma") * c[1].dag() * rho * Levels("site", 3).ketbra(0, 2) + 1e-9 * rho
    assert term.to_latex() == (
        r"\gamma \, c_{1}^{\dagger} \, \tilde\rho \, |0\rangle\langle 2|_{\mathrm{site}}"
        r" + 1 \cdot 10^{-9} \, \tilde\rho"
    )


def test_long_sums_are_abridged():
    operator = sum(c[k].n for k in range(1000))
    assert repr(operator).endswith("(976 more terms)")
    assert "976 more terms" in operator._repr_latex_()
    assert operator.to_text().count("†") == 1000


@pytest.mark.parametrize("name", [r"\input{file}", "a$b", "50%", "x}{", "a_b_c^", "a\nb"])
def test_names_stay_text(name):
    for coefficient in (sp.Symbol(name), sp.IndexedBase(name)[0]):
        latex = (coefficient * Spin(name).x).to_latex()
        assert r"\input" not in latex
        assert MathTextParser("path").parse(f"${latex}$").width > 0
