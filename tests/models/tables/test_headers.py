import itertools

import numpy as np
import pytest

from dqme import BosonBath, SpectralDensity, Spin, units
from dqme.models.tables.columns import read_correlation, read_density, read_exponents

CM = units.wavenumber
LINES = "100,0.05\n250,0.02\n740,0.03\n1200,0.01\n1550,0.02\n"


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "table.txt").write_text(content, encoding="utf-8")
        return tmp_path / "table.txt"

    return write


def in_every_order(names, columns):
    """Yield the table with its columns permuted, under a plain header and under a comment."""
    for order in itertools.islice(itertools.permutations(range(len(names))), 24):
        for start, separator in ("", ","), ("# ", " "), ("", "  "), ("% columns: ", ";"):
            rows = [names, *zip(*columns, strict=True)]
            yield start + "\n".join(separator.join(str(row[k]) for k in order) for row in rows)


@pytest.mark.parametrize(
    "names",
    [
        "eta|gamma",
        "eta (1/ps^2)|gamma (1/ps)",
        "coeff|expon",
        "η_k|γ_k",
        "eta_i|gamma_i",
        "amplitude|decay rate",
        "Re eta|Im eta|Re gamma|Im gamma",
        "Re(c)|Im(c)|Re(nu)|Im(nu)",
        "eta_r|eta_i|gamma_r|gamma_i",
        "ReEta|ImEta|gamma",
    ],
)
def test_exponents_are_read_by_their_header(save, names):
    names = names.split("|")
    row = {2: ["0.3-0.1j", "1+2j"], 3: [0.3, -0.1, "1+2j"], 4: [0.3, -0.1, 1, 2]}[len(names)]
    for content in in_every_order(names, [[cell] for cell in row]):
        exponents = read_exponents(save(content), 1, None, None)
        assert np.ravel(exponents).tolist() == [0.3 - 0.1j, 1 + 2j], content


@pytest.mark.parametrize(
    "names", ["eta+ gamma+ eta- gamma-", "ck_plus vk_plus ck_minus vk_minus", "η⁺ γ⁺ η⁻ γ⁻"]
)
def test_fermionic_exponents_are_read_by_their_header(save, names):
    for content in in_every_order(names.split(), [[1], [2], [3], [4]]):
        assert np.ravel(read_exponents(save(content), 2, None, None)).tolist() == [1, 2, 3, 4]


def test_qutips_names_have_qutips_meaning(save):
    names = ["ck_real", "vk_real", "ck_imag", "vk_imag"]
    for content in in_every_order(names, [[0.2, 0.5], [1.0, 3], [-0.1, 0], [1.0, 0]]):
        exponents = read_exponents(save(content), 1, None, None)
        assert np.array(exponents).tolist() == [[0.2 - 0.1j, 0.5], [1, 3]]
    bath = BosonBath.from_exponent_file(save("ckAR,vkAR,ckAI,vkAI\n0.2,1,-0.1,2"), Spin("s").z)
    assert bath.correlation(1.0) == pytest.approx(0.2 * np.exp(-1) - 0.1j * np.exp(-2))


@pytest.mark.parametrize("names", ["t|ReC|ImC", "time|Re C(t)|Im C(t)", "t (ps)|real|imag"])
def test_a_correlation_function_is_read_by_its_header(save, names):
    for content in in_every_order(names.split("|"), [[0, 2], [1, 0.5], [0, -0.25]]):
        times, values = read_correlation(save(content), 1, None, None)
        assert (times.tolist(), values[:, 0].tolist()) == ([0, 2], [1, 0.5 - 0.25j]), content


@pytest.mark.parametrize("names", ["omega|J", "w|J(w)", "Frequency [rad/ps]|Spectral density"])
def test_a_density_is_read_by_its_header(save, names):
    for content in in_every_order(names.split("|"), [[1, 2], [5, 7]]):
        assert np.array(read_density(save(content), None, None)).tolist() == [[1, 2], [5, 7]]


@pytest.mark.parametrize(
    "top",
    [
        "# J omega\n# T = 300\n#\n",
        "# column 1: J\n# column 2: omega\n",
        "# J omega for the second sample\n",
        "# Sample B: J omega\n",
        "# 1:J 2:omega\n",
        "# omega, J\nJ omega\n",
    ],
)
def test_headers_among_other_comments(save, top):
    assert read_density(save(top + "5 1\n7 2\n"), None, None)[0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("top", "taken"),
    [
        ("foo,bar", "'foo' as η, 'bar' as γ"),
        ("eta/pi,gamma", "'eta/pi' as η"),
        ("# tau eta", "'tau' as γ, 'eta' as η"),
        ("# first comes the decay rate, and then the amplitude", "decay rate' as η"),
    ],
)
def test_a_header_that_is_not_understood_says_how_the_columns_were_taken(save, top, taken):
    with pytest.warns(UserWarning, match=taken):
        read_exponents(save(f"{top}\n1,2\n"), 1, None, None)
    assert np.ravel(read_exponents(save(f"{top}\n1,2\n"), 1, (1, 0), None)).tolist() == [2, 1]


def test_lines_keep_their_reorganisation_energy_and_are_no_smooth_density(save):
    path = save("frequency (cm-1),Huang-Rhys factor\n" + LINES)
    with pytest.raises(ValueError, match=r"SpectralDensity\.from_lines"):
        SpectralDensity.from_file(path)
    J = SpectralDensity.from_lines(path, width=10 * CM, unit=CM)
    assert J.reorganisation_energy == pytest.approx(75.2 * CM)
    assert J(1555 * CM) / J(1550 * CM) == pytest.approx(0.5, abs=5e-3)


@pytest.mark.parametrize(
    ("name", "weights"), [("S", [0.25, 1]), ("coupling", [-1, 3]), ("lambda", [0.5, 3])]
)
def test_the_header_says_what_the_weights_are(save, name, weights):
    for content in in_every_order(["omega", name], [[2, 3], weights]):
        J = SpectralDensity.from_lines(save(content), width=[0.2, 0.4], unit=2)
        assert J(4) == pytest.approx(2 * 1 * 4 / 0.2 + 2 * 6 * 36 * 1.6 / (400 + 1.6**2))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LINES, {}, "`weights` must say"),
        ("w,S\n" + LINES, {"weights": "coupling"}, "has the column 'S'"),
        ("w,S\n0,1\n", {}, "line 2: a line must have a positive frequency"),
        ("w,S\n" + LINES, {"width": [1, 2]}, "one for each of 5 lines"),
    ],
)
def test_faults_of_lines(save, content, options, message):
    with pytest.raises(ValueError, match=message):
        SpectralDensity.from_lines(save(content), **{"width": 1} | options)


@pytest.mark.parametrize(
    "top", ["omega(cm-1) J(cm-1)", "# ω/cm⁻¹ J", "Frequency J\n1/cm 1/cm", "w in cm^-1  J"]
)
def test_a_unit_converts_both_axes_and_is_asked_for(save, top):
    path = save(f"{top}\n0 0\n100 30\n400 0\n")
    assert SpectralDensity.from_file(path, unit=CM)(100 * CM) == pytest.approx(30 * CM)
    assert SpectralDensity.from_file(path, unit=1)(100) == 30
    for options in {}, {"columns": (0, 1)}, {"unit": units.meV}:
        with pytest.warns(UserWarning, match=r"`unit=units\.wavenumber`"):
            SpectralDensity.from_file(path, **options)


def test_units_of_correlation_functions_and_exponents(save):
    times, values = read_correlation(save("t/fs C\n0 4\n10 1\n"), 1, None, None, units.fs)
    assert [*times, *values[:, 0]] == pytest.approx([0, 0.01, 4e6, 1e6])
    exponents = read_exponents(save("gamma (cm-1) eta (cm-2)\n5 7\n"), 1, None, None, CM)
    assert np.ravel(exponents) == pytest.approx([7 * CM**2, 5 * CM])
    mixed = save("t (fs),C (cm-2)\n0,4\n10,1\n")
    with pytest.raises(ValueError, match=r"\(units\.fs, units\.wavenumber\*\*2\)"):
        read_correlation(mixed, 1, None, None, units.fs)
    assert read_correlation(mixed, 1, None, None, (units.fs, CM**2))[1][0] == 4 * CM**2


def test_setting_the_density_at_zero_to_zero_draws_a_warning():
    with pytest.warns(UserWarning, match=r"J\(0\) is 4\.0% of its peak, and was set to 0"):
        J = SpectralDensity.from_table([0, 1, 2, 3], [0.04, 1, 0.5, 0]).for_bosons()
    assert J(0) == 0


@pytest.mark.parametrize("top", ["", "# ω ReΔ ImΔ\n"])
def test_a_hybridisation_is_refused_with_the_way_to_read_it(save, top):
    path = save(top + "-1 -0.3 -0.1\n0 0 -0.5\n1 0.3 -0.1\n")
    for columns in None, (0, 2):
        with pytest.raises(ValueError, match=r"J = −Im Δ.*`columns=\(0, 2\), unit=\(1, -1\)`"):
            SpectralDensity.from_file(path, columns=columns)
    assert SpectralDensity.from_file(path, columns=(0, 2), unit=(1, -1))(0) == 0.5
