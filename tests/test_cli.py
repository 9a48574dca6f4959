import io
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from qiskit import qasm2, qasm3

import dqme
from dqme.cli import main
from dqme.cli.arguments import METHODS

MODEL_FILE = """
import numpy as np, sympy as sp, dqme
print("noise from the model file")
s = dqme.Spin("s")
def model(rate=0.5):
    equation = dqme.embed(sp.Symbol("bias", real=True) * s.z) + rate * dqme.dissipator(s.minus)
    return dqme.Model(equation, (1 + s.z) / 2, {"=up": (1 + s.z) / 2}, [0, 0.33, 0.67, 1], dt=0.05)
"""
RABI_FILE = """
import dqme
s = dqme.Spin("s")
def model(end=2, **rest):
    return dqme.Model(dqme.embed(s.x), [1, 0], {"z": s.z}, [0, end / 3, end])
"""
DEPHASING_FILE = """
import dqme
s = dqme.Spin("s")
equation = dqme.embed(0 * s.z, dqme.BosonBath(s.z, [0.1], [1]))
model = dqme.Model(equation, (1 + s.x) / 2, {"x": s.x}, [0, 1, 2], SETTING)
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("decay.py").write_text(MODEL_FILE)
    Path("rabi.py").write_text(RABI_FILE)


def dqme_(command):
    return main(command.split())


def test_run_compares_the_backends_on_the_papers_circuit(capsys):
    assert main(["run", "spin-boson"]) == 0
    printed = capsys.readouterr().out
    table = np.loadtxt("spin-boson.csv", delimiter=",", skiprows=1)
    difference = abs(table[:, 1] - table[:, 2]).max()
    assert table[-1, :2] == pytest.approx([10, -0.4528], abs=1e-3)
    assert 0 < difference < 3e-3
    assert f"{difference:.2e}" in printed
    assert re.search(r"10\^-260\d", printed)
    assert Path("spin-boson.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ("--backend sparse", 1e-7),
        ("--backend mps", 1e-5),
        ("--method reset", 1e-2),
        ("--method auto --tol 1e-3", 1e-3),
        ("--method variational", 1e-2),
        ("--method qite --tol 1e-3", 1e-3),
        ("--method qsvt --tol 1e-4", 1e-4),
        ("--backend circuit --method dilated", 1e-2),
        ("--method dilated --shots 4000 --seed 1", 0.1),
    ],
)
def test_a_model_file_with_a_parameter_and_a_symbol(options, tolerance):
    assert main(f"run decay.py --set rate=0.8 --set bias=1 -o out {options}".split()) == 0
    table = np.loadtxt("out.csv", delimiter=",", skiprows=1, ndmin=2)
    assert table[-1, 0] == pytest.approx(1)
    names = Path("out.csv").read_text().splitlines()[0].split(",")
    for name, column in zip(names[1:], table.T[1:], strict=True):
        if not name.endswith("error"):
            np.testing.assert_allclose(column, np.exp(-0.8 * table[:, 0]), atol=tolerance)
    assert Path("out.csv").read_text().startswith("t,'=up")


def test_steps_divide_the_run_of_a_model_without_a_time_step(capsys):
    assert main(["run", "rabi.py", "--steps", "4", "--depth", "1"]) == 0
    assert "only the sparse backend is truncated" in capsys.readouterr().out
    table = np.loadtxt("rabi.csv", delimiter=",", skiprows=1)
    times = np.arange(5) / 2
    np.testing.assert_allclose(table.T, [times, np.cos(2 * times), np.cos(2 * times)], atol=1e-7)


def test_a_failed_truncation_is_a_one_line_warning(capsys):
    assert dqme_("run spin-boson --set temperature=5 --set terms=2 --backend sparse") == 0
    assert re.match(r"dqme: warning: .*n_max", capsys.readouterr().err)


@pytest.mark.parametrize("option", ["--depth 16", "--tol 1e-4", "--n-max 12"])
def test_a_truncation_replaces_the_models(option):
    assert dqme_(f"run spin-boson --backend sparse {option}") == 0
    table = np.loadtxt("spin-boson.csv", delimiter=",", skiprows=1)
    assert table[-1, 1] == pytest.approx(-0.4753, abs=2e-4)


@pytest.mark.parametrize("option", ["--bond-dim", "--rank"])
def test_a_bond_dimension_chooses_the_mps(option, capsys):
    assert dqme_(f"run spin-boson {option} 12 --until 1") == 0
    table = np.genfromtxt("spin-boson.csv", delimiter=",", names=True)
    assert table["sigma_z_mps"][-1] == pytest.approx(0.058591, abs=1e-3)
    assert re.search("(bond_dim|rank)=12", capsys.readouterr().out)


@pytest.mark.parametrize(("setting", "error"), [("", 2e-3), ("tol=1e-6", 2e-6)])
def test_a_model_needs_no_truncation(setting, error):
    Path("dephasing.py").write_text(DEPHASING_FILE.replace("SETTING", setting))
    assert dqme_("run dephasing.py --method dilated --steps 20") == 0
    table = np.genfromtxt("dephasing.csv", delimiter=",", names=True)
    exact = np.exp(-4 * 0.1 * (table["t"] - 1 + np.exp(-table["t"])))
    np.testing.assert_allclose(table["x_sparse"], exact, atol=error)
    np.testing.assert_allclose(table["x_circuit"], exact, atol=2e-2)


def test_a_file_that_the_model_read_is_never_overwritten(capsys):
    Path("rabi.csv").write_text("2\n")
    Path("rabi.py").write_text(RABI_FILE + "import numpy; numpy.loadtxt('rabi.csv')")
    Path("link.csv").symlink_to("rabi.csv")
    assert dqme_("run rabi.py --backend sparse") == 0
    assert "wrote rabi-result.csv and rabi-result.png" in capsys.readouterr().out
    for command in "run", "pauli", "qasm":
        assert dqme_(f"{command} rabi.py -o link.csv") == 1
        assert "one that the model reads" in capsys.readouterr().err
    assert Path("rabi.csv").read_text() == "2\n"


def test_the_old_table_stays_when_the_picture_cannot_be_written(monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", full_disk)
    Path("rabi.csv").write_text("old")
    assert dqme_("run rabi.py --backend sparse") == 1
    assert Path("rabi.csv").read_text() == "old"
    assert {path.name for path in Path().iterdir()} == {"decay.py", "rabi.py", "rabi.csv"}


def test_pauli(capsys):
    assert main(["pauli", "decay.py"]) == 0
    assert "(bias - 0.125*I) Z0" in capsys.readouterr().out
    assert main(["pauli", "anderson", "--fermion-code", "bravyi-kitaev", "-o", "sum.json"]) == 0
    expected = dqme.encode(dqme.models.anderson().equation, fermion_code="bravyi-kitaev")
    assert dqme.PauliSum.load("sum.json") == expected.generator
    assert main(["pauli", "exciton-dimer", "--compare"]) == 0
    assert "unary" in capsys.readouterr().out


def test_qasm(capsys):
    assert main(["qasm", "decay.py", "--steps", "2"]) == 0
    assert [p.name for p in qasm3.loads(capsys.readouterr().out).parameters] == ["bias"]
    assert main(["qasm", "spin-boson", "--until", "0.03", "--version", "2", "-o", "c.qasm"]) == 0
    assert qasm2.load("c.qasm").count_ops()["measure"] == 3
    assert dqme_("qasm decay.py --set bias=1 --method auto --version 2 -o c.qasm") == 0
    assert "reset" in qasm2.load("c.qasm").count_ops()


def test_resources(capsys):
    assert main(["resources", "spin-boson", "--steps", "5"]) == 0
    assert "CX" in capsys.readouterr().out
    assert (
        dqme_("resources double-anderson --steps 4 --modes 1 --compare --skip qsvt --skip auto")
        == 0
    )
    printed = capsys.readouterr()
    head, *rows = printed.out.splitlines()
    assert head.split()[:3] == ["lcu", "dilated", "reset"]
    assert ["steps", "4", "4", "4"] in [row.split()[:4] for row in rows]
    assert "--method variational is left out" in printed.err
    assert dqme_("resources rabi.py --method qsvt --clifford-t") == 0
    assert "Toffoli gates" in capsys.readouterr().out


def test_all_methods_are_compared_with_their_errors(capsys):
    assert dqme_("resources decay.py --set bias=1 --compare") == 0
    head, *lines = capsys.readouterr().out.splitlines()
    assert head.split() == list(METHODS)
    rows = {name: cells for name, *cells in (re.split(r"  +", line) for line in lines)}
    assert {len(rows[name]) for name in ("qubits", "CX gates", "T gates", "shots")} == {
        len(METHODS)
    }
    errors = dict(zip(METHODS, map(float, rows["error"]), strict=True))
    assert max(errors.values()) < 1e-2
    model = runpy.run_path("decay.py")["model"]()
    encoded = dqme.encode(model.equation).bind(bias=1)
    program = dqme.lcu_trotter(encoded, model.rho0, dt=0.05, steps=20)
    result = dqme.simulate(program, observables=model.observables, times=[0.35, 0.65, 1])
    error = abs(result.expect["=up"] - np.exp(-0.5 * result.times)).max()
    assert errors["lcu"] == pytest.approx(error, rel=0.06)
    assert rows["CX gates"][0] == f"{program.resources().cx:,}"


def test_a_method_that_takes_too_long_is_left_out(capsys):
    assert dqme_("resources rabi.py --steps 2 --compare --time-limit 1e-9") == 0
    assert "--method variational is left out: the --time-limit" in capsys.readouterr().err


def test_qasm_is_utf8_whatever_the_code_page(monkeypatch):
    Path("greek.py").write_text(MODEL_FILE.replace("bias", "Δ"), encoding="utf-8")
    output = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr("sys.stdout", output)
    assert dqme_("qasm greek.py --steps 1") == 0
    assert [p.name for p in qasm3.loads(output.buffer.getvalue().decode()).parameters] == ["Δ"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run spinboson", "neither a file nor one of spin-boson"),
        ("run spin-boson -o missing/out.csv", "folder missing does not exist"),
        ("qasm spin-boson -o missing/out.qasm", "folder missing does not exist"),
        ("run spin-boson --set temp=1", "no parameter 'temp'; it has: bias"),
        ("run spin-boson --set temperature=-1", "temperature"),
        ("run spin-boson --set terms=40", "GB"),
        ("run spin-boson --dt 100", "time step"),
        ("run spin-boson --method dilated --order 1", "belong to --method lcu"),
        ("qasm spin-boson --modes 2", "belongs to --method reset"),
        ("qasm spin-boson --method qsvt --dt 0.1", "takes --until and --tol"),
        ("qasm spin-boson --method auto --n-max 2", "chooses its own cutoffs"),
        ("qasm anderson --method variational", "beyond 14 qubits"),
        ("resources spin-boson --skip lcu", "without --compare"),
        ("run decay.py", "unbound: bias; use --set NAME=VALUE"),
        ("qasm decay.py --version 2", "values with --set, or use --version 3"),
        ("run spin-boson --shots 100", "on a device use --method dilated"),
        ("run spin-boson --backend circuit --depth 2", "--depth has no effect"),
        ("run spin-boson --backend sparse --shots 9", "--shots has no effect"),
        ("run spin-boson --steps 1000000000000000", "at most 100,000,000 steps"),
        ("run spin-boson --backend sparse --steps 1000000000000000", "would have 1e+15"),
        ("qasm spin-boson --dt 1e-30", "at most 100,000,000 steps"),
        ("run spin-boson --seed 1", "--seed has no effect"),
        ("pauli decay.py -o ./decay.py", "it is the model file"),
        ("run rabi.py --set end=0", "`times` must go beyond 0"),
        ("run rabi.py --set rest=0", "no parameter 'rest'; it has: end"),
        ("pauli broken.py", "broken.py, line 2: NameError"),
        ("pauli empty.py", "must define `model"),
    ],
)
def test_refusals_are_one_message_and_write_nothing(command, message, capsys):
    Path("broken.py").write_text("import dqme\nundefined\n")
    Path("empty.py").write_text("")
    assert main(command.split()) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("dqme: error: ")
    assert message in last
    assert Path("decay.py").read_text() == MODEL_FILE
    assert {path.suffix for path in Path().iterdir()} == {".py"}


def test_a_decimal_comma_is_named(capsys):
    with pytest.raises(SystemExit, match="2"):
        dqme_("run spin-boson --set bias=0,5")
    assert "decimal comma: write bias=0.5" in capsys.readouterr().err


@pytest.mark.parametrize("options", ["--dt nan", "--steps 1.5", "--set x", "--steps 1 --until 1"])
def test_bad_options(options, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(f"run spin-boson {options}".split())
    assert options.split()[0] in capsys.readouterr().err.splitlines()[-1]
