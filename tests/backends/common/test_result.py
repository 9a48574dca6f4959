import csv
import dataclasses
import json

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from dqme.backends.common.result import Result

matplotlib.use("agg")


@pytest.fixture
def result():
    rng = np.random.default_rng(1)
    return Result(
        times=np.array([0.0, 0.1, 1 / 3]),
        expect={"z": rng.normal(size=3), "../σ+": rng.normal(size=3) + 1j * rng.normal(size=3)},
        states=rng.normal(size=(3, 2, 2)) + 1j,
        errors={"z": rng.random(3), "../σ+": rng.random(3) + 1j * rng.random(3)},
        auxiliaries={"first": rng.normal(size=(3, 2, 2)) + 1j},
        method="lcu_trotter",
        n_max={"b0": np.int64(3)},
        log10_success=-2602.3,
        shots=np.array([10, 10, 10]),
        accepted_shots=np.array([10, 7, 2]),
    )


def test_a_saved_result_loads_unchanged(result, tmp_path):
    result.save(tmp_path / "run")
    np.testing.assert_equal(
        dataclasses.asdict(Result.load(tmp_path / "run")), dataclasses.asdict(result)
    )


def test_damage_is_reported_or_harmless(result, tmp_path):
    path = tmp_path / "run"
    result.save(path)
    whole = path.read_bytes()
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            Result.load(path)
    for position in range(0, len(whole), 23):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            loaded = Result.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(result))


def test_newer_and_pickled_files_are_refused(tmp_path):
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "dqme.Result", "version": 99}))
    with pytest.raises(ValueError, match="version 99"):
        Result.load(tmp_path / "new.npz")
    np.savez(tmp_path / "pickled.npz", header=np.array({}, dtype=object))
    with pytest.raises(ValueError, match="not a saved"):
        Result.load(tmp_path / "pickled.npz")


def test_a_missing_folder_is_refused(result, tmp_path):
    for write in (result.save, result.to_csv):
        with pytest.raises(ValueError, match="does not exist"):
            write(tmp_path / "missing" / "run")


def test_csv_keeps_every_digit(result, tmp_path):
    result.to_csv(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["t"]) for row in rows] == list(result.times)
    assert [float(row["Im ../σ+"]) for row in rows] == list(result.expect["../σ+"].imag)
    assert [float(row["Im ../σ+ error"]) for row in rows] == list(result.errors["../σ+"].imag)


def test_names_stay_text(tmp_path):
    names = ["=1+1", " @x", 'a,"b"\nc', "x;=2", r"$\nonsense$", "_hidden"]
    result = Result(np.arange(2.0), dict.fromkeys(names, np.ones(2)))
    result.to_csv(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", newline="") as file:
        assert next(csv.reader(file)) == ["t", "'=1+1", " '@x", names[2], "x;'=2", *names[4:]]
    ax = result.plot()
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == len(names)
    plt.close(ax.figure)


def test_an_overlay_keeps_colours_and_changes_style(result):
    exact = dataclasses.replace(result, shots=None, method="sparse")
    ax = exact.plot(exact.plot())
    assert [line.get_color() for line in ax.lines[:3]] == [x.get_color() for x in ax.lines[3:]]
    assert [line.get_linestyle() for line in ax.lines] == ["-"] * 3 + ["--"] * 3
    assert len(result.plot(ax).containers) == 3
    plt.close(ax.figure)


def test_repr_gives_success_and_shots(result):
    assert "10^-2602.3" in repr(result)
    assert "19 of 30 shots" in repr(result)


def test_no_two_columns_share_a_name(tmp_path):
    values = {"t": [1.0], "z": [2.0], "z error": [3.0], "t (2)": [4.0], "c": [5j], "Im c": [6.0]}
    Result(np.zeros(1), {k: np.array(v) for k, v in values.items()}, errors={"z": [0.1]}).to_csv(
        tmp_path / "run.csv"
    )
    with open(tmp_path / "run.csv", newline="") as file:
        (row,) = csv.DictReader(file)
    assert list(map(float, row.values())) == [0, 1, 2, 0.1, 3, 4, 0, 5, 6]
    assert list(row)[:6] == ["t", "t (3)", "z", "z error", "z error (2)", "t (2)"]


@pytest.mark.parametrize("shots", [None, np.ones(2, int)])
def test_an_unknown_error_is_shown_and_kept(tmp_path, shots):
    result = Result(
        np.arange(2.0), {"z": np.ones(2)}, None, {"z": np.array([0, np.inf])}, shots=shots
    )
    assert "z(1) = 1 ± unknown" in repr(result)
    result.save(tmp_path / "run")
    assert Result.load(tmp_path / "run").errors["z"][1] == np.inf
    result.to_csv(tmp_path / "run.csv")
    assert np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1)[1, 2] == np.inf
    ax = result.plot()
    ax.figure.canvas.draw()
    assert ax.get_legend().get_texts()[0].get_text() == "z (error unknown)"
    plt.close(ax.figure)
