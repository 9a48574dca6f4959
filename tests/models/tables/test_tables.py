import contextlib
import random

import numpy as np
import pytest

from dqme.models import BosonBath, FermionBath, SpectralDensity
from dqme.models.tables import decoding
from dqme.models.tables.columns import read_correlation, read_density, read_exponents
from tests.models.fitting.helpers import ORBITAL, SPIN

CLEAN = "0 0\n0.5 0.0012\n1.25 0.25\n1500 0.001\n"
CSV = CLEAN.replace(" ", ",")
TITLED = "Phonons at 77 K, in cm⁻¹\n\nω,J(ω)\n" + CSV
SAME = {
    "tabs": CLEAN.replace(" ", "\t"),
    "commas and blanks": CLEAN.replace(" ", ", "),
    "semicolons and decimal commas": "w;J\n" + CLEAN.replace(" ", ";").replace(".", ","),
    "blanks and decimal commas": CLEAN.replace(".", ","),
    "quoted decimal commas": '"0","0"\n"0,5","0,0012"\n"1,25","0,25"\n"1500","0,001"\n',
    "thousands": CLEAN.replace(" ", ";").replace(".", ",").replace("1500", "1.500,0"),
    "title": TITLED,
    "title that starts with a number": "77 K\n" + CLEAN,
    "setting above the rows": "temperature 300\n" + CLEAN,
    "comments": "# 1 2\n% 3 4\n" + CLEAN.replace("\n", " ! 5\n"),
    "blank rows": CSV.replace("\n", "\n\n,,\n"),
    "trailing separators": CSV.replace("\n", ",\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "remarks": "w,J,note\n" + CSV.replace("\n", ",checked\n"),
    "row numbers": ",w,J\n" + "".join(f"{k},{row}\n" for k, row in enumerate(CSV.split())),
    "named columns in another order": "J,omega\n0,0\n0.0012,0.5\n0.25,1.25\n0.001,1500\n",
    "Fortran": " 0.0D+00 0.0D0\n 5.0D-01 1.2d-3\n 1.25 0.25-000\n 1.5E+03 1.0D-3\n",
    "descending": "\n".join(CLEAN.splitlines()[::-1]),
    "repeated row": "0 0\n" + CLEAN,
    "UTF-8 mark": CSV.encode("utf-8-sig"),
    "UTF-16": TITLED.encode("utf-16"),
    "UTF-16 without a mark": TITLED.encode("utf-16-be"),
    "UTF-32": TITLED.encode("utf-32"),
    "Western code page": ("Fréquence;Densité\n" + CLEAN.replace(" ", ";")).encode("cp1252"),
    "Japanese code page": ("周波数\nomega,J\n" + CSV).encode("shift_jis"),
    "rules": "omega J\n-------\n" + CLEAN + "====\n",
    "Markdown": "| J | ω |\n|:--|---|\n|0|0|\n|0.0012|0.5|\n|0.25|1.25|\n|0.001|1500|\n",
    "row numbers of R": '"w" "J"\n"1" 0 0\n"2" 0.5 0.0012\n"3" 1.25 0.25\n"4" 1500 0.001\n',
    "JSON rows": "[[0, 0], [0.5, 0.0012], [1.25, 0.25], [1500, 0.001]]",
    "JSON columns": '{"J": [0, 0.0012, 0.25, 0.001], "omega": [0, 0.5, 1.25, 1500]}',
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("form", SAME)
def test_each_form_reads_as_the_clean_file(save, form):
    omega, values = read_density(save(SAME[form]), None, None)
    assert omega.tolist() == [0, 0.5, 1.25, 1500]
    assert values.tolist() == [0, 0.0012, 0.25, 0.001]


@pytest.mark.parametrize(
    "content",
    [
        "0 1 0\n2 0.5 -0.25\n",
        "0 1\n2 0.5-0.25i\n",
        "0,1+0j\n2,0.5 - 0.25j\n",
        "0 1 + 0i\n2 0.5 \u2212 0.25i\n",
        " (0e0+0e0j)  (1e0+0e0j)\n (2e0+0e0j)  (5e-1-2.5e-1j)\n",
        "0.0 (1.0D0,0.0D0)\n2.0 ( 5.0D-1, -2.5D-1)\n",
        "0;1\n2;0,5-0,25i\n",
        "0\t1\n2\t5.*^-1 - 0.25*I\n",
        "t,Im C,Re C\n0,0,1\n2,-0.25,0.5\n",
    ],
)
def test_complex_numbers(save, content):
    times, values = read_correlation(save(content), 1, None, None)
    assert (times.tolist(), values[:, 0].tolist()) == ([0, 2], [1, 0.5 - 0.25j])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 0\n1 nan\n2 1\n", "line 2: 'nan' is not a finite number"),
        ("0 0\n1 1e999\n2 1\n", "line 2: '1e999' is not a finite number"),
        ("w,J\n0,n/a\n1,1\n2,1\n", "line 2: 'n/a'"),
        ("w,J\nabout 0,0\n1,1\n2,1\n", "line 2: 'about 0'"),
        ("0,0\n#DIV/0!,1\n2,1\n", "line 2: '#DIV/0!'"),
        ("0,\n1,1\n2,1\n", "line 1: 1 column"),
        ("0,0\n,1\n2,1\n", "line 2: a value is missing"),
        ("0 0\n1 (0.5)\n2 1\n", r"line 2: '\(0.5\)'"),
        ("0 0\n1 1\nNaN 1\n", "line 3: 'NaN'"),
        ("0 0\n1 1\n2 ****\n", r"line 3: '\*\*\*\*'"),
        ("0 0\n1 1\nspin down\n2 1\n", "line 3: 'spin'"),
        ("0 0\n1 1\n2", "line 3: 1 column, but line 1 has 2"),
        ("0;0,5\n1;0.5\n2;0,1\n", "line 2: '0.5' is not a finite number with the decimal mark ','"),
        ("1;1,250\n2;2,500\n", "line 1: '1,250' may have a decimal mark or a thousands separator"),
        ("0,5,0,1\n1,5,0,2\n", "line 1: there must be 2 columns"),
        ("0 0\n1 1\n1 2\n", "line 3: ω = 1 comes twice"),
        ("0 0\n1 1\n2 1\n0.5 3\n", "line 4: ω, the first column.* must run steadily"),
        ("0 0\n1 1+2i\n", "line 2: .* must be real"),
        ("1 1\n", "at least two"),
        ("0 0\n====\n1 1\n", "line 2: a rule divides"),
        ("[[0, 0], [1, 0.5", "looks like JSON"),
        ("omega,J\n", "no row of"),
        ("", "no row of"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x08abcdefghijklmnop", "not a text file"),
        ("1 " * 10_000, "line 1: too long"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_broken_table_gets_its_line_and_cause(save, content, message):
    with pytest.raises(ValueError, match=message):
        SpectralDensity.from_file(save(content))


def test_options_settle_what_is_ambiguous(save):
    path = save("a;1;7;1,250\nb;2;7;2,500\n")
    assert SpectralDensity.from_file(path, columns=(1, 3), decimal=",")(2) == 2.5
    assert SpectralDensity.from_file(path, columns=(1, 3), decimal=".")(2) == 2500


def test_missing_and_oversized_files(save, tmp_path):
    with pytest.raises(ValueError, match="cannot read"):
        SpectralDensity.from_file(tmp_path / "absent.txt")
    with open(save(CLEAN), "ab") as file:
        file.truncate(decoding.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="larger than the limit"):
        SpectralDensity.from_file(file.name)


def test_a_bath_from_a_table_of_its_correlation_function(tmp_path):
    times = np.linspace(0, 40, 800)
    np.savetxt(tmp_path / "C.txt", np.column_stack([times, 0.3 * np.exp(-(0.5 + 1j) * times)]))
    bath = BosonBath.from_correlation_function(tmp_path / "C.txt", SPIN.z)
    assert bath.gamma == pytest.approx([0.5 + 1j, 0.5 - 1j], rel=1e-4)


@pytest.mark.parametrize(
    "content",
    [
        "0.3-0.1i 1+2i\n",
        "0.3 -0.1 1 2\n",
        "# gamma eta\n1 2 0.3 -0.1\n",
        "Im gamma,Re gamma,Im eta,Re eta,Remarks\n2,1,-0.1,0.3,good\n",
        "gamma,eta\n1+2j,0.3-0.1j\n",
        "gamma_re gamma_im eta_re eta_im\n1 2 0.3 -0.1\n",
    ],
)
def test_bosonic_exponents(save, content):
    bath = BosonBath.from_exponent_file(save(content), SPIN.z)
    assert (bath.eta.tolist(), bath.gamma.tolist()) == ([0.3 - 0.1j], [1 + 2j])


@pytest.mark.parametrize("header", ["", "eta+ gamma+ eta- gamma-\n"])
def test_fermionic_exponents(save, header):
    bath = FermionBath.from_exponent_file(save(header + "0.3 1+2i 0.1i 1-2i\n"), ORBITAL)
    assert [*bath.eta_plus, *bath.gamma_plus, *bath.eta_minus] == [0.3, 1 + 2j, 0.1j]


def test_faults_of_exponents_and_correlation_functions(save):
    with pytest.raises(ValueError, match="line 2: γ must have a positive real part"):
        BosonBath.from_exponent_file(save("1 1\n1 -1\n"), SPIN.z)
    with pytest.raises(ValueError, match="no imaginary part"):
        BosonBath.from_correlation_function(save("t,Re C,Im C\n0,1,\n1,0.5,\n"), SPIN.z)


@pytest.mark.filterwarnings("ignore:the header", "ignore:.*skipped")
def test_mutated_files_are_read_or_refused_but_never_crash(save):
    rng = random.Random(7)
    seeds = [form if isinstance(form, bytes) else form.encode() for form in SAME.values()]
    pieces = [*(bytes([b]) for b in b"\0\xff\n\r\t ,;.|\"'()+-#%eDij019"), b"1e308", b"*^", b"inf"]
    for _ in range(600):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 0, 1, 5])] = rng.choice(pieces)
        path = save(bytes(data))
        for read in read_correlation, read_exponents:
            try:
                assert all(np.isfinite(array).all() for array in read(path, 1, None, None))
            except ValueError as error:
                assert str(path) in str(error)
        with contextlib.suppress(ValueError):
            assert np.isfinite(SpectralDensity.from_file(path)(1.0))


def test_arbitrary_units_are_not_taken_for_hartree(tmp_path):
    (path := tmp_path / "J.csv").write_text("omega (1/cm),J (a.u.)\n0,0\n1,2\n2,1\n")
    cure = r"arbitrary units.*\(units.wavenumber, units.wavenumber\)"
    with pytest.raises(ValueError, match=cure):
        SpectralDensity.from_file(path, unit=0.5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + " lambda = 0.9  Delta = 1.0\n", "line 5 was skipped: 'lambda = 0.9  Delta = 1.0'"),
        (CSV + "\nTotal,0.2522\n", "ends at line 4, so line 6 was skipped: 'Total"),
        (
            CLEAN + "Integrated coupling\n 1.1 1.2 1.3\nFermi window (eV) 0.4\n",
            "and the 2 after it",
        ),
        (CLEAN + "*** End of file ***", "End of file"),
    ],
)
def test_text_below_the_rows_is_skipped_and_reported(save, content, message):
    with pytest.warns(UserWarning, match=message):
        omega, values = read_density(save(content), None, None)
    assert omega.tolist() == [0, 0.5, 1.25, 1500]
    assert values.tolist() == [0, 0.0012, 0.25, 0.001]


def test_a_damaged_last_row_with_a_label_is_no_remark(save):
    with pytest.raises(ValueError, match="line 3: 'nan'"):
        read_density(save("a 0 0\nb 1 1\nc 2 nan\n"), (1, 2), None)


@pytest.mark.parametrize(
    "acoustic", ["0 0\n" * 3, "-0.03 0\n-0.01 2.5\n-0.0 0\n", "-1.2 0.4\n0.02 900\n0.05 -3\n"]
)
@pytest.mark.parametrize(("weights", "energy"), [("huang-rhys", 500), ("coupling", 0.0125)])
def test_acoustic_modes_are_skipped_and_reported(save, acoustic, weights, energy):
    with pytest.warns(UserWarning, match="line 1: the modes at ω = .*, .*, .* were skipped"):
        J = SpectralDensity.from_lines(save(acoustic + "100 1\n400 1\n"), width=5, weights=weights)
    assert J.reorganisation_energy == pytest.approx(energy)


def test_an_unstable_mode_is_refused_and_a_soft_one_is_kept(save):
    options = {"width": 5, "weights": "huang-rhys"}
    with pytest.raises(ValueError, match="line 2: a line must have a positive frequency"):
        SpectralDensity.from_lines(save("0 0\n-40 0.1\n400 1\n"), **options)
    J = SpectralDensity.from_lines(save("0.1 1\n400 1\n"), **options)
    assert J.reorganisation_energy == pytest.approx(400.1)
